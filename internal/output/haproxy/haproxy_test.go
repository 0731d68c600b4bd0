package haproxy

import (
	"context"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/sluice-lb/sluice/internal/output"
	"github.com/sluice-lb/sluice/internal/testkit/haproxytest"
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
	_ = checks.Update(table("web", map[string]float64{"fra": 0.64, "new york": 0.16, "pair": 0.1995, "probe": 0.0005, "dust": 1e-12}),
		output.Fleet{Endpoints: map[string][]string{"pair": {"a:1", "b:1"}}})
	for request, want := range map[string]string{
		"web fra fra\n": "up 256%", " web\tfra  new:20york\r\n": "up 64%", "web fra pair\n": "up 40%",
		"web fra probe\n": "up 1%", "web fra dust\n": "up 0%", "web fra unused\n": "up 0%",
		"web iad fra\n": "# the table has no row", "web fra\n": "# want", "web fra fr": "# want", "": "# want",
	} {
		ask(request, want)
	}
}

// proxy is a real HAProxy with a generated configuration.
type proxy struct {
	*haproxytest.Proxy
	t      *testing.T
	config string
}

// startProxy takes pairs of texts to replace in the configuration.
func startProxy(t *testing.T, model *sluicev1.Model, agent string, edits ...string) proxy {
	t.Helper()
	p := proxy{Proxy: haproxytest.New(t), t: t}
	config, err := Config(model, ConfigOptions{Origin: "fra", Agent: agent, Balance: "roundrobin", Bind: "127.0.0.1:1", StatsSocket: p.Socket})
	if err != nil {
		t.Fatal(err)
	}
	p.config = strings.NewReplacer(append(edits, "bind 127.0.0.1:1", "bind {dir}/front.sock", "level user", "level admin")...).Replace(config)
	p.Load(p.config)
	return p
}

// send returns who answered how many requests.
func (p proxy) send(path string, requests int) map[string]float64 {
	answers := map[string]float64{}
	for range requests {
		_, body := p.Get(path)
		answers[body]++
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
	p := startProxy(t, model, agent, "agent-inter 1s", "agent-inter 200ms inter 2s fastinter 100ms")
	const path = "/a:20:22class:22:20:231/x"
	even := map[string]float64{"fra": 0.25, "ny1": 0.25, "ny2": 0.25, "iad": 0.25}
	p.awaitShares(path, even)

	_ = checks.Update(table(class, map[string]float64{"fra": 0.7, odd: 0.2, "iad": 0.1}), output.Fleet{Endpoints: endpoints})
	p.awaitShares(path, map[string]float64{"fra": 0.7, "ny1": 0.1, "ny2": 0.1, "iad": 0.1})
	p.awaitShares("/", even) // a class with no row is left alone

	arrivals := Arrivals{Socket: p.Socket, Origin: "fra", Classes: map[string]string{"sluice.web": "renamed"}}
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

	_ = checks.Update(table(class, map[string]float64{"iad": 1}), output.Fleet{Endpoints: endpoints})
	p.awaitShares(path, map[string]float64{"iad": 1})
	servers["iad"].Close()
	p.awaitShares(path, map[string]float64{"fra": 1. / 3, "ny1": 1. / 3, "ny2": 1. / 3})
}

// pair is two sites that answer with their names, and the checks that give them these shares of class web.
func pair(t *testing.T, fra, iad float64) (model *sluicev1.Model, checks *Checks, agent string) {
	t.Helper()
	model = &sluicev1.Model{Classes: []*sluicev1.Class{{Name: "web"}}}
	for _, name := range []string{"fra", "iad"} {
		site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, name) }))
		t.Cleanup(site.Close)
		model.Sites = append(model.Sites, &sluicev1.Site{Name: name, Endpoints: []string{site.Listener.Addr().String()}})
	}
	checks, agent = serve(t)
	_ = checks.Update(table("web", map[string]float64{"fra": fra, "iad": iad}), output.Fleet{})
	return model, checks, agent
}

func (p proxy) wantOnlyFra() {
	p.t.Helper()
	if got := p.send("/", 40); got["fra"] != 40 {
		p.t.Errorf("the answers are %v, want only fra", got)
	}
}

func TestAnOperatorsStateStands(t *testing.T) {
	model, checks, agent := pair(t, 0.5, 0.5)
	p := startProxy(t, model, agent, "agent-inter 1s", "agent-inter 100ms")
	for state, weight := range map[string]float64{"maint": 64, "drain": 128} {
		p.Ask("set server sluice.web/iad state " + state)
		_ = checks.Update(table("web", map[string]float64{"fra": 256, "iad": weight}), output.Fleet{})
		haproxytest.Await(t, "a reply", func() bool { return strings.HasPrefix(p.Ask("get weight sluice.web/iad"), fmt.Sprint(weight, " ")) })
		p.wantOnlyFra()
	}
}

func TestADeadEndpointFailsNoRequest(t *testing.T) {
	model, _, agent := pair(t, 0.5, 0.5)
	dead := listen(t)
	_ = dead.Close()
	model.Sites[1].Endpoints = []string{dead.Addr().String()}
	// Without health checks it stays as it is in the seconds before they notice.
	startProxy(t, model, agent, " check agent-check", " agent-check", " backup track iad", " backup", " backup track fra", " backup").wantOnlyFra()
}

func TestANameThatDoesNotResolveIsOneServerDown(t *testing.T) {
	model, _, agent := pair(t, 0.5, 0.5)
	// The label is too long for DNS, so no question leaves the machine.
	model.Sites[1].Endpoints = []string{strings.Repeat("x", 70) + ".invalid:80"}
	startProxy(t, model, agent).wantOnlyFra()
}

func TestADrainedSiteGetsNothingAfterAReload(t *testing.T) {
	model, _, agent := pair(t, 1, 0)
	// The times are stretched for a starved machine. The first checks must come at once, whatever their interval.
	p := startProxy(t, model, agent, "agent-inter 1s", "agent-inter 10m inter 10m", "inspect-delay 100ms", "inspect-delay 2s", "0:500", "0:2000")
	p.Load(p.config)
	p.wantOnlyFra()
}
