package server_test

import (
	"fmt"
	"io"
	"log/slog"
	"math"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/sluice-lb/sluice/clientauth"
	"github.com/sluice-lb/sluice/internal/auth"
	"github.com/sluice-lb/sluice/internal/server"
	"github.com/sluice-lb/sluice/internal/testkit/certtest"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
	"github.com/sluice-lb/sluice/routing"
)

const callers = `callers:
  - {name: agent-a, role: agent, site: a, token: hush-hush-hush-agent, certificate: a.example}
  - {name: wall, role: reader, token: hush-hush-hush-reader}
  - {name: on-call, role: operator, token: hush-hush-hush-operator}
`

// guarded is a server with TLS and an auth file, whose guard's clock moves only when told to.
type guarded struct {
	*server.Server
	t             *testing.T
	authority     *certtest.Authority
	authFile, log string
	seconds       atomic.Int64
}

func startGuarded(t *testing.T) *guarded {
	t.Helper()
	g := &guarded{t: t, authority: certtest.New(t), authFile: certtest.Write(t, callers), log: certtest.Write(t, "")}
	file := must(os.Create(g.log))
	t.Cleanup(func() { _ = file.Close() })
	options := embedded(t)
	options.Dashboard.Listen, options.Metrics = "127.0.0.1:0", server.MetricsOptions{Listen: "127.0.0.1:0", Version: "v1.2.3"}
	options.Service.Logger = slog.New(slog.NewTextHandler(file, nil))
	options.Guard = must(auth.New(auth.Options{
		TLS: g.authority.Issue("optimizer"), AuthFile: g.authFile, Logger: options.Service.Logger,
		Now: func() time.Time { return time.Unix(g.seconds.Load(), 0) },
	}))
	g.Server, _ = start(t, options)
	return g
}

