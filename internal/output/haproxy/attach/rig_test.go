package attach

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/sluice-lb/sluice/internal/control/steer"
	"github.com/sluice-lb/sluice/internal/testkit/haproxytest"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const preamble = `global
 nbthread 1
 maxconn 200
 stats socket {dir}/admin.sock level admin
 log {log} local0
defaults
 mode http
 log global
 option httplog
 timeout connect 5s
 timeout client 5m
 timeout server 5m
frontend web
 bind {dir}/front.sock
 use_backend %[path,word(1,/)] if { path_beg /api /other }
 default_backend pool
`

const threeServers = `backend pool
 balance leastconn
 server a {a}
 server b {b}
 server c {c}
`

// rig is a real HAProxy before three real servers, with an attachment whose rounds and clock the test drives.
// The optimizer and the tuning of its table are the test's, so that it knows what should be set.
type rig struct {
	*haproxytest.Proxy
	t         *testing.T
	addresses map[string]string
	// A request for /hold stays at its server until release is called.
	holding sync.WaitGroup
	release func()

	logAddress string
	attachment *Attachment
	crash      func()
	seconds    atomic.Int64
	logged     bytes.Buffer

	plan        map[string]steer.Setting
	asked       []steer.Backend
	reports     []*sluicev1.ReportDoorRequest
	unconfirmed time.Duration
	refusal     error
}

func newRig(t *testing.T) *rig {
	t.Helper()
	t.Parallel()
	released := make(chan struct{})
	r := &rig{Proxy: haproxytest.New(t), t: t, addresses: map[string]string{}, release: sync.OnceFunc(func() { close(released) })}
	r.plan = map[string]steer.Setting{"a": {Weight: 1, MaxConn: 8}, "b": {Weight: 0.5, MaxConn: 4}, "c": {Weight: 0.25, MaxConn: 2}}
	for _, name := range []string{"a", "b", "c", "d"} {
		site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
			switch request.URL.Path {
			case "/hold":
				<-released
			case "/slow":
				time.Sleep(50 * time.Millisecond)
			case "/upgrade":
				conn, _, _ := http.NewResponseController(w).Hijack()
				fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\n")
				_ = conn.Close()
				return
			case "/fail":
				w.WriteHeader(http.StatusInternalServerError)
			}
			fmt.Fprint(w, name)
		}))
		t.Cleanup(site.Close)
		r.addresses[name] = site.Listener.Addr().String()
	}
	t.Cleanup(func() { r.release(); r.holding.Wait() })
	return r
}

// steeredRig has reached the plan's settings.
func steeredRig(t *testing.T, backends string) *rig {
	t.Helper()
	r := newRig(t)
	r.attach(Options{})
	r.load(preamble + backends)
	r.rounds(1)
	r.traffic("/", 6)
	r.rounds(1)
	return r
}

func (r *rig) load(config string) {
	r.t.Helper()
	config = strings.ReplaceAll(config, "{log}", r.logAddress)
	for name, address := range r.addresses {
		config = strings.ReplaceAll(config, "{"+name+"}", address)
	}
	r.Load(config)
}

// attach starts an attachment. One that follows another takes over its port.
func (r *rig) attach(options Options) {
	r.t.Helper()
	conn, err := net.ListenPacket("udp", cmp.Or(r.logAddress, "127.0.0.1:0"))
	// A child that another test has just forked holds the last attachment's socket until it execs.
	for tries := 0; err != nil && tries < 100; tries++ {
		time.Sleep(50 * time.Millisecond)
		conn, err = net.ListenPacket("udp", r.logAddress)
	}
	if err != nil {
		r.t.Fatal(err)
	}
	r.logAddress = conn.LocalAddr().String()
	r.attachment, r.crash = r.newAttachment(options, conn)
}

func (r *rig) newAttachment(options Options, conn net.PacketConn) (a *Attachment, crash func()) {
	r.t.Helper()
	if options.Backends == nil {
		options.Backends = []string{"pool"}
	}
	options.Socket, options.Origin, options.Logger = cmp.Or(options.Socket, r.Socket), "here", slog.New(slog.NewTextHandler(&r.logged, nil))
	a, err := New(options)
	if err != nil {
		r.t.Fatal(err)
	}
	a.clock, a.lastRound = func() float64 { return float64(r.seconds.Load()) }, float64(r.seconds.Load())
	a.settings = func(b steer.Backend) (settings []steer.Setting) {
		r.asked = append(r.asked, b)
		for _, site := range b.Sites {
			settings = append(settings, r.plan[site])
		}
		return settings
	}
	stop := a.listen(conn, r)
	crash = sync.OnceFunc(func() {
		stop()
		for _, b := range a.backends {
			b.close()
		}
	})
	r.t.Cleanup(crash)
	return a, crash
}

