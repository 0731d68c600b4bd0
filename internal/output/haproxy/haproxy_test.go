package haproxy

import (
	"context"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func listen(t *testing.T) net.Listener {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	return listener
}

func serve(t *testing.T) (*Checks, string) {
	t.Helper()
	checks, listener := new(Checks), listen(t)
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- checks.Serve(ctx, listener) }()
	t.Cleanup(func() {
		cancel()
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
	return checks, listener.Addr().String()
}

func table(class string, shares map[string]float64) *sluicev1.Table {
	return &sluicev1.Table{Routing: []*sluicev1.Row{{Class: class, Origin: "fra", From: "fra", Weights: shares}}}
}

func TestReplies(t *testing.T) {
	checks, address := serve(t)
	ask := func(request, want string) {
		t.Helper()
		conn, err := net.Dial("tcp", address)
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = conn.Close() }()
		_, _ = io.WriteString(conn, request)
		_ = conn.(*net.TCPConn).CloseWrite()
		if got, _ := io.ReadAll(conn); !strings.HasPrefix(string(got), want) || !strings.HasSuffix(string(got), "\n") {
			t.Errorf("%q gets %q, want %q", request, got, want)
		}
	}
	ask("web fra fra\n", "# no table")
	checks.Update(table("web", map[string]float64{"fra": 0.64, "new york": 0.16, "pair": 0.1995, "probe": 0.0005, "dust": 1e-12}),
		map[string][]string{"pair": {"a:1", "b:1"}})
	for request, want := range map[string]string{
		"web fra fra\n": "up ready 256%", " web\tfra  new:20york\r\n": "up ready 64%", "web fra pair\n": "up ready 40%",
		"web fra probe\n": "up ready 1%", "web fra dust\n": "up ready 0%", "web fra unused\n": "up ready 0%",
		"web iad fra\n": "# the table has no row", "web fra\n": "# want", "web fra fr": "# want", "": "# want",
	} {
		ask(request, want)
	}
}

// proxy is a real HAProxy with a generated configuration.
type proxy struct {
	t           *testing.T
	url, socket string
	client      *http.Client
}

func startProxy(t *testing.T, model *sluicev1.Model, agent string) proxy {
	t.Helper()
	program, err := exec.LookPath("haproxy")
	if err != nil {
		t.Skip("haproxy is not installed")
	}
	dir, front := t.TempDir(), listen(t)
	_ = front.Close()
	p := proxy{t: t, url: "http://" + front.Addr().String(), socket: filepath.Join(dir, "s"), client: &http.Client{Transport: &http.Transport{}}}
	config, err := Config(model, ConfigOptions{Origin: "fra", Agent: agent, Balance: "roundrobin", Bind: front.Addr().String(), StatsSocket: p.socket})
	if err != nil {
		t.Fatal(err)
	}
	config = strings.ReplaceAll(config, "agent-inter 1s", "agent-inter 200ms inter 2s fastinter 100ms")
	file := filepath.Join(dir, "haproxy.cfg")
	if err := os.WriteFile(file, []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	if out, err := exec.Command(program, "-c", "-dW", "-f", file).CombinedOutput(); err != nil {
		t.Fatalf("%s\n%s", out, config)
	}
	haproxy := exec.Command(program, "-db", "-f", file)
	if err := haproxy.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		p.client.CloseIdleConnections()
		_, _ = haproxy.Process.Kill(), haproxy.Wait()
	})
	return p
}

// send returns who answered how many requests.
func (p proxy) send(path string, requests int) map[string]float64 {
	answers := map[string]float64{}
	for range requests {
		response, err := p.client.Get(p.url + path)
		if err != nil {
			return nil
		}
		body, _ := io.ReadAll(response.Body)
		_ = response.Body.Close()
		answers[string(body)]++
	}
	return answers
}

func (p proxy) awaitShares(path string, want map[string]float64) {
	p.t.Helper()
	const requests = 200
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(100 * time.Millisecond) {
		got := p.send(path, requests)
		near := len(got) == len(want)
		for server, share := range want {
			near = near && math.Abs(got[server]/requests-share) <= 0.02
		}
		if near {
			return
		} else if time.Now().After(deadline) {
			p.t.Fatalf("of %d requests %v, want %v", requests, got, want)
		}
	}
}

func TestRealHAProxy(t *testing.T) {
	const class, odd = `a "class" #1`, "new york/$HOME\n"
	model := &sluicev1.Model{Classes: []*sluicev1.Class{{Name: "web"}, {Name: class}}}
	endpoints, servers := map[string][]string{}, map[string]*httptest.Server{}
	for site, names := range map[string][]string{"fra": {"fra"}, odd: {"ny1", "ny2"}, "iad": {"iad"}} {
		for _, name := range names {
			servers[name] = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, name) }))
			defer servers[name].Close()
			endpoints[site] = append(endpoints[site], servers[name].Listener.Addr().String())
		}
		model.Sites = append(model.Sites, &sluicev1.Site{Name: site, Endpoints: endpoints[site]})
	}
	checks, agent := serve(t)
	p := startProxy(t, model, agent)
	const path = "/a:20:22class:22:20:231/x"
	even := map[string]float64{"fra": 0.25, "ny1": 0.25, "ny2": 0.25, "iad": 0.25}
	p.awaitShares(path, even)

	checks.Update(table(class, map[string]float64{"fra": 0.7, odd: 0.2, "iad": 0.1}), endpoints)
	p.awaitShares(path, map[string]float64{"fra": 0.7, "ny1": 0.1, "ny2": 0.1, "iad": 0.1})
	p.awaitShares("/", even) // a class with no row is left alone

	arrivals := Arrivals{Socket: p.socket, Origin: "fra", Classes: map[string]string{"sluice.web": "renamed"}}
	if report, err := arrivals.read(t.Context(), time.Now); report != nil || err != nil {
		t.Errorf("the first reading is %v, %v", report, err)
	}
	p.send(path, 30)
	p.send("/", 12)
	if report, err := arrivals.read(t.Context(), time.Now); report.GetArrivals()[class] != 30 || report.GetArrivals()["renamed"] != 12 {
		t.Errorf("arrivals are %v, %v", report, err)
	}
	arrivals.totals["sluice.web"] += 1000
	if report, err := arrivals.read(t.Context(), time.Now); report != nil || err != nil {
		t.Errorf("after a reset: %v, %v", report, err)
	}
	arrivals.Classes["typo"] = "web"
	if _, err := arrivals.read(t.Context(), time.Now); !strings.Contains(fmt.Sprint(err), `no backend "typo"`) {
		t.Errorf("got %v", err)
	}

	checks.Update(table(class, map[string]float64{"iad": 1}), endpoints)
	p.awaitShares(path, map[string]float64{"iad": 1})
	servers["iad"].Close()
	p.awaitShares(path, map[string]float64{"fra": 1. / 3, "ny1": 1. / 3, "ny2": 1. / 3})
}
