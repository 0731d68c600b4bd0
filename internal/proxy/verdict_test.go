package proxy

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/measure/door"
)

// tallied is what the optimizer would be told.
type tallied struct {
	arrivals, completions, errors int
	jobSeconds                    float64
}

// tally sums up what has happened since it was last called.
func (r *rig) tally() (sum tallied) {
	report := r.options.Picker.Summary()
	for _, count := range report.GetArrivals() {
		sum.arrivals += int(count)
	}
	for _, site := range report.GetSites() {
		for _, work := range site.GetWork() {
			sum.errors += int(work.GetErrors())
			for _, level := range work.GetLevels() {
				sum.completions += int(level.GetCompletions())
				sum.jobSeconds += level.GetJobSeconds()
			}
		}
	}
	return sum
}

// expect checks the tally of one request that has ended.
func (r *rig) expect(t *testing.T, what string, completions, errors int) {
	t.Helper()
	r.awaitIdle()
	got := r.tally()
	got.jobSeconds = 0
	equal(t, what, got, tallied{arrivals: 1, completions: completions, errors: errors})
}

func TestStatusDecidesFailure(t *testing.T) {
	t.Parallel()
	r := start(t, Options{}, "a="+serve(t, func(w http.ResponseWriter, r *http.Request) { w.WriteHeader(must(strconv.Atoi(r.URL.Path[1:]))) }))
	for status, errors := range map[int]int{200: 0, 204: 0, 304: 0, 404: 0, 429: 1, 500: 1, 503: 1} {
		equal(t, "status", r.get(fmt.Sprint("/", status)).status, status)
		r.expect(t, fmt.Sprint(status), 1-errors, errors)
	}
	equal(t, "5xx", r.metric("requests_total", "a", "default", "5xx"), 2)
	equal(t, "failures", r.metric("failures_total", "a"), 3)
}

func TestRequestsAreTalliedByClass(t *testing.T) {
	t.Parallel()
	r := start(t, Options{Classes: must(door.ParseClasses([]string{"api=/api", "search=/api/search"}))}, "a="+serve(t, says("a")))
	for _, path := range []string{"/api/search?q=1", "/api/search/x", "/api/users", "/?/api"} {
		r.get(path)
	}
	equal(t, "arrivals", fmt.Sprint(r.options.Picker.Summary().GetArrivals()), "map[api:1 default:1 search:2]")
}

func TestAResponseThatBreaksOffBreaksOffForTheCaller(t *testing.T) {
	t.Parallel()
	site := func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "100")
		flush(w, "half")
		panic(http.ErrAbortHandler)
	}
	eachProtocol(t, Options{}, site, func(t *testing.T, r *rig) {
		t.Helper()
		if got := r.get("/"); got.status != 0 && got.status != http.StatusBadGateway {
			t.Errorf("got %v, as if it were whole", got)
		}
		r.expect(t, "tally", 0, 1)
	})
}

func TestACallerThatLeavesIsNotTheSitesFault(t *testing.T) {
	t.Parallel()
	for _, begun := range []string{"", "some"} {
		g, released := newGate(), make(chan struct{})
		r := start(t, Options{}, "a="+serve(t, func(w http.ResponseWriter, r *http.Request) {
			if w.Header().Set("Content-Length", "100"); begun != "" {
				flush(w, begun)
			}
			g.wait(r)
			close(released)
		}))
		ctx, leave := context.WithCancel(t.Context())
		go r.do(r.request(http.MethodGet, "/", nil).WithContext(ctx))
		g.awaitHeld(t, 1)
		leave()
		within(t, "the site is told", released)
		r.expect(t, "tally", 0, 0)
		equal(t, "failures", r.metric("failures_total")+r.metric("errors_total"), 0)
	}
}

func TestASlowUploadIsNotTimed(t *testing.T) {
	t.Parallel()
	r := start(t, Options{}, "a="+serve(t, echo))
	began := time.Now()
	conn := r.dial("POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n")
	equal(t, "go-ahead", conn.reply().status, http.StatusContinue)
	time.Sleep(time.Second + time.Since(began))
	fmt.Fprint(conn, "hi")
	r.expect(t, "tally", 0, 0)
	equal(t, "served", r.metric("requests_total", "2xx"), 1)
}

// large is more than the buffers on the way can hold.
const large = 32 << 20

func download(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Length", strconv.Itoa(large))
	for piece, sent := make([]byte, 1<<20), 0; sent < large; sent += len(piece) {
		_, _ = w.Write(piece)
	}
}

