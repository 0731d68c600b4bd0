package main

import (
	"fmt"
	"math"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/sluice-lb/sluice/internal/testkit/certtest"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

// hardReports are valid, and each describes a site x that has crashed or stalled an optimizer.
func hardReports() map[string]*sluicev1.ReportRequest {
	report := func(resources int, seconds float64, describe func(*sluicev1.Resource)) *sluicev1.ReportRequest {
		site, demands := &sluicev1.Site{Name: "x"}, map[string]float64{}
		for j := range resources {
			resource := &sluicev1.Resource{Name: fmt.Sprint("r", j)}
			describe(resource)
			site.Resources, demands[resource.GetName()] = append(site.Resources, resource), seconds
		}
		return &sluicev1.ReportRequest{Site: site, Window: 3600, Classes: []*sluicev1.ClassReport{{Class: "web", Serves: new(true), DeclaredDemands: demands}}}
	}
	addChains := func(r *sluicev1.ReportRequest, chains int, population uint32) *sluicev1.ReportRequest {
		for k := range chains {
			r.Site.Background = append(r.Site.Background, &sluicev1.Background{
				Name: fmt.Sprint("b", k), Population: &population, ThinkTime: float64(1 + k), Demands: r.GetClasses()[0].GetDeclaredDemands(),
			})
		}
		return r
	}
	addPools := func(r *sluicev1.ReportRequest, size uint32) *sluicev1.ReportRequest {
		for _, resource := range r.GetSite().GetResources() {
			r.Site.Pools = append(r.Site.Pools, &sluicev1.Pool{Name: "p" + resource.GetName(), Size: size, Holds: []string{resource.GetName()}})
		}
		return r
	}
	plain := func(*sluicev1.Resource) {}
	variable := func(r *sluicev1.Resource) { r.Kind, r.Scv = sluicev1.ResourceKind_RESOURCE_KIND_FCFS, new(4.0) }
	curved := func(r *sluicev1.Resource) {
		for n := range 2000 {
			r.ThroughputCurve = append(r.ThroughputCurve, math.Sqrt(float64(n+1)))
		}
	}
	return map[string]*sluicev1.ReportRequest{
		"tiny demand":       addPools(report(1, 5e-324, plain), 4),
		"chains":            addChains(report(30, 2e-4, variable), 40, 5),
		"curves":            report(16, 2e-4, curved),
		"curves and chains": addChains(report(16, 2e-4, curved), 3, 2000),
		"pools":             addPools(report(40, 2e-4, plain), 10_000),
	}
}

// It logs how long each reaction took, which means something only on an idle machine.
func TestNoReportKeepsTheOptimizerFromItsDuties(t *testing.T) {
	t.Parallel()
	declared := certtest.Write(t, `
sites: [{name: a, resources: [{name: cpu}]}, {name: b, resources: [{name: cpu}]}, {name: c, resources: [{name: cpu}]}]
classes: [{name: web, arrivals: {a: 500}, demands: {"*": {cpu: 1ms}}}]`)
	for name, hard := range hardReports() {
		t.Run(name, func(t *testing.T) {
			server := startProxyChild(t, exec.Command("sluice", "serve", "--model", declared, "--data-dir", t.TempDir(), "--listen", "127.0.0.1:0", "--dashboard", "off"))
			address := server.await(`msg=serving grpc=(\S+)`)
			conn, err := grpc.NewClient(address, grpc.WithTransportCredentials(insecure.NewCredentials()))
			if err != nil {
				t.Fatal(err)
			}
			defer func() { _ = conn.Close() }()
			client := sluicev1grpc.NewOptimizerServiceClient(conn)
			uses := func(site string) bool {
				response, _ := client.GetRouting(t.Context(), &sluicev1.GetRoutingRequest{})
				return slices.ContainsFunc(response.GetTable().GetRouting(), func(row *sluicev1.Row) bool { return row.GetWeights()[site] > 0 })
			}
			run := func(args ...string) string {
				output, err := exec.CommandContext(t.Context(), "sluice", append(args, "--server", address)...).CombinedOutput()
				if err != nil {
					t.Fatalf("%v: %v\n%s", args, err, output)
				}
				return string(output)
			}
			timed := func(what string, do func()) {
				began := time.Now()
				do()
				t.Logf("%s: %v", what, time.Since(began).Round(time.Millisecond))
			}
			etcdtest.Eventually(t, "a table", func() bool { return uses("b") })

			sendReport(t, client, hard)
			timed("b goes down", func() {
				sendReport(t, client, &sluicev1.ReportRequest{Site: &sluicev1.Site{Name: "b"}, Window: 3600, Health: &sluicev1.SiteHealth{}})
				etcdtest.Eventually(t, "a table without b", func() bool { return !uses("b") })
			})
			timed("c is drained", func() {
				run("drain", "c")
				etcdtest.Eventually(t, "a table without c", func() bool { return !uses("c") })
			})
			timed("x gets work", func() { etcdtest.Eventually(t, "a table with x", func() bool { return uses("x") }) })
			timed("a what-if", func() { run("whatif", "--scale", "web=1.1") })
			if status := run("status", "--json"); strings.Contains(status, "solve_failed") || strings.Contains(status, "internal_error") {
				t.Error(status)
			}
			timed("SIGTERM", func() {
				server.signal(syscall.SIGTERM)
				server.expectCleanExit()
			})
		})
	}
}

func sendReport(t *testing.T, client sluicev1grpc.OptimizerServiceClient, report *sluicev1.ReportRequest) {
	t.Helper()
	stream, err := client.Report(t.Context())
	if err == nil {
		err = stream.Send(report)
	}
	if err != nil {
		t.Fatal(err)
	}
	if response, err := stream.Recv(); err != nil || response.GetRefusal() != "" {
		t.Fatalf("%v, %v", response, err)
	}
}
