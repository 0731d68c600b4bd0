//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/sluice-lb/sluice/internal/measure/hoststat"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
	"github.com/sluice-lb/sluice/tools/harness"
)

// origin is where requests enter. It runs nothing.
const origin = "edge"

// fleet is every process, file and cgroup of a run.
type fleet struct {
	*harness.Group
	binary         string
	haproxyVersion string
	groups         cgroups
	atStart        map[string]hoststat.Counter // each site's server

	// Addresses on loopback.
	api, checks, metrics string
	fronts               map[policy]string
	servers              map[string]string // by site

	conn      *grpc.ClientConn
	optimizer sluicev1grpc.OptimizerServiceClient
}

func (f *fleet) start(ctx context.Context) (err error) {
	version, err := exec.Command("haproxy", "-v").Output()
	if err != nil {
		return fmt.Errorf("haproxy must be installed: %w", err)
	}
	f.haproxyVersion = "HAProxy " + regexp.MustCompile(`\d+\.\d+[.\d]*`).FindString(string(version))
	f.api, f.checks, f.metrics, f.fronts = harness.FreeAddress(), harness.FreeAddress(), harness.FreeAddress(), map[policy]string{}
	for _, policy := range policies {
		f.fronts[policy] = harness.FreeAddress()
	}
	for _, step := range []func(context.Context) error{f.startSites, f.startOptimizer, f.startHAProxy, f.startAgents} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (f *fleet) stop(outcome error) error {
	if f.conn != nil {
		_ = f.conn.Close()
	}
	outcome = f.Close(outcome) // A cgroup can be removed only once it is empty.
	return errors.Join(outcome, f.groups.remove())
}

func (f *fleet) group(below ...string) string {
	return filepath.Join("/", filepath.Base(f.Dir), filepath.Join(below...))
}

func (f *fleet) startSites(context.Context) error {
	self, err := os.Executable()
	if err := cmp.Or(err, f.groups.createParent(f.group(), 0)); err != nil {
		return err
	}
	f.servers = map[string]string{}
	for _, site := range sites {
		listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			return err
		}
		f.servers[site.name] = listener.Addr().String()
		socket, err := listener.File()
		if err := cmp.Or(err, listener.Close(), f.groups.createParent(f.group(site.name), site.cores)); err != nil {
			return err
		}
		for _, role := range []string{"server", "batch"} {
			child := f.Add(role+"-"+site.name, self, "-load", fmt.Sprint(loadFactor), "-role", role, site.name)
			child.ExtraFiles = []*os.File{socket}
			if err := child.Start(); err != nil {
				return err
			}
			if err := f.groups.createFor(f.group(site.name, role), child.Pid()); err != nil {
				return err
			}
		}
		_ = socket.Close()
	}
	return nil
}

// startOptimizer declares names and addresses, and nothing else.
func (f *fleet) startOptimizer(ctx context.Context) (err error) {
	model := "sites:\n  - {name: " + origin + "}\n"
	for _, site := range sites {
		model += fmt.Sprintf("  - {name: %s, endpoints: [%q]}\n", site.name, f.servers[site.name])
	}
	model += "classes:\n"
	for _, class := range classes {
		model += "  - {name: " + class.name + "}\n"
	}
	if err := f.Write("model.yaml", model); err != nil {
		return err
	}
	serve := f.Add("serve", f.binary, "serve", "--model", f.Path("model.yaml"), "--data-dir", f.Path("data"), "--listen", f.api,
		"--haproxy-listen", f.checks, "--dashboard", "off")
	if err := serve.Start(); err != nil {
		return err
	}
	if f.conn, err = grpc.NewClient(f.api, grpc.WithTransportCredentials(insecure.NewCredentials())); err != nil {
		return err
	}
	f.optimizer = sluicev1grpc.NewOptimizerServiceClient(f.conn)
	return f.Await(ctx, "the optimizer", func(ctx context.Context) error {
		_, err := f.optimizer.GetStatus(ctx, &sluicev1.GetStatusRequest{})
		return err
	})
}

func (f *fleet) startHAProxy(ctx context.Context) error {
	config, err := f.haproxyConfig()
	if err := cmp.Or(err, f.Write("haproxy.cfg", config)); err != nil {
		return err
	}
	if _, err := f.Start("haproxy", "haproxy", "-db", "-f", f.Path("haproxy.cfg")); err != nil {
		return err
	}
	return f.Await(ctx, "haproxy", func(ctx context.Context) error {
		_, err := fetch(ctx, http.DefaultClient, "http://"+f.metrics+"/metrics")
		return err
	})
}

func (f *fleet) startAgents(context.Context) error {
	report := []string{f.binary, "haproxy-report", f.Path("stats"), "--origin", origin, "--server", f.api}
	for _, class := range classes {
		report = append(report, "--backend", "learning."+class.name+"="+class.name, "--backend", "leastconn."+class.name+"="+class.name)
	}
	_, err := f.Start("haproxy-report", report...)
	f.atStart = map[string]hoststat.Counter{}
	for _, site := range sites {
		usage, unread := hoststat.Host{}.Usage(hoststat.Target{Cgroup: f.group(site.name, "server")})
		f.atStart[site.name] = usage.Counter
		file := "site-" + site.name + ".yaml"
		err = cmp.Or(err, unread, f.Write(file, f.siteFile(site)), f.Add("agent-"+site.name, f.binary, "agent", f.Path(file), "--server", f.api).Start())
	}
	return err
}

// siteFile takes the counts from HAProxy's exporter, since the server has none.
func (f *fleet) siteFile(s site) string {
	var file strings.Builder
	fmt.Fprintf(&file, `site: {name: %s, resources: [{name: cpu}]}
measure:
  period: 2s
  health: %s
  cpu:
    cgroup: %s
    background: [{name: batch, cgroup: %s}]
  counters:
    scrape: http://%s/metrics?scope=server
    classes:
`, s.name, f.servers[s.name], f.group(s.name, "server"), f.group(s.name, "batch"), f.metrics)
	for _, class := range classes {
		responses := fmt.Sprintf(`haproxy_server_http_responses_total{proxy=~".*[.]%s", server=~"%s(::.*)?"`, class.name, s.name)
		fmt.Fprintf(&file, "      - name: %s\n        requests: '%s}'\n        errors: '%[2]s, code=\"5xx\"}'\n", class.name, responses)
	}
	return file.String()
}