func (g *guarded) dial(options clientauth.Options) *grpc.ClientConn {
	conn := must(grpc.NewClient(g.Addr(), must(clientauth.DialOptions(options))...))
	g.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (g *guarded) tokenOf(role string) clientauth.Options {
	return clientauth.Options{CAFile: g.authority.File, TokenFile: certtest.Write(g.t, "hush-hush-hush-"+role+"\n")}
}

func (g *guarded) as(role string) *grpc.ClientConn { return g.dial(g.tokenOf(role)) }

func (g *guarded) fetch(method, url, role string, header ...string) (code int, body string) {
	request := must(http.NewRequestWithContext(g.t.Context(), method, "https://"+url, strings.NewReader("[]")))
	if role != "" {
		request.SetBasicAuth("", "hush-hush-hush-"+role)
	}
	if len(header) == 2 {
		request.Header.Set(header[0], header[1])
	}
	client := http.Client{Transport: &http.Transport{TLSClientConfig: g.authority.Trust(), DisableKeepAlives: true}}
	response, err := client.Do(request)
	if err != nil {
		g.t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	return response.StatusCode, string(must(io.ReadAll(response.Body)))
}

// firstAnswer calls any method with an empty message.
func firstAnswer(t *testing.T, conn *grpc.ClientConn, method string) codes.Code {
	t.Helper()
	stream, err := conn.NewStream(t.Context(), &grpc.StreamDesc{ServerStreams: true}, method)
	if err == nil {
		_ = stream.SendMsg(&emptypb.Empty{}) // RecvMsg has the reason for a failure.
		err = stream.RecvMsg(&emptypb.Empty{})
	}
	return status.Code(err)
}

func exchange(stream sluicev1grpc.OptimizerService_ReportClient, report *sluicev1.ReportRequest) (refusal string, code codes.Code) {
	_ = stream.Send(report) // Recv has the reason for a failure.
	response, err := stream.Recv()
	return response.GetRefusal(), status.Code(err)
}

func reportOf(site string) *sluicev1.ReportRequest {
	return &sluicev1.ReportRequest{Site: &sluicev1.Site{Name: site}, Window: 1000}
}

func TestRoles(t *testing.T) {
	g := startGuarded(t)
	report(t, g.as("agent"), "a", 50)
	etcdtest.Eventually(t, "a table", func() bool { return g.Service.Table() != nil })
	conns := map[string]*grpc.ClientConn{"agent": g.as("agent"), "reader": g.as("reader"), "operator": g.as("operator")}
	strangers := []*grpc.ClientConn{g.as("wrong"), g.dial(clientauth.Options{CAFile: g.authority.File})}
	for method, allowed := range map[string]string{
		"OptimizerService/Report": "", "OptimizerService/ReportArrivals": "", // The empty message names no site.
		"OptimizerService/WatchLeader": "agent reader operator", "OptimizerService/GetRouting": "agent reader operator",
		"OptimizerService/WatchRouting": "agent reader operator",
		"OptimizerService/GetStatus":    "reader operator", "OptimizerService/GetAdvice": "reader operator", "WhatIfService/ExportModel": "reader operator",
		"BackupService/Backup": "reader operator", "BackupService/Restore": "operator",
		"OptimizerService/Override": "operator", "WhatIfService/Compare": "operator", "WhatIfService/Sweep": "operator",
		"WhatIfService/RankLosses": "operator", "SizingService/SizeRates": "operator", "SizingService/SizeFleet": "operator",
	} {
		for role, conn := range conns {
			code := firstAnswer(t, conn, "/sluice.v1."+method)
			if passed := code == codes.OK || code == codes.InvalidArgument; passed != strings.Contains(allowed, role) || !passed && code != codes.PermissionDenied {
				t.Errorf("%s as %s: %v", method, role, code)
			}
		}
		for _, conn := range strangers {
			if code := firstAnswer(t, conn, "/sluice.v1."+method); code != codes.Unauthenticated {
				t.Errorf("%s as a stranger: %v", method, code)
			}
		}
	}
	if code := firstAnswer(t, strangers[1], grpc_health_v1.Health_Check_FullMethodName); code != codes.OK {
		t.Errorf("health: %v", code)
	}

	must(sluicev1grpc.NewOptimizerServiceClient(conns["operator"]).Override(t.Context(), &sluicev1.OverrideRequest{Change: &sluicev1.OverrideRequest_Frozen{Frozen: true}}))
	if log := string(must(os.ReadFile(g.log))); !strings.Contains(log, "msg=override by=on-call") || !strings.Contains(log, "request refused") || strings.Contains(log, "hush") {
		t.Errorf("the log is:\n%s", log)
	}
}

func TestAgentReportsOnlyItsSiteUntilItIsRemoved(t *testing.T) {
	g := startGuarded(t)
	withCertificate := func(authority *certtest.Authority, name string) *grpc.ClientConn {
		files := authority.Issue(name)
		return g.dial(clientauth.Options{CAFile: g.authority.File, CertFile: files.Cert, KeyFile: files.Key})
	}
	var open []sluicev1grpc.OptimizerService_ReportClient
	for _, conn := range []*grpc.ClientConn{g.as("agent"), withCertificate(g.authority, "a.example")} {
		client := sluicev1grpc.NewOptimizerServiceClient(conn)
		stream := must(client.Report(t.Context()))
		for _, c := range []struct {
			site string
			want codes.Code
		}{{"a", codes.OK}, {"b", codes.PermissionDenied}} {
			_, err := client.ReportArrivals(t.Context(), &sluicev1.ReportArrivalsRequest{Reporter: "r", Origin: c.site, Window: 1})
			if _, code := exchange(stream, reportOf(c.site)); code != c.want || status.Code(err) != c.want {
				t.Errorf("site %s: %v, and its arrivals %v", c.site, code, err)
			}
		}
		open = append(open, must(client.Report(t.Context())))
		exchange(open[len(open)-1], reportOf("a"))
	}
	if sites := g.Service.Status().GetSites(); len(sites) != 1 {
		t.Errorf("the sites are %v", sites)
	}
	for name, conn := range map[string]*grpc.ClientConn{
		"unlisted": withCertificate(g.authority, "b.example"), "signed by another": withCertificate(certtest.New(t), "a.example"), "plain text": g.dial(clientauth.Options{}),
	} {
		if code := firstAnswer(t, conn, sluicev1grpc.OptimizerService_WatchLeader_FullMethodName); code != codes.Unauthenticated && code != codes.Unavailable {
			t.Errorf("%s: %v", name, code)
		}
	}

	for text, want := range []codes.Code{codes.OK, codes.Unauthenticated} {
		certtest.Replace(t, g.authFile, certtest.Write(t, []string{"callers: [half a fi", "callers: []"}[text]))
		g.seconds.Add(1)
		for _, stream := range open {
			if _, code := exchange(stream, reportOf("a")); code != want {
				t.Errorf("after edit %d: %v", text, code)
			}
		}
	}
}

func TestSchedulerFindsTheLeaderWithCredentials(t *testing.T) {
	g := startGuarded(t)
	report(t, g.as("agent"), "a", 50)
	servers := must(routing.DialServers(g.Addr(), must(clientauth.DialOptions(g.tokenOf("reader")))...))
	defer func() { _ = servers.Close() }()
	picker := routing.NewPicker("a", routing.PickerOptions{})
	defer routing.WatchServer(servers, picker, routing.WatchOptions{}).Close()
	awaitShare(t, picker, 1)
}

func TestNonsenseAndFloodsAreRefused(t *testing.T) {
	g := startGuarded(t)
	client := sluicev1grpc.NewOptimizerServiceClient(g.as("agent"))
	classes := func(count int) func(*sluicev1.ReportRequest) {
		return func(r *sluicev1.ReportRequest) {
			for i := range count {
				r.Classes = append(r.Classes, &sluicev1.ClassReport{Class: fmt.Sprint(i)})
			}
		}
	}
	for name, c := range map[string]struct {
		spoil func(*sluicev1.ReportRequest)
		want  codes.Code
	}{
		"NaN": {func(r *sluicev1.ReportRequest) {
			r.Classes = []*sluicev1.ClassReport{{Class: "web", Arrivals: new(math.NaN())}}
		}, codes.OK},
		"wrong clock": {func(r *sluicev1.ReportRequest) { r.Window = -3600 }, codes.OK},
		"huge population": {func(r *sluicev1.ReportRequest) {
			r.Site.Background = []*sluicev1.Background{{Name: "batch", Population: new(uint32(math.MaxInt32)), Demands: map[string]float64{"cpu": 1}}}
		}, codes.OK},
		"many classes":      {classes(1001), codes.OK},
		"over a report":     {classes(150_000), codes.ResourceExhausted},
		"a million classes": {classes(1_000_000), codes.ResourceExhausted},
	} {
		spoilt := reportOf("a")
		c.spoil(spoilt)
		if refusal, code := exchange(must(client.Report(t.Context())), spoilt); code != c.want || code == codes.OK && refusal == "" {
			t.Errorf("%s: %v, %q", name, code, refusal)
		}
	}
	if sites := g.Service.Status().GetSites(); len(sites) != 0 {
		t.Errorf("nonsense made sites %v", sites)
	}

	for range 2 {
		g.seconds.Add(1)
		stream, taken, code := must(client.Report(t.Context())), -1, codes.OK
		for ; code == codes.OK && taken < 1000; taken++ {
			_, code = exchange(stream, reportOf("a"))
		}
		if taken != 200 || code != codes.ResourceExhausted {
			t.Errorf("%d reports in a second, and then %v", taken, code)
		}
	}
}

func TestDashboardAndMetricsObeyTheRoles(t *testing.T) {
	g := startGuarded(t)
	report(t, g.as("agent"), "a", 50)
	etcdtest.Eventually(t, "a table", func() bool { return g.Service.Table() != nil })
	page, metrics := g.DashboardAddr(), g.MetricsAddr()
	for _, c := range []struct {
		method, url, role string
		header            []string
		want              int
	}{
		{"GET", page + "/", "", nil, 401}, {"GET", page + "/api/state", "wrong", nil, 401}, {"GET", page + "/api/state", "agent", nil, 403},
		{"GET", page + "/", "reader", nil, 200}, {"GET", page + "/api/sites.csv", "", []string{"Authorization", "Bearer hush-hush-hush-reader"}, 200},
		{"POST", page + "/api/whatif", "reader", nil, 403}, {"POST", page + "/api/whatif", "operator", nil, 200},
		{"POST", page + "/api/whatif", "operator", []string{"Origin", "https://other.example"}, 403},
		{"POST", page + "/api/whatif", "operator", []string{"Sec-Fetch-Site", "cross-site"}, 403},
		{"GET", metrics + "/metrics", "", nil, 401}, {"GET", metrics + "/metrics", "agent", nil, 403},
		{"GET", metrics + "/readyz", "", nil, 200}, {"GET", metrics + "/healthz", "", nil, 200},
	} {
		if code, body := g.fetch(c.method, c.url, c.role, c.header...); code != c.want {
			t.Errorf("%+v: %d %s", c, code, body)
		}
	}
	_, body := g.fetch("GET", metrics+"/metrics", "reader")
	for _, line := range []string{
		`sluice_build_info{version="v1.2.3"} 1`, "sluice_leader 1", "sluice_reports_total 1", "sluice_table_generation 1", `sluice_sites{state="reporting"} 1`,
		`sluice_class_arrivals_per_second{class="web"} 50`, `sluice_requests_refused_total{reason="unauthenticated"} 3`, `sluice_requests_refused_total{reason="denied"} 3`,
	} {
		if !strings.Contains(body, "\n"+line+"\n") {
			t.Errorf("no %s in:\n%s", line, body)
		}
	}
	checkExposition(t, body)
}

func TestPlainTextBeyondLoopbackIsRefusedBeforeListening(t *testing.T) {
	for _, options := range []server.Options{
		{Listen: "0.0.0.0:0"}, {Dashboard: server.DashboardOptions{Listen: ":0"}}, {Metrics: server.MetricsOptions{Listen: "[::]:0"}},
	} {
		if _, err := server.Start(t.Context(), options); err == nil || !strings.Contains(err.Error(), "not a loopback address") {
			t.Errorf("%+v: %v", options, err)
		}
	}
}
