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
	"syscall"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/sluice-lb/sluice/internal/measure/hoststat"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

// origin is where requests enter. It runs nothing.
const origin = "edge"

// fleet is every process, file and cgroup of a run.
type fleet struct {
	binary, dir    string
	haproxyVersion string
	groups         cgroups
	children       []*exec.Cmd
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
	if f.dir, err = os.MkdirTemp("", "sluice-e2e-"); err != nil {
		return err
	}
	for _, step := range []func(context.Context) error{f.startSites, f.pickPorts, f.startOptimizer, f.startHAProxy, f.startAgents} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

// stop keeps the files and logs if asked to.
func (f *fleet) stop(keep bool) error {
	if f.conn != nil {
		_ = f.conn.Close()
	}
	for _, child := range f.children {
		_, _ = child.Process.Kill(), child.Wait()
	}
	if keep && f.dir != "" {
		progress("logs and configurations are in %s", f.dir)
		return f.groups.remove()
	}
	return errors.Join(f.groups.remove(), os.RemoveAll(f.dir))
}

func (f *fleet) path(name string) string { return filepath.Join(f.dir, name) }

func (f *fleet) write(name, text string) error {
	return os.WriteFile(f.path(name), []byte(text), 0o600)
}

func (f *fleet) spawn(name string, child *exec.Cmd) error {
	log, err := os.Create(f.path(name + ".log"))
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	child.Stdout, child.Stderr, child.SysProcAttr = log, log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := child.Start(); err != nil {
		return err
	}
	f.children = append(f.children, child)
	return nil
}

func (f *fleet) group(below ...string) string {
	return filepath.Join("/", filepath.Base(f.dir), filepath.Join(below...))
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
			child := exec.Command(self, "-load", fmt.Sprint(loadFactor), "-role", role, site.name)
			child.ExtraFiles = []*os.File{socket}
			if err := f.spawn(role+"-"+site.name, child); err != nil {
				return err
			}
			if err := f.groups.createFor(f.group(site.name, role), child.Process.Pid); err != nil {
				return err
			}
		}
		_ = socket.Close()
	}
	return nil
}

func (f *fleet) pickPorts(context.Context) (err error) {
	var held []net.Listener
	free := func() string {
		listener, failure := net.Listen("tcp", "127.0.0.1:0")
		if err = cmp.Or(err, failure); failure != nil {
			return ""
		}
		held = append(held, listener)
		return listener.Addr().String()
	}
	f.api, f.checks, f.metrics, f.fronts = free(), free(), free(), map[policy]string{}
	for _, policy := range policies {
		f.fronts[policy] = free()
	}
	for _, listener := range held {
		_ = listener.Close()
	}
	return err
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
	if err := f.write("model.yaml", model); err != nil {
		return err
	}
	serve := exec.Command(f.binary, "serve", "--model", f.path("model.yaml"), "--data-dir", f.path("data"), "--listen", f.api,
		"--haproxy-listen", f.checks, "--dashboard", "off")
	if err := f.spawn("serve", serve); err != nil {
		return err
	}
	if f.conn, err = grpc.NewClient(f.api, grpc.WithTransportCredentials(insecure.NewCredentials())); err != nil {
		return err
	}
	f.optimizer = sluicev1grpc.NewOptimizerServiceClient(f.conn)
	return await(ctx, "the optimizer", func() error {
		_, err := f.optimizer.GetStatus(ctx, &sluicev1.GetStatusRequest{})
		return err
	})
}

func (f *fleet) startHAProxy(ctx context.Context) error {
	config, err := f.haproxyConfig()
	if err := cmp.Or(err, f.write("haproxy.cfg", config)); err != nil {
		return err
	}
	if err := f.spawn("haproxy", exec.Command("haproxy", "-db", "-f", f.path("haproxy.cfg"))); err != nil {
		return err
	}
	return await(ctx, "haproxy", func() error {
		_, err := fetch(ctx, http.DefaultClient, "http://"+f.metrics+"/metrics")
		return err
	})
}

func (f *fleet) startAgents(context.Context) error {
	report := exec.Command(f.binary, "haproxy-report", f.path("stats"), "--origin", origin, "--server", f.api)
	for _, class := range classes {
		report.Args = append(report.Args, "--backend", "learning."+class.name+"="+class.name, "--backend", "leastconn."+class.name+"="+class.name)
	}
	err := f.spawn("haproxy-report", report)
	f.atStart = map[string]hoststat.Counter{}
	for _, site := range sites {
		usage, unread := hoststat.Host{}.Usage(hoststat.Target{Cgroup: f.group(site.name, "server")})
		f.atStart[site.name] = usage.Counter
		file := "site-" + site.name + ".yaml"
		err = cmp.Or(err, unread, f.write(file, f.siteFile(site)), f.spawn("agent-"+site.name, exec.Command(f.binary, "agent", f.path(file), "--server", f.api)))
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

func await(ctx context.Context, what string, ready func() error) error {
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(100 * time.Millisecond) {
		if err := ready(); err == nil {
			return nil
		} else if ctx.Err() != nil || time.Now().After(deadline) {
			return fmt.Errorf("%s did not start: %w", what, err)
		}
	}
}
