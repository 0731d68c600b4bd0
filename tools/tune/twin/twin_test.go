package twin_test

import (
	"math"
	"testing"

	"github.com/sluice-lb/sluice/tools/arena/scenario"
	"github.com/sluice-lb/sluice/tools/tune/twin"
)

func oneOrigin(rate float64, sites ...scenario.Site) twin.Case {
	return twin.Case{Scenario: &scenario.Scenario{
		Sites: sites, Classes: map[string]float64{"web": 0.1}, Origins: map[string]scenario.Origin{"eu": {Rates: map[string]float64{"web": rate}}},
		Doors: 1, Warmup: 10, Seconds: 10_000,
	}}
}

func TestMeansAreThoseOfQueueingTheory(t *testing.T) {
	one, other := scenario.Site{Name: "a", Servers: 1, Speed: 1}, scenario.Site{Name: "b", Servers: 1, Speed: 1}
	fixed, shared, pair := oneOrigin(5, one), oneOrigin(5, scenario.Site{Name: "a", Servers: 1, Speed: 1, Shared: true}), oneOrigin(10, one, other)
	fixed.FixedSizes, shared.FixedSizes = true, true
	// Every server is half busy.
	for name, c := range map[string]struct {
		twin.Case
		policy twin.Policy
		want   float64
	}{
		"M/M/1":                         {oneOrigin(5, one), twin.LeastConn, 0.2},
		"M/D/1":                         {fixed, twin.LeastConn, 0.15},
		"M/D/1 shared":                  {shared, twin.LeastConn, 0.2},
		"a queue at the door, so M/M/2": {pair, twin.Rivals(pair)[2], 0.1 / (1 - 0.25)},
	} {
		if got := twin.Run(c.Case, c.policy, twin.Options{Seed: 1}).Mean; math.Abs(got/c.want-1) > 0.03 {
			t.Errorf("%s: %.4f s, not %.4f", name, got, c.want)
		}
	}
}

func TestRandomFleetsAreValidScenarios(t *testing.T) {
	for seed := range int64(200) {
		if err := twin.Random(seed).Check(); err != nil {
			t.Errorf("seed %d: %v", seed, err)
		}
	}
}
