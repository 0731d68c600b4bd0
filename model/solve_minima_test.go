package model

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// trap draws a relative of two-minima.yaml: work sent to a's disks draws its closed jobs away from the
// processor that pinned work needs, but only once there is a lot of it. Each scan class has one choice.
func (d *dice) trap(t *testing.T, scans int) *sluicev1.Model {
	t.Helper()
	servers := pick[uint32](d, 1, 1, 2, 4)
	size := float64(servers)
	var text strings.Builder
	fmt.Fprintf(&text, `
sites:
- name: a
  resources: [{name: cpu, servers: %[1]d}, {name: disk0, servers: %[1]d}, {name: disk1}]
  background: [{name: batch, population: %d, think_time: %g, demands: {cpu: %g, disk0: 0.1, disk1: %g}}]
- name: b
  resources: [{name: disk0, servers: %[1]d}, {name: disk1}]
routes: [{from: '*', to: '*', latency: %[6]g}]
objective: {background_weight: %g}
classes:
- {name: pinned, arrivals: {a: %g}, demands: {a: {cpu: 0.1}}}
`, servers, int(d.between(10, 60)), pick(d, 0, 0, d.between(0.1, 2)), d.between(0.01, 0.05), d.between(0.02, 0.1)/size,
		d.between(2, 25)/size, pick(d, 1, d.between(0.1, 2)), size*10*(1-d.between(0.04, 0.2)))
	for i, capacity := range []float64{10 * size, 10}[:scans] {
		fmt.Fprintf(&text, "- {name: scan%d, arrivals: {b: %g}, demands: {'*': {disk%[1]d: 0.1}}}\n", i, capacity*d.between(0.4, 0.97))
	}
	return parsed(t, text.String())
}

// gridSearch returns the least delay on a grid of the scans' shares, and whether the grid has several local minima.
func gridSearch(t *testing.T, m *sluicev1.Model, steps int) (least float64, several bool) {
	t.Helper()
	f, err := newFleet(nil, m, m.GetMethod())
	if err != nil {
		t.Fatal(err)
	}
	delays := map[[2]int]float64{}
	for i := range int(math.Pow(float64(steps+1), float64(len(m.Classes)-1))) {
		at := [2]int{i % (steps + 1), i / (steps + 1)}
		traffic, _ := f.newTraffic(func(d decision) ([]target, error) {
			if d.class == 0 {
				return []target{{0, 1}}, nil
			}
			share := float64(at[d.class-1]) / float64(steps)
			return []target{{0, share}, {1, 1 - share}}, nil
		}, 1, false)
		plan, err := traffic.predict()
		if err != nil {
			t.Fatal(err)
		}
		delays[at] = plan.Delay
	}
	least, minima := math.Inf(1), 0
	for at, delay := range delays {
		lowest := true
		for n := range 9 {
			neighbour, inside := delays[[2]int{at[0] + n%3 - 1, at[1] + n/3 - 1}]
			lowest = lowest && (!inside || neighbour >= delay)
		}
		if least = min(least, delay); lowest {
			minima++
		}
	}
	return least, minima > 1
}

func TestBeatsGridSearchWhereThereAreSeveralMinima(t *testing.T) {
	traps := 0
	for seed := range 120 {
		scans := 1 + seed%3/2
		m := newDice(seed).trap(t, scans)
		want, several := gridSearch(t, m, []int{60, 14}[scans-1])
		if several {
			traps++
		}
		plan := solved(t, m)
		if plan.Delay > want*(1+1e-6) || plan.Optimality != sluicev1.Optimality_OPTIMALITY_BEST_FOUND {
			t.Errorf("seed %d: delay %v (%v), but the grid has %v", seed, plan.Delay, plan.Optimality, want)
		}
	}
	if traps < 20 {
		t.Errorf("only %d of the models have several minima", traps)
	}
}

// A fleet of n independent traps has up to 2^n minima, so restarting it at random would not do.
func TestEscapesManyTrapsAtOnce(t *testing.T) {
	fleet, want := &sluicev1.Model{}, map[string]float64{}
	for seed := range 60 {
		m := newDice(seed).trap(t, 1)
		m.Objective = nil
		a, b := fmt.Sprint("a", seed), fmt.Sprint("b", seed)
		want[b] = solved(t, m).Routing[1].Weights["a"]
		m.Sites[0].Name, m.Sites[1].Name, m.Routes[0].From, m.Routes[0].To = a, b, b, a
		pinned, scan := m.Classes[0], m.Classes[1]
		pinned.Name, pinned.Arrivals, pinned.Demands = a, map[string]float64{a: pinned.Arrivals["a"]}, map[string]*sluicev1.Demands{a: pinned.Demands["a"]}
		scan.Name, scan.Arrivals, scan.Demands = b, map[string]float64{b: scan.Arrivals["b"]}, map[string]*sluicev1.Demands{a: scan.Demands["*"], b: scan.Demands["*"]}
		proto.Merge(fleet, m)
	}
	for _, row := range solved(t, fleet).Routing {
		if share, isScan := want[row.Class]; isScan {
			wantNear(t, "share of "+row.Class, 1-row.Weights[row.Origin], share, 1e-3)
		}
	}
}

func TestWarmStartDoesNotStayInAPoorMinimum(t *testing.T) {
	local := &sluicev1.Plan{Routing: []*sluicev1.Row{
		{Class: "pinned", Origin: "a", Weights: map[string]float64{"a": 1}}, {Class: "scan", Origin: "b", Weights: map[string]float64{"b": 1}},
	}}
	plan, err := Solve(t.Context(), referenceCase(t, "two-minima"), Options{Start: local})
	if err != nil {
		t.Fatal(err)
	}
	wantNear(t, "delay", plan.Delay, 8.790731, 1e-6)
}
