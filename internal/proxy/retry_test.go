package proxy

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"
)

func TestRequestsGoRoundDeadSitesWithTheirBodies(t *testing.T) {
	t.Parallel()
	sites := []string{"live=" + serve(t, echo)}
	for i := range 6 {
		sites = append(sites, fmt.Sprintf("dead%d=%s", i/2, dead(t).address))
	}
	r, body := start(t, Options{}, sites...), strings.Repeat("x", 4*maxKeptBody)
	for range 40 {
		equal(t, "the body came back", r.post(body).body == body, true)
	}
	r.awaitIdle()
	equal(t, "arrivals", r.tally().arrivals, 40)
	equal(t, "each dead endpoint is tried once", r.metric("unsent_total"), 6)
	equal(t, "unreachable", r.metric("endpoints", "unreachable"), 6)
}

func TestADeadEndpointIsNotHeldAgainstItsSiteAndComesBack(t *testing.T) {
	t.Parallel()
	down := dead(t)
	r := start(t, Options{}, "a="+down.address, "a="+serve(t, says("up")))
	for range 10 {
		equal(t, "body", r.get("/").body, "up")
	}
	equal(t, "errors", r.tally().errors, 0)
	down.revive(t, says("back"))
	eventually(t, "it is used again", func() bool { return r.get("/").body == "back" })
}

func TestWithEverySiteDeadTheFirstBackServesAtOnce(t *testing.T) {
	t.Parallel()
	ports := []deadPort{dead(t), dead(t), dead(t)}
	r := start(t, Options{}, "a="+ports[0].address, "b="+ports[1].address, "c="+ports[2].address)
	for range 20 {
		got := r.get("/")
		equal(t, "status", got.status, http.StatusBadGateway)
		equal(t, "an address is given away", strings.Contains(got.body, "127."), false)
	}
	equal(t, "ready", r.Ready(), false)
	ports[1].revive(t, says("b"))
	for range 20 {
		equal(t, "body", r.get("/").body, "b")
	}
	equal(t, "ready", r.Ready(), true)
}

func TestAnEndpointThatNeverShakesHandsGives504(t *testing.T) {
	t.Parallel()
	r := start(t, Options{Timeouts: patient(func(t *Timeouts) { t.Connect = 100 * time.Millisecond })}, "a=https://"+listen(t).Addr().String())
	equal(t, "status", r.get("/").status, http.StatusGatewayTimeout)
	r.expect(t, "tally", 0, 1)
}

const emptyOK = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"

// Go's transport would send the GET, and the POST with a key, a second time.
func TestARequestThatASiteHasReadIsNeverSentAgain(t *testing.T) {
	t.Parallel()
	for _, reset := range []bool{false, true} {
		var taken atomic.Int64
		site := func(conn wire) {
			for {
				request, err := http.ReadRequest(conn.in)
				if err != nil {
					return
				}
				if _, _ = io.Copy(io.Discard, request.Body); request.URL.Path == "/crash" {
					if taken.Add(1); reset {
						_ = conn.Conn.(*net.TCPConn).SetLinger(0)
					}
					return
				}
				fmt.Fprint(conn, emptyOK)
			}
		}
		r := start(t, Options{}, "a="+serveRaw(t, site), "a="+serveRaw(t, site), "b="+serveRaw(t, site))
		for _, text := range []string{
			"GET /crash HTTP/1.1\r\nHost: a\r\n\r\n",
			"POST /crash HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nhi",
			"POST /crash HTTP/1.1\r\nHost: a\r\nIdempotency-Key: 1\r\nContent-Length: 2\r\n\r\nhi",
		} {
			for _, warmUps := range []int{0, 40} {
				for range warmUps {
					r.get("/")
				}
				equal(t, "status", r.dial(text).reply().status, http.StatusBadGateway)
				equal(t, fmt.Sprintf("times that %q was taken", text), taken.Swap(0), 1)
			}
		}
	}
}

// lateConn learns of its peer's hanging up only once it has written again, as when the two cross on the way.
type lateConn struct {
	net.Conn
	hungUp  *atomic.Bool
	crossed chan struct{}
}

func (c lateConn) Read(into []byte) (int, error) {
	n, err := c.Conn.Read(into)
	if err != nil {
		c.hungUp.Store(true)
		select {
		case <-c.crossed:
		case <-time.After(100 * time.Millisecond):
		}
	}
	return n, err
}

func (c lateConn) Write(data []byte) (int, error) {
	n, err := c.Conn.Write(data)
	if c.hungUp.Load() {
		select {
		case c.crossed <- struct{}{}:
		default:
		}
	}
	return n, err
}

