package offline

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/measure/door"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// The tests' fleets are pools of workers, simulated here with nothing from the learner.
type pool struct {
	name    string
	workers int
	speed   float64
}

type work struct {
	class         string
	rate, seconds float64
}

type testFleet struct {
	pools []pool
	works []work
	// doors each send a request where they have the fewest in flight.
	doors int
	seed  uint64
}

// shop is full at 10 workers of speed 1 over 7.36 busy ones times 66 requests a second.
var shop = testFleet{
	pools: []pool{{"a", 2, 1}, {"b", 4, 1}, {"c", 8, 0.5}},
	works: []work{{"search", 56, 0.06}, {"report", 10, 0.4}},
	doors: 1, seed: 1,
}

func (f testFleet) rate() (rate float64) {
	for _, w := range f.works {
		rate += w.rate
	}
	return rate
}

func (f testFleet) capacity() float64 {
	var supply, demand float64
	for _, p := range f.pools {
		supply += float64(p.workers) * p.speed
	}
	for _, w := range f.works {
		demand += w.rate * w.seconds
	}
	return f.rate() * supply / demand
}

type request struct {
	door                   int
	backend, server, class string
	sent, ended            float64
	status                 int
}

// noon is 2026-03-01T12:00:00Z, when the fleets start.
const noon = 1772366400

// run returns some seconds of requests, in the order in which they ended.
func (f testFleet) run(seconds float64) (all []request) {
	random := rand.New(rand.NewPCG(f.seed, 1))
	free, inFlight := make([][]float64, len(f.pools)), make([][]float64, f.doors*len(f.pools))
	for i, p := range f.pools {
		free[i] = make([]float64, p.workers)
	}
	for now := 0.0; now < seconds; now += random.ExpFloat64() / f.rate() {
		w := f.works[0]
		for i, draw := 0, random.Float64()*f.rate(); draw > 0 && i < len(f.works); i++ {
			w, draw = f.works[i], draw-f.works[i].rate
		}
		from := random.IntN(f.doors)
		own, to := inFlight[from*len(f.pools):], -1
		for _, i := range random.Perm(len(f.pools)) {
			if own[i] = slices.DeleteFunc(own[i], func(end float64) bool { return end <= now }); to < 0 || len(own[i]) < len(own[to]) {
				to = i
			}
		}
		worker := &free[to][slices.Index(free[to], slices.Min(free[to]))]
		*worker = max(now, *worker) + random.ExpFloat64()*w.seconds/f.pools[to].speed
		own[to] = append(own[to], *worker)
		all = append(all, request{from, "web", f.pools[to].name, w.class, noon + now, noon + *worker, 200})
	}
	slices.SortFunc(all, func(a, b request) int { return cmp.Compare(a.ended, b.ended) })
	return all
}

func shifted(requests []request, seconds float64) []request {
	requests = slices.Clone(requests)
	for i := range requests {
		requests[i].sent += seconds
		requests[i].ended += seconds
	}
	return requests
}

func (r request) start() time.Time { return time.UnixMilli(int64(1000 * r.sent)).UTC() }
func (r request) millis() int      { return int(math.Floor(1000*r.ended) - math.Floor(1000*r.sent)) }

func (r request) address() string { return fmt.Sprintf("10.0.0.%d:80", r.server[0]) }

type writer func(io.Writer, request)

func asHAProxy(out io.Writer, r request) {
	fmt.Fprintf(out, "192.0.2.7:40000 [%s] www %s/%s 0/0/0/%d/%[4]d %d 512 - - ---- 1/1/1/1/0 0/0 \"GET /%s HTTP/1.1\"\n",
		r.start().Format("02/Jan/2006:15:04:05.000"), r.backend, r.server, r.millis(), r.status, r.class)
}

// asIngress has times in whole seconds.
func asIngress(out io.Writer, r request) {
	fmt.Fprintf(out, "192.0.2.7 - - [%s] \"GET /%s HTTP/1.1\" %d 512 \"-\" \"Mozilla/5.0 (X11; Linux x86_64)\" 410 %.3f [web] [] %s 512 %.3[4]f %[3]d 6f1c\n",
		time.Unix(int64(r.ended), 0).UTC().Format("02/Jan/2006:15:04:05 -0700"), r.class, r.status, float64(r.millis())/1000, r.address())
}

func asEnvoy(out io.Writer, r request) {
	fmt.Fprintf(out, "[%s] \"GET /%s HTTP/2\" %d - 0 512 %d %[4]d \"192.0.2.7\" \"Mozilla/5.0 (X11; Linux x86_64)\" \"6f1c\" \"shop\" \"%s\"\n",
		r.start().Format("2006-01-02T15:04:05.000Z"), r.class, r.status, r.millis(), r.address())
}

func asJSON(out io.Writer, r request) {
	fmt.Fprintf(out, `{"msec":"%.3f","remote_addr":"192.0.2.7","request":"GET /%s HTTP/1.1","status":%d,"bytes":512,"agent":"Mozilla/5.0 (X11; Linux x86_64)",`+
		`"request_time":%.3f,"upstream_addr":"%s","upstream_response_time":"%.3[4]f"}`+"\n", r.ended, r.class, r.status, float64(r.millis())/1000, r.address())
}

// asCSV needs csvHeader, which does not say that its time is the end.
func asCSV(out io.Writer, r request) {
	fmt.Fprintf(out, "%.3f,%s,%d,/%s,%d\n", r.ended, r.server, r.millis(), r.class, r.status)
}

const csvHeader = "time,server,duration_ms,path,status\n"

func logOf(requests []request, write writer) string {
	var log strings.Builder
	for _, r := range requests {
		write(&log, r)
	}
	return log.String()
}

func byDoor(requests []request, doors int, skew float64) []string {
	logs := make([]string, doors)
	for i := range logs {
		own := slices.DeleteFunc(slices.Clone(requests), func(r request) bool { return r.door != i })
		logs[i] = logOf(shifted(own, skew*float64(i)), asHAProxy)
	}
	return logs
}

func shopOptions(tb testing.TB) Options {
	tb.Helper()
	classes, err := door.ParseClasses([]string{"search=/search", "report=/report"})
	if err != nil {
		tb.Fatal(err)
	}
	return Options{Origin: "door", Classes: classes}
}

func tryStudy(tb testing.TB, options Options, logs ...string) (*sluicev1.Model, *Report, error) {
	tb.Helper()
	s := New(options)
	defer s.Close()
	for i, log := range logs {
		if err := s.Read(tb.Context(), fmt.Sprint("log", i), strings.NewReader(log)); err != nil {
			return nil, nil, err
		}
	}
	return s.Finish(tb.Context())
}

func study(tb testing.TB, options Options, logs ...string) (*sluicev1.Model, *Report) {
	tb.Helper()
	m, report, err := tryStudy(tb, options, logs...)
	if err != nil {
		tb.Fatal(err)
	}
	return m, report
}
