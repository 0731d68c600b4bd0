package proxy

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"

	"github.com/sluice-lb/sluice/routing"
)

// patience is for what should happen at once, on a machine that may be starved.
const patience = 30 * time.Second

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func eventually(tb testing.TB, what string, holds func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatalf("waited in vain for this: %s", what)
		}
	}
}

func within[T any](t *testing.T, what string, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		t.Fatalf("waited in vain for this: %s", what)
	}
	return value
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// rig is a proxy that serves on loopback.
type rig struct {
	*Proxy
	t       testing.TB
	address string
	client  *http.Client
	stop    context.CancelFunc
	stopped chan struct{}
}

// patient has no timeout that a starved machine could run into.
func patient(change func(*Timeouts)) Timeouts {
	timeouts := Timeouts{Connect: patience, Drain: time.Millisecond}
	if change != nil {
		change(&timeouts)
	}
	return timeouts
}

func start(tb testing.TB, options Options, sites ...string) *rig {
	tb.Helper()
	options.Picker = routing.NewPicker("door", routing.PickerOptions{Seed: 1})
	if options.Timeouts == (Timeouts{}) {
		options.Timeouts = patient(nil)
	}
	listener := listen(tb)
	r := &rig{Proxy: New(options), t: tb, address: listener.Addr().String(), stopped: make(chan struct{})}
	r.client = &http.Client{Transport: &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 64}, Timeout: patience}
	r.set(sites...)
	ctx, stop := context.WithCancel(context.Background())
	r.stop = stop
	go func() {
		defer close(r.stopped)
		if err := r.Serve(ctx, listener); err != nil {
			tb.Error(err)
		}
	}()
	tb.Cleanup(func() {
		r.client.CloseIdleConnections()
		stop()
		<-r.stopped
		r.awaitIdle()
		for name, s := range r.directory.current().sites {
			for _, e := range s.list() {
				if e.inFlight.Load() != 0 || options.Picker.InFlight(name) != 0 {
					tb.Errorf("site %s is left with %d in flight, and %d at %s", name, options.Picker.InFlight(name), e.inFlight.Load(), e.host)
				}
			}
		}
		r.Close()
	})
	return r
}

func (r *rig) set(sites ...string) {
	var targets []Target
	for _, site := range sites {
		targets = append(targets, must(ParseTarget(site)))
	}
	r.SetTargets(targets)
}

func (r *rig) awaitIdle() {
	r.t.Helper()
	eventually(r.t, "no request is in flight", func() bool { return r.active.Load() == 0 })
}

func (r *rig) useH2C() {
	r.client.Transport = &http.Transport{Protocols: onlyH2C(), DisableCompression: true}
}

func onlyH2C() *http.Protocols {
	protocols := new(http.Protocols)
	protocols.SetUnencryptedHTTP2(true)
	return protocols
}

func (r *rig) request(method, path string, body io.Reader) *http.Request {
	scheme := "http://"
	if r.options.ListenerTLS != nil {
		scheme = "https://"
	}
	return must(http.NewRequest(method, scheme+r.address+path, body))
}

// reply is a response that has been read. Its status is 0 if there was none, or it broke off.
type reply struct {
	status          int
	body            string
	header, trailer http.Header
}

func read(response *http.Response, err error) reply {
	if err != nil {
		return reply{body: err.Error()}
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return reply{body: err.Error()}
	}
	return reply{response.StatusCode, string(body), response.Header, response.Trailer}
}

func (r *rig) do(request *http.Request) reply {
	return read(r.client.Do(request)) //nolint:bodyclose // read does.
}

func (r *rig) get(path string) reply { return r.do(r.request(http.MethodGet, path, nil)) }

func (r *rig) post(body string) reply {
	return r.do(r.request(http.MethodPost, "/", strings.NewReader(body)))
}

func (r *rig) background(path string) <-chan reply {
	done := make(chan reply, 1)
	go func() { done <- r.get(path) }()
	return done
}

// open returns a response whose body is still to be read.
func (r *rig) open(request *http.Request) io.ReadCloser {
	response := must(r.client.Do(request)) //nolint:bodyclose // The cleanup does.
	r.t.Cleanup(func() { _ = response.Body.Close() })
	return response.Body
}

