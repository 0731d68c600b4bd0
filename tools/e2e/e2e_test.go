//go:build linux

package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/tools/harness"
	"github.com/sluice-lb/sluice/tools/harness/harnesstest"
	"github.com/sluice-lb/sluice/tools/load"
)

func TestAShortRunServesEveryRequestAndLearnsEverySite(t *testing.T) {
	harnesstest.Need(t, "haproxy", "gunicorn")
	s, group := newScript("small", 0.02), &harness.Group{Dir: t.TempDir()}
	defer group.Kill()
	// A starved machine can still keep up with this.
	s.Origins[origin].Rates["search"], s.Origins[origin].Rates["report"] = 30, 5
	sluice := harnesstest.BuildSluice(t)
	r, err := play(t.Context(), group, s, settings{sluice: sluice, seed: 1})
	if err != nil {
		t.Fatal(err)
	}
	for i, e := range r.entrants {
		for j, request := range s.Requests(1) {
			// However slow the machine, no answer can beat the work that its site had to do.
			if o := r.outcomes[i][j]; o.Site == "" || o.Seconds < s.ServiceTime(s.site(o.Site), request) {
				t.Fatalf("%s: %+v for %+v", e.name, o, request)
			}
		}
		if err := awaitWorkers(t.Context(), group, e.masters["small"], 8); err != nil {
			t.Error(err)
		}
	}
	for _, e := range r.entrants[1:] {
		if err := group.Await(t.Context(), "the beliefs of "+e.name, func(ctx context.Context) error {
			learnt, err := e.ask(ctx, sluice)
			for _, site := range s.Sites {
				if err == nil && serviceSeconds(observation{learnt: learnt}.site(site.Name), "search") <= 0 {
					err = fmt.Errorf("no service time at %s in %v", site.Name, learnt)
				}
			}
			return err
		}); err != nil {
			t.Error(err)
		}
	}
}

func TestTheLoadIsThreeQuartersOfCapacity(t *testing.T) {
	s, capacity, work := newScript("small", 1), 0.0, 0.0
	for _, site := range s.Sites {
		capacity += float64(site.Servers) * site.Speed
	}
	requests := s.Requests(1)
	for _, r := range requests {
		work += r.Work
	}
	if busy := work / (s.Seconds - 15) / capacity; busy < 0.72 || busy > 0.78 {
		t.Errorf("the fleet is %v busy", busy)
	}
}

func believes(at float64, workers uint32, slowdown float64) observation {
	return observation{at, &sluicev1.Beliefs{Sites: []*sluicev1.SiteBelief{{
		Name: "small", Concurrency: &sluicev1.Concurrency{Jobs: workers},
		ServiceTimes: []*sluicev1.ServiceTime{{Class: "search", Seconds: 0.03 * slowdown}, {Class: "report", Seconds: 0.2 * slowdown}},
	}}}}
}

func TestTimeToNotice(t *testing.T) {
	s := newScript("small", 1) // The site slows at 175 s, and grows at 305 s.
	for want, beliefs := range map[string][]observation{
		"7 s, 12 s":                {believes(174, 2, 1), believes(178, 2, 1.9), believes(182, 2, 2.1), believes(304, 2, 1), believes(310, 4, 1), believes(317, 5, 1)},
		"not in 45 s, not in 60 s": {believes(219, 2, 1.5), believes(230, 2, 3), believes(364, 4, 1)},
		"wrongly believed beforehand, wrongly believed beforehand": {believes(174, 6, 3), believes(176, 6, 3), believes(306, 8, 1)},
	} {
		e := &entrant{beliefs: beliefs}
		if got := e.timeToNotice(s, slowed) + ", " + e.timeToNotice(s, grown); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestVerdict(t *testing.T) {
	// A request each in the phases learning, steady and hung site.
	took := func(seconds ...float64) (outcomes []load.Outcome) {
		for i, at := range []float64{10, 100, 250} {
			outcomes = append(outcomes, load.Outcome{At: at, Seconds: seconds[i], Site: "small"})
		}
		return outcomes
	}
	r := result{newScript("small", 1), newEntrants(), [][]load.Outcome{took(1, 1, 1), took(2, 0.9, 1), took(1, 1, 1.1)}}
	want := []string{"steady: the mean of attach is 1.000 of leastconn's", "hung site: p99 of attach is 1.100 of leastconn's"}
	if got := strings.Split(fmt.Sprint(r.verdict()), "\n"); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}
