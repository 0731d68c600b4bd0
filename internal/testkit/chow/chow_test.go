package chow_test

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"strings"
	"testing"

	"github.com/sluice-lb/sluice/internal/testkit/chow"
)

// pairCase has a value computed independently and, where the thesis's tables 4-1 and 5-1 agree with it, the printed one.
type pairCase struct {
	Policy        string
	Arrivals      float64
	Rates, Flows  [2]float64
	Want, Printed float64
}

func (c pairCase) solve() float64 {
	p, total := chow.Pair{Arrivals: c.Arrivals, Rates: c.Rates}, c.Rates[0]+c.Rates[1]
	recursive := func(rule chow.Rule) float64 {
		response, _ := p.Recursive(rule, 500)
		return response
	}
	eliminated := func(rule chow.Rule, channel float64) float64 {
		p.Channel = channel
		limit := 8 + int(-10/math.Log(c.Arrivals/total))
		return p.Solve(rule, [2]int{limit, limit})
	}
	switch c.Policy {
	case "random", "proportional":
		return chow.Split(c.Arrivals, c.Rates[:], []float64{c.Rates[0] / total, c.Rates[1] / total})
	case "optimal_static":
		return chow.Split(c.Arrivals, c.Rates[:], []float64{c.Flows[0] / c.Arrivals, c.Flows[1] / c.Arrivals})
	case "single_fast":
		return chow.Split(c.Arrivals, []float64{total}, []float64{1})
	case "alternating":
		return chow.Alternation(c.Arrivals, c.Rates[0], 2)
	case "shared_queue_mm2":
		return chow.SharedQueue(c.Arrivals, c.Rates[0])
	case "shorter_queue_with_channel":
		return eliminated(p.ShorterQueue, 1)
	case "random_with_channel":
		return eliminated(chow.AtRandom, 1)
	case "discouraged":
		return p.Solve(chow.Discouraged, [2]int{20, 100})
	case "policy_improvement":
		spare := [2]float64{c.Rates[0] - c.Flows[0], c.Rates[1]}
		if c.Flows[1] > 0 {
			// The flows are rounded, which would break ties. What they leave spare is in this proportion.
			spare = [2]float64{math.Sqrt(c.Rates[0]), math.Sqrt(c.Rates[1])}
		}
		return recursive(chow.Pair{Rates: spare}.MinResponseTime)
	}
	return recursive(map[string]chow.Rule{
		"shorter_queue": p.ShorterQueue, "min_response_time": p.MinResponseTime, "min_system_time": p.MinSystemTime(), "max_throughput": p.MaxThroughput,
	}[c.Policy])
}

func TestPairsMatchKnownValues(t *testing.T) {
	text, err := os.ReadFile("testdata/pairs.json")
	if err != nil {
		t.Fatal(err)
	}
	var cases []pairCase
	if err := json.Unmarshal(text, &cases); err != nil || len(cases) == 0 {
		t.Fatal(err)
	}
	for _, c := range cases {
		tolerance := 2e-6
		if strings.HasPrefix(c.Policy, "random_with") {
			tolerance = 1e-4 // known to four decimals
		}
		if got := c.solve(); !(math.Abs(got-c.Want) <= tolerance) || c.Printed > 0 && math.Abs(got-c.Printed) > 0.01 {
			t.Errorf("%+v: got %.7f", c, got)
		}
	}
}

func TestRecursionMatchesElimination(t *testing.T) {
	for _, p := range []chow.Pair{{Arrivals: 4, Rates: [2]float64{4, 1}}, {Arrivals: 0.3, Rates: [2]float64{1.7, 1}}} {
		for i, rule := range []chow.Rule{p.ShorterQueue, p.MinResponseTime, p.MinSystemTime(), p.MaxThroughput} {
			for _, steps := range []int{1, 2, 7, 40} {
				got, corner := p.Recursive(rule, steps)
				if want := p.Solve(rule, corner); !(math.Abs(got/want-1) < 1e-12) {
					t.Errorf("%+v, rule %d, to %v: got %v, want %v", p, i, corner, got, want)
				}
			}
		}
	}
}

func TestCentralServerArrangements(t *testing.T) {
	for size, want := range map[[2]int]string{
		{3, 5}: "[1.493028 1.473457 1.427585 1.408313 1.043752]",
		{4, 8}: "[1.996086 1.983632 1.956625 1.940424 1.421914]",
		{4, 3}: "[1.866667 1.298153 1.298153 1.298153 0.937799]",
	} {
		c := chow.CentralServer{CPUs: size[0], Jobs: size[1], Rate: 1, DeviceRate: 4, ToDevice: 0.5}
		if got := fmt.Sprintf("%.6f", []float64{c.OneFastCPU(), c.SharedQueue(), c.ShortestQueue(), c.Pinned(), c.RandomChoice()}); got != want {
			t.Errorf("%+v: got %s, want %s", c, got, want)
		}
	}
}
