package policy

import (
	"math"
	"testing"

	"github.com/sluice-lb/sluice/internal/sim/event"
	"github.com/sluice-lb/sluice/internal/testkit/chow"
)

func TestSystemTimeIntegralMatchesTheRecursion(t *testing.T) {
	for _, rates := range [][2]float64{{4, 1}, {1.3, 1}, {50, 2}} {
		rule, hosts, costs := chow.Pair{Rates: rates}.MinSystemTime(), []Host{{capacity: rates[0]}, {capacity: rates[1]}}, make([]float64, 2)
		for first := range 40 {
			for second := range 12 {
				addedSystemTime(hosts, []float64{float64(first), float64(second)}, costs)
				if toFirst := costs[0] < costs[1]; toFirst != (rule(first, second) == 1) {
					t.Errorf("rates %v, lengths %d and %d: costs %v", rates, first, second, costs)
				}
			}
		}
	}
}

func TestLeastConnectionsTiesFollowWeights(t *testing.T) {
	w, hosts := newWheel([]float64{3, 1, 0}, &Seat{Random: event.Random(1)}), []Host{{Site: 0}, {Site: 1}, {Site: 2}}
	var counts [3]int
	for range 400 {
		counts[w.leastLoaded(hosts, []int32{0, 0, 0}, 0)]++
	}
	if counts != [3]int{300, 100, 0} || w.leastLoaded(hosts, []int32{2, 1, 0}, 0) != 0 || w.leastLoaded(hosts, []int32{4, 1, 0}, 0) != 1 {
		t.Errorf("idle hosts got %v, or a busy one was chosen", counts)
	}
}

func TestSpillFillsNearHostsToTheLevel(t *testing.T) {
	task := &Task{Hosts: []Host{{Site: 0, capacity: 10, net: 10}, {Site: 1, capacity: 30, net: 30}}}
	flows := []*flow{
		{task: task, rate: 16, near: []bool{true, false}, shares: make([]float64, 2)},
		{task: task, rate: 4, near: []bool{false, true}, shares: make([]float64, 2)},
	}
	busiest := (&Fleet{siteIndex: map[string]int{"a": 0, "b": 1}}).spill(flows, 0.8)
	if math.Abs(busiest-0.8) > 1e-9 || math.Abs(flows[0].shares[1]-0.5) > 1e-9 || flows[1].shares[1] != 1 {
		t.Errorf("busiest %v, shares %v and %v", busiest, flows[0].shares, flows[1].shares)
	}
}