func (r *rig) Report(report *sluicev1.ReportDoorRequest) { r.reports = append(r.reports, report) }

func (r *rig) Err() error { return r.refusal }

func (r *rig) Table() (*sluicev1.Table, time.Duration) {
	table := &sluicev1.Table{}
	for _, class := range []string{"pool", "api", "search"} {
		table.Routing = append(table.Routing, &sluicev1.Row{Class: class, Origin: "here"}, &sluicev1.Row{Class: class, Origin: "elsewhere"})
	}
	return table, r.unconfirmed
}

func (r *rig) round() error {
	r.seconds.Add(1)
	return r.attachment.round(context.Background())
}

func (r *rig) rounds(n int) {
	r.t.Helper()
	for range n {
		if err := r.round(); err != nil {
			r.t.Fatal(err)
		}
	}
}

func (r *rig) stop() {
	r.t.Helper()
	if err := r.attachment.detach(context.Background()); err != nil {
		r.t.Fatal(err)
	}
	r.crash()
}

func (r *rig) linesUsed() uint64 {
	in := &r.attachment.inbox
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.lines.Used
}

// traffic sends requests one by one, and waits for their lines.
func (r *rig) traffic(path string, n int) {
	r.t.Helper()
	want := r.linesUsed() + uint64(n)
	r.send(path, n)
	haproxytest.Await(r.t, "the log", func() bool { return r.linesUsed() >= want })
}

func (r *rig) send(path string, n int) {
	for range n {
		r.Get(path)
	}
}

// hold adds requests that stay in the backend, and returns where their statuses will be.
func (r *rig) hold(n int) <-chan int {
	r.t.Helper()
	statuses := make(chan int, n)
	total := func() int { return record{"": r.Stat("pool/BACKEND", "stot")}.number("") }
	for range n {
		before := total()
		r.holding.Go(func() {
			status, _ := r.Get("/hold")
			statuses <- status
		})
		haproxytest.Await(r.t, "a request to arrive", func() bool { return total() > before })
	}
	return statuses
}

// want compares servers with the likes of "a=256/8 b=1/": a weight and a limit each, of backend pool unless named.
func (r *rig) want(settings string) {
	r.t.Helper()
	var got []string
	for setting := range strings.FieldsSeq(settings) {
		name, _, _ := strings.Cut(setting, "=")
		server := name
		if !strings.Contains(name, "/") {
			server = "pool/" + name
		}
		weight, _, _ := strings.Cut(r.Ask("get weight "+server), " ")
		got = append(got, name+"="+weight+"/"+r.Stat(server, "slim"))
	}
	if strings.Join(got, " ") != settings {
		r.t.Fatalf("HAProxy has %s, want %s\n%s", strings.Join(got, " "), settings, &r.logged)
	}
}

func (r *rig) wantLogged(text string) {
	r.t.Helper()
	if !strings.Contains(r.logged.String(), text) {
		r.t.Fatalf("the log lacks %q:\n%s", text, &r.logged)
	}
}

// wantSites compares the latest report with the likes of "a b[api pool]".
func (r *rig) wantSites(want string) {
	r.t.Helper()
	var got []string
	for _, site := range r.reports[len(r.reports)-1].GetSites() {
		got = append(got, strings.TrimSuffix(site.GetName()+fmt.Sprint(site.GetClasses()), "[]"))
	}
	if strings.Join(got, " ") != want {
		r.t.Fatalf("the report lists %q, want %q", strings.Join(got, " "), want)
	}
}

// totals add up the reports: by "CLASS" the arrivals, and by "SITE CLASS" the completions and their seconds, and the errors.
type totals struct{ arrivals, completions, seconds, errors map[string]float64 }

func (r *rig) totals() totals {
	sum := totals{map[string]float64{}, map[string]float64{}, map[string]float64{}, map[string]float64{}}
	for _, report := range r.reports {
		for class, n := range report.GetArrivals() {
			sum.arrivals[class] += n
		}
		for _, site := range report.GetSites() {
			for _, work := range site.GetWork() {
				key := site.GetName() + " " + work.GetClass()
				sum.errors[key] += float64(work.GetErrors())
				for _, level := range work.GetLevels() {
					sum.completions[key] += float64(level.GetCompletions())
					sum.seconds[key] += level.GetJobSeconds()
				}
			}
		}
	}
	return sum
}