// wire is a connection on which a test writes HTTP/1.1 itself.
type wire struct {
	net.Conn
	in *bufio.Reader
}

func (r *rig) dial(text string) wire {
	conn := must(net.Dial("tcp", r.address))
	r.t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(patience))
	fmt.Fprint(conn, text)
	return wire{conn, bufio.NewReader(conn)}
}

func (w wire) reply() reply {
	return read(http.ReadResponse(w.in, nil)) //nolint:bodyclose // read does.
}

type collectorFunc func(chan<- prometheus.Metric)

func (collectorFunc) Describe(chan<- *prometheus.Desc)       {}
func (c collectorFunc) Collect(out chan<- prometheus.Metric) { c(out) }

// metric sums the series of a metric that have all of these label values.
func (r *rig) metric(name string, labels ...string) (sum float64) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectorFunc(r.Collect))
	for _, family := range must(registry.Gather()) {
		for _, series := range family.GetMetric() {
			found := 0
			for _, label := range series.GetLabel() {
				if slices.Contains(labels, label.GetValue()) {
					found++
				}
			}
			if family.GetName() == "sluice_proxy_"+name && found == len(labels) {
				sum += series.GetCounter().GetValue() + series.GetGauge().GetValue()
			}
		}
	}
	return sum
}

func listen(tb testing.TB) net.Listener {
	tb.Helper()
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	tb.Cleanup(func() { _ = listener.Close() })
	return listener
}

// serve starts a site that speaks HTTP/1.1 and h2c, and returns its address.
func serve(tb testing.TB, handler http.HandlerFunc) string {
	tb.Helper()
	return serveOn(tb, listen(tb), handler)
}

func serveOn(tb testing.TB, listener net.Listener, handler http.HandlerFunc) string {
	tb.Helper()
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: handler, Protocols: onlyH2C(), DisableGeneralOptionsHandler: true}}
	server.Config.Protocols.SetHTTP1(true)
	server.Start()
	tb.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return listener.Addr().String()
}

// serveRaw starts a site whose connections the test drives.
func serveRaw(t *testing.T, handle func(wire)) string {
	t.Helper()
	listener := listen(t)
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer func() { _ = conn.Close() }()
				defer context.AfterFunc(t.Context(), func() { _ = conn.Close() })()
				handle(wire{conn, bufio.NewReader(conn)})
			}()
		}
	}()
	return listener.Addr().String()
}

// deadPort refuses connections until it is revived. It stays bound, so that nothing else can take it.
type deadPort struct {
	address string
	socket  *os.File
}

func dead(t *testing.T) deadPort {
	t.Helper()
	fd := must(syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0))
	socket := os.NewFile(uintptr(fd), "dead")
	t.Cleanup(func() { _ = socket.Close() })
	if err := syscall.Bind(fd, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}); err != nil {
		t.Fatal(err)
	}
	return deadPort{fmt.Sprint("127.0.0.1:", must(syscall.Getsockname(fd)).(*syscall.SockaddrInet4).Port), socket}
}

func (d deadPort) revive(t *testing.T, handler http.HandlerFunc) {
	t.Helper()
	if err := syscall.Listen(int(d.socket.Fd()), syscall.SOMAXCONN); err != nil {
		t.Fatal(err)
	}
	serveOn(t, must(net.FileListener(d.socket)), handler)
}

func says(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, text) }
}

func echo(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	_, _ = w.Write(body)
}

func flush(w http.ResponseWriter, text string) {
	fmt.Fprint(w, text)
	_ = http.NewResponseController(w).Flush()
}

// gate holds requests for /hold until it is opened.
type gate struct {
	held   atomic.Int64
	opened chan struct{}
	open   func()
}

func newGate() *gate {
	g := &gate{opened: make(chan struct{})}
	g.open = sync.OnceFunc(func() { close(g.opened) })
	return g
}

func (g *gate) wait(r *http.Request) {
	g.held.Add(1)
	select {
	case <-g.opened:
	case <-r.Context().Done():
	}
}

func (g *gate) awaitHeld(t *testing.T, count int64) {
	t.Helper()
	eventually(t, "the site has the request", func() bool { return g.held.Load() == count })
}

func (g *gate) says(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/hold" {
			g.wait(r)
		}
		fmt.Fprint(w, text)
	}
}
