//go:build linux

package main

import (
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-lb/sluice/tools/arena/scenario"
	"github.com/sluice-lb/sluice/tools/balancer"
	"github.com/sluice-lb/sluice/tools/harness/harnesstest"
	"github.com/sluice-lb/sluice/tools/load"
)

// Two origins and two classes bring in every entrant.
const small = `{"sites": [{"name": "a", "zone": "eu", "servers": 2, "speed": 1}, {"name": "b", "zone": "us", "servers": 2, "speed": 1, "shared": true}],
"classes": {"search": 0.01, "report": 0.04}, "origins": {"eu": {"rates": {"search": 20, "report": 10}}, "us": {"rates": {"search": 20}}},
"trips": {"eu": {"us": 0.01}}, "warmup": 1, "seconds": 2}`

func TestEveryEntrantServesEveryRequest(t *testing.T) {
	harnesstest.Need(t, "haproxy")
	s, err := scenario.Parse([]byte(small))
	if err != nil {
		t.Fatal(err)
	}
	got, err := runRace(t.Context(), s, settings{sluice: harnesstest.BuildSluice(t), seed: 1, contenders: allContenders})
	if err != nil {
		t.Fatal(err)
	}
	var measured, work float64
	for _, r := range s.Requests(1) {
		if r.At >= 0 {
			measured, work = measured+1, work+r.Work
		}
	}
	if len(got.scores) != 8 {
		t.Errorf("%d entrants, want five rivals and three contenders", len(got.scores))
	}
	for _, score := range got.scores {
		// However slow the machine, no balancer can beat the work itself.
		if run := score.run; score.failed() > 0 || float64(run.Served["a"]+run.Served["b"]) != measured || len(run.Served) != 2 || run.Mean < work/measured {
			t.Errorf("%s: %+v after %+v, for %v requests of %v s in all", score.name, run, score.warmup, measured, work)
		}
	}
}

func TestSitesQueueAsTheyShould(t *testing.T) {
	// Jobs of 1, 2 and 4 s come a millisecond apart.
	for name, c := range map[string]struct {
		run  func() func(float64)
		ends [3]float64
	}{
		"two workers":              {func() func(float64) { return workerPool(2) }, [3]float64{1, 2, 5}},
		"two cores":                {func() func(float64) { return (&sharedCores{cores: 2}).run }, [3]float64{1.5, 2.5, 4.5}},
		"one core and a neighbour": {func() func(float64) { return (&sharedCores{cores: 1, neighbours: 1}).run }, [3]float64{4, 7, 11}},
	} {
		synctest.Test(t, func(t *testing.T) {
			run, start := c.run(), time.Now()
			var jobs sync.WaitGroup
			for i, work := range []float64{1, 2, 4} {
				jobs.Go(func() {
					if run(work); math.Abs(time.Since(start).Seconds()-c.ends[i]) > 0.01 {
						t.Errorf("%s: the job of %v s ended after %v, want %v s", name, work, time.Since(start), c.ends[i])
					}
				})
				time.Sleep(time.Millisecond)
			}
			jobs.Wait()
		})
	}
}

func TestExpertsUseTheTruth(t *testing.T) {
	s := &scenario.Scenario{
		Sites: []scenario.Site{
			{Name: "far", Zone: "us", Servers: 8, Speed: 1}, {Name: "crowded", Zone: "eu", Servers: 4, Speed: 1, Neighbours: 4}, {Name: "quick", Zone: "eu", Servers: 3, Speed: 2},
		},
		Classes: map[string]float64{"x": 0.1}, Origins: map[string]scenario.Origin{"eu": {Rates: map[string]float64{"x": 1}}},
		Doors: 2, Trips: map[string]map[string]float64{"eu": {"us": 0.2}},
	}
	e := newExpert(s, "eu", []balancer.Server{{Address: "F"}, {Address: "C"}, {Address: "Q"}})
	for _, c := range [][2]string{
		{e.weights(), "balance leastconn server far F weight 256 server crowded C weight 64 server quick Q weight 192"},
		{e.queue(), "balance first server quick Q maxconn 2 server crowded C maxconn 2 server far F maxconn 4"},
		{e.localFirst(1.3), "ge 5 } default_backend all backend all balance leastconn server crowded C weight 85 server quick Q weight 256 backend far balance leastconn server far F weight 256"},
	} {
		if got := strings.Join(strings.Fields(c[0]), " "); !strings.HasSuffix(got, c[1]) {
			t.Errorf("got  %s\nwant %s", got, c[1])
		}
	}
}

func TestStandings(t *testing.T) {
	proxy := allContenders[0]
	race := func(name string, mean float64) result {
		return result{scenario: &scenario.Scenario{Name: name}, scores: []score{
			{run: load.Summary{Mean: 10, P99: 50}, warmup: load.Summary{Mean: 20}},
			{run: load.Summary{Mean: 8, P99: 80}},
			{entrant: proxy, run: load.Summary{Mean: mean, P99: 40, Failed: 2}, warmup: load.Summary{Mean: 22, Failed: 1}},
		}}
	}
	got := standings([]result{race("one", 4), race("two", 9)}, allContenders)
	for _, want := range []string{"| `one` | 0.40 | 0.80 | 0.50 | 0.80 | 1.10 | 3 |", "| Geometric mean | 0.60 | 0.80 | 0.75 | 0.80 | 1.10 | |"} {
		if !strings.Contains(got, want) || strings.Contains(got, "attach") {
			t.Errorf("want only the proxy, and %s in\n%s", want, got)
		}
	}
}

func TestOnlyAWholeRunWritesThePageUnasked(t *testing.T) {
	for flags, writes := range map[string]bool{"-seed 2": true, "-write=false": false, "-scale 0.1": false, "-scenarios pause": false, "-scenarios pause -write": true} {
		if s, err := parseFlags(strings.Fields("-page ../../docs/methods/arena.md " + flags)); err != nil || (s.section != nil) != writes {
			t.Errorf("%s: section %v, %v", flags, s.section, err)
		}
	}
}

func TestThePagesExampleIsAScenario(t *testing.T) {
	page, err := os.ReadFile(filepath.FromSlash("../../docs/methods/arena.md"))
	if err != nil {
		t.Fatal(err)
	}
	_, example, _ := strings.Cut(string(page), "```json")
	example, _, _ = strings.Cut(example, "```")
	if _, err := scenario.Parse([]byte(example)); err != nil {
		t.Error(err)
	}
}