func TestASlowDownloadIsNotTimed(t *testing.T) {
	r := start(t, Options{}, "a="+serve(t, download))
	body := r.open(r.request(http.MethodGet, "/", nil))
	time.Sleep(2 * time.Second)
	equal(t, "bytes", must(io.Copy(io.Discard, body)), large)
	r.expect(t, "tally", 0, 0)
}

func TestAStreamIsInFlightButNotTimed(t *testing.T) {
	t.Parallel()
	for contentType, completions := range map[string]int{"text/event-stream; charset=utf-8": 1, "application/x-ndjson": 0} {
		g := newGate()
		r := start(t, Options{}, "a="+serve(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", contentType)
			flush(w, "event")
			g.wait(r)
		}))
		body, timed := r.open(r.request(http.MethodGet, "/", nil)), 0
		eventually(t, "the stream's time no longer counts", func() bool {
			got := r.tally()
			timed += got.completions
			return got.jobSeconds == 0
		})
		equal(t, "timed, up to the headers", timed, completions)
		equal(t, "in flight", r.metric("in_flight", "a"), 1)
		g.open()
		equal(t, "body", string(must(io.ReadAll(body))), "event")
		r.awaitIdle()
		equal(t, "tally at the end", r.tally(), tallied{})
	}
}

func TestASiteThatDoesNotAnswerInTimeGives504(t *testing.T) {
	t.Parallel()
	options := Options{Timeouts: patient(func(t *Timeouts) { t.Response = 200 * time.Millisecond })}
	eachProtocol(t, options, newGate().says("late"), func(t *testing.T, r *rig) {
		t.Helper()
		equal(t, "status", r.get("/hold").status, http.StatusGatewayTimeout)
		r.expect(t, "tally", 0, 1)
		equal(t, "counted", r.metric("errors_total", "site_timeout"), 1)
	})
}

func TestASiteThatDoesNotTakeTheBodyInTimeGives504(t *testing.T) {
	t.Parallel()
	options := Options{Timeouts: patient(func(t *Timeouts) { t.Response = 200 * time.Millisecond })}
	site := func(http.ResponseWriter, *http.Request) { <-t.Context().Done() }
	for _, scheme := range []string{"http", "h2c"} {
		r := start(t, options, "a="+scheme+"://"+serve(t, site))
		r.useH2C()
		equal(t, scheme, r.post(strings.Repeat("x", large)).status, http.StatusGatewayTimeout)
		r.expect(t, scheme, 0, 1)
	}
}

func TestCallersThatStallAreDropped(t *testing.T) {
	t.Parallel()
	options := Options{Timeouts: patient(func(t *Timeouts) { t.Client = 200 * time.Millisecond })}
	site := func(w http.ResponseWriter, r *http.Request) {
		if echo(w, r); r.Method == http.MethodGet {
			download(w, r)
		}
	}
	eachProtocol(t, options, site, func(t *testing.T, r *rig) {
		t.Helper()
		never, writer := io.Pipe()
		defer func() { _ = writer.Close() }()
		request := r.request(http.MethodPost, "/", struct {
			io.Reader
			io.Closer
		}{io.MultiReader(strings.NewReader("some"), never), never})
		equal(t, "upload", r.do(request).status, http.StatusRequestTimeout)
		r.expect(t, "upload", 0, 0)
		r.open(r.request(http.MethodGet, "/", nil))
		r.expect(t, "download", 0, 0)
	})
}

func TestAQuietSiteIsNotTakenForAStalledCaller(t *testing.T) {
	t.Parallel()
	const limit = time.Second
	site := func(w http.ResponseWriter, r *http.Request) {
		echo(w, r)
		flush(w, " and")
		time.Sleep(2 * limit)
		flush(w, " more")
	}
	eachProtocol(t, Options{Timeouts: patient(func(t *Timeouts) { t.Client = limit })}, site, func(t *testing.T, r *rig) {
		t.Helper()
		equal(t, "body", r.post("some").body, "some and more")
	})
}

func TestSlowHeadersAndIdleConnectionsAreDropped(t *testing.T) {
	t.Parallel()
	site := "a=" + serve(t, says("a"))
	r := start(t, Options{Timeouts: patient(func(t *Timeouts) { t.Header = 50 * time.Millisecond })}, site)
	if _, err := io.ReadAll(r.dial("GET / HTTP/1.1\r\nHost: a\r\n").in); isTimeout(err) {
		t.Error("a connection with half its headers stayed open")
	}
	r = start(t, Options{Timeouts: patient(func(t *Timeouts) { t.Idle = 50 * time.Millisecond })}, site)
	all := must(io.ReadAll(r.dial("GET / HTTP/1.1\r\nHost: a\r\n\r\n").in))
	equal(t, "answered, then closed", strings.HasSuffix(string(all), "\r\n\r\na"), true)
}
