package attach

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/measure/door"
)

func TestLogClockFollowsSteps(t *testing.T) {
	for _, step := range []float64{0, 3600, -3600, 0.7, -0.7, -20} {
		random := rand.New(rand.NewPCG(1, 2))
		var clock logClock
		for ended := 0.0; ended < 100; ended += 0.01 {
			logged := 1.8e9 + ended
			// A request that began before the step is logged by the old clock.
			if ended-2*random.Float64() > 50 {
				logged += step
			}
			delay := 0.0002 + 0.05*math.Pow(random.Float64(), 4)
			allowed := 0.002
			if ended < 0.5 || ended > 50 && ended < 63 {
				allowed = 0.06 + math.Mod(math.Abs(step), 1)
			}
			if got := clock.translate(logged, ended+delay); math.Abs(got-ended) > allowed {
				t.Fatalf("with a step of %v s, %.3f is taken for %.3f", step, ended, got)
			}
		}
	}
}

func TestAudit(t *testing.T) {
	// Each round has so many requests, and is read when some of its lines are still under way.
	for name, c := range map[string]struct {
		requests, underWay int
		linesPerRequest    float64
		want               verdict
	}{
		"complete":     {1000, 0, 1, logComplete},
		"lagging":      {1000, 400, 1, logComplete},
		"nearly whole": {1000, 0, 0.99, logComplete},
		"lossy":        {1000, 100, 0.85, logLossy},
		"absent":       {1000, 0, 0, logAbsent},
		"quiet absent": {1, 0, 0, logAbsent},
		"twice":        {1000, 0, 2, logDoubled},
	} {
		var a audit
		for round := range 60 {
			finished := round * c.requests
			a.lines = int(c.linesPerRequest*float64(finished)) - c.underWay*(round%2)
			a.check(finished)
			if bad := c.want != logComplete; a.distrusts() && !bad || round > 12 && bad && a.verdict != c.want {
				t.Fatalf("%s: verdict %d in round %d", name, a.verdict, round)
			}
		}
	}
}

func TestQueueGuard(t *testing.T) {
	var g queueGuard
	total := 0
	watch := func(arrived, queued int, limited, timedOut bool) bool {
		total += arrived
		return g.watch(&backend{counts: counts{total: total, queued: queued}}, 5*time.Second, limited, timedOut)
	}
	for range 20 {
		if watch(100, 60, true, false) {
			t.Fatal("a queue that turns over in 0.6 s lifts the limits")
		}
	}
	if watch(100, 150, false, true) {
		t.Error("the operator's own queue is blamed on us")
	}
	if !watch(100, 150, true, false) || !g.resting() {
		t.Error("a wait of 1.5 s does not lift the limits")
	}
	watch(100, 0, true, true)
	first := g.rest
	if watch(100, 0, true, true); g.rest != 2*first {
		t.Errorf("timeouts lift the limits for %d rounds and then %d", first, g.rest)
	}
}

func TestLimitsThatKeepFailingStayOffLonger(t *testing.T) {
	var g queueGuard
	var rests []int
	for range 200 {
		if g.watch(&backend{counts: counts{total: 5, queued: 1}}, 5*time.Second, !g.resting(), false) {
			rests = append(rests, g.rest)
		}
	}
	if fmt.Sprint(rests) != "[10 20 40 80 160]" {
		t.Errorf("they are off for %v rounds", rests)
	}
}

func TestNoLimitsOnRequestsTooQuickForTheLog(t *testing.T) {
	for seconds, limits := range map[float64]bool{0.001: false, 0.005: true} {
		b := steered{classes: map[string]float64{}, rules: queueRules{timeout: time.Minute}}
		for i := range 2000 {
			b.see(request{ended: 2 * seconds * float64(i%2)})
		}
		if err := b.againstLimits(1); (err == nil) != limits {
			t.Errorf("at %v s: %v", seconds, err)
		}
	}
}

func TestOneLongRequestIsNoStall(t *testing.T) {
	var p progress
	for now := range 100 {
		if p.watch(server{counts: counts{total: 10, current: 1}}, float64(now), 0.5); p.stalled {
			t.Fatalf("stalled after %d s", now)
		}
	}
}

func TestQueueRules(t *testing.T) {
	const config = "\ufeff" + `defaults quick
  timeout connect 250
  default-server minconn 2
defaults
  timeout connect 4s # not minconn
backend plain
  server a :1 maxconn 3
listen "own"
	timeout queue 1m
	server a :1 minconn 1 maxconn 3
backend inherits from quick
backend variable
  timeout queue "${WAIT}"
`
	for name, want := range map[string]queueRules{
		"plain": {true, 4 * time.Second}, "own": {false, time.Minute}, "inherits": {false, 250 * time.Millisecond},
		"variable": {true, 4 * time.Second}, "absent": {false, 5 * time.Second},
	} {
		for _, text := range []string{config, strings.ReplaceAll(config, "\n", "\r\n")} {
			if got := queueRulesOf(text, name); got != want {
				t.Errorf("%s: got %+v, want %+v", name, got, want)
			}
		}
	}
}

const sampleLine = `<134>Dec 21 07:07:52 haproxy[7]: 10.0.0.9:59266 [21/Dec/2026:07:07:52.460] www pool/a 0/20/0/33/53 200 120 - - ---- 4/4/3/1/0 0/0 "GET /search HTTP/1.1"`

func TestInboxIsBounded(t *testing.T) {
	in := inbox{backends: []string{"pool"}, requests: make([]request, maxHeld-1)}
	for _, line := range []string{sampleLine, sampleLine, sampleLine[:100], "Server pool/a is DOWN", strings.Replace(sampleLine, "/53 ", "/2000000000 ", 1)} {
		in.add(line, 10)
	}
	requests, lines := in.take()
	if want := (LineCounts{Used: 1, Dropped: 1, Unreadable: 2, Other: 1}); lines != want {
		t.Errorf("got %+v, want %+v", lines, want)
	}
	if r := requests[maxHeld-1]; fmt.Sprintf("%s %s %.3f %.3f %.3f", r.server, r.class, r.queued, r.sent, r.ended) != "a pool 0.020 9.967 10.000" {
		t.Errorf("got %+v", r)
	}
}

func FuzzReaders(f *testing.F) {
	for _, seed := range []string{
		sampleLine, "# pxname,svname,type,mode\npool,a,2\npool,BACKEND,1,http\n", "1\n# srv_name srv_addr\na ::1\n",
		"backend pool from\n timeout queue", `{"format":1,"servers":{"a":{"weight":{"original":3}}}}`,
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		in := inbox{backends: []string{"pool"}, classes: door.Classes{}}
		in.add(text, 100)
		if requests, _ := in.take(); len(requests) > 0 && (requests[0].ended > 100.001 || requests[0].sent > requests[0].ended) {
			t.Errorf("a request from the future: %+v", requests[0])
		}
		lines, _ := parseTable(text, ',')
		states, _ := parseTable(text, ' ')
		l, _ := decodeLedger(strings.NewReader(text))
		if b, err := newBackend("pool", states, lines); err == nil {
			l.observe(process{}, b, time.Time{})
		}
		if rules := queueRulesOf(text, "pool"); rules.timeout <= 0 {
			t.Errorf("got %+v", rules)
		}
	})
}

func BenchmarkInbox(b *testing.B) {
	in := inbox{backends: []string{"pool"}}
	for i := 0; b.Loop(); i++ {
		if in.add(sampleLine, 10); i%10_000 == 0 {
			in.take()
		}
	}
}