func TestARequestThatCrossesTheCloseOfAnIdleConnectionIsSentAgain(t *testing.T) {
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("only Linux says what was acknowledged")
	}
	var taken atomic.Int64
	r := start(t, Options{}, "a="+serveRaw(t, func(conn wire) {
		if request, err := http.ReadRequest(conn.in); err == nil {
			body, _ := io.ReadAll(request.Body)
			taken.Add(1)
			fmt.Fprintf(conn, "HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
		}
	}))
	e, hungUp := r.directory.current().sites["a"].list()[0], make(chan *atomic.Bool, 1)
	e.http1.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
		conn, err := e.dial(ctx, false)
		if err == nil {
			late := lateConn{conn.(*siteConn).Conn, new(atomic.Bool), make(chan struct{}, 1)}
			conn.(*siteConn).Conn = late
			hungUp <- late.hungUp
		}
		return conn, err
	}
	for i := range 12 {
		body := strings.Repeat("x", i%3*20_000)
		got := r.do(r.request([]string{http.MethodGet, http.MethodPost}[i%2], "/", strings.NewReader(body)))
		if got.status != http.StatusOK || got.body != body {
			t.Fatalf("request %d: got status %d, and %d bytes", i, got.status, len(got.body))
		}
		eventually(t, "the site hangs up", within(t, "a new connection", hungUp).Load)
	}
	equal(t, "taken", taken.Load(), 12)
	equal(t, "errors", r.tally().errors, 0)
}

// serveFrames starts an HTTP/2 site that calls answer once it has all of a request.
func serveFrames(t *testing.T, answer func(framer *http2.Framer, stream uint32)) string {
	t.Helper()
	return serveRaw(t, func(conn wire) {
		_, _ = conn.in.Discard(len(http2.ClientPreface))
		framer := http2.NewFramer(conn, conn.in)
		_ = framer.WriteSettings()
		for {
			frame, err := framer.ReadFrame()
			if err != nil {
				return
			}
			if request, ok := frame.(interface{ StreamEnded() bool }); ok && request.StreamEnded() {
				answer(framer, frame.Header().StreamID)
			}
		}
	})
}

func TestHTTP2RequestsAreSentAgainOnlyOnTheSitesWord(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		answer func(*http2.Framer, uint32) error
		status int
	}{
		"GOAWAY":         {func(f *http2.Framer, _ uint32) error { return f.WriteGoAway(0, http2.ErrCodeNo, nil) }, 200},
		"REFUSED_STREAM": {func(f *http2.Framer, id uint32) error { return f.WriteRSTStream(id, http2.ErrCodeRefusedStream) }, 200},
		"PROTOCOL_ERROR": {func(f *http2.Framer, id uint32) error { return f.WriteRSTStream(id, http2.ErrCodeProtocol) }, 502},
		"INTERNAL_ERROR": {func(f *http2.Framer, id uint32) error { return f.WriteRSTStream(id, http2.ErrCodeInternal) }, 502},
	} {
		for _, body := range []string{"", "some"} {
			var seen atomic.Int64
			first := serveFrames(t, func(framer *http2.Framer, stream uint32) { seen.Add(1); _ = test.answer(framer, stream) })
			r := start(t, Options{}, "a=h2c://"+first, "a=h2c://"+serve(t, echo))
			got := r.post(body)
			if equal(t, name, got.status, test.status); test.status == http.StatusOK {
				equal(t, name+": body", got.body, body)
			} else {
				equal(t, name+": times sent", seen.Load(), 1)
			}
		}
	}
}

func TestLeastInFlightAmongEndpoints(t *testing.T) {
	t.Parallel()
	g := newGate()
	r := start(t, Options{}, "a="+serve(t, g.says("1")), "a="+serve(t, g.says("2")), "a="+serve(t, g.says("3")))
	served := map[string]int{}
	for range 9 {
		served[r.get("/").body]++
	}
	equal(t, "idle endpoints take turns", fmt.Sprint(served), "map[1:3 2:3 3:3]")
	first, second := r.background("/hold"), r.background("/hold")
	g.awaitHeld(t, 2)
	free := r.get("/").body
	for range 9 {
		equal(t, "the free endpoint", r.get("/").body, free)
	}
	g.open()
	equal(t, "endpoints used", len(map[string]bool{free: true, (<-first).body: true, (<-second).body: true}), 3)
}

func TestAnEndpointThatFailsQuicklyRests(t *testing.T) {
	t.Parallel()
	options := &Options{}
	bad, good := newEndpoint(endpointKey{}, options), newEndpoint(endpointKey{}, options)
	defer bad.retire()
	defer good.retire()
	s := newSite("a")
	s.endpoints.Store(&[]*endpoint{bad, good})
	good.inFlight.Add(5)
	now := time.Now()
	serveFor := func(milliseconds int, mended bool) (atBad int) {
		for range milliseconds {
			now = now.Add(time.Millisecond)
			e := s.acquire(nil, now)
			if e.record(e == good || mended, now); e == bad {
				atBad++
			}
			e.release()
		}
		return atBad
	}
	// Three at first, and then one after each rest: at 0.25, 0.75, 1.75, 3.75 and 7.75 s.
	equal(t, "requests that failed", serveFor(10_000, false), 8)
	serveFor(8_000, true)
	equal(t, "requests once it is mended", serveFor(100, true), 100)
}
