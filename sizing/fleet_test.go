package sizing

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/testkit/benchfleet"
	"github.com/sluice-lb/sluice/model"
	"github.com/sluice-lb/sluice/model/whatif"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const proven = sluicev1.Optimality_OPTIMALITY_GLOBAL

// fleet has three priced resources: at three sites, or at two and the link between them.
func (d dice) fleet(t *testing.T, closed bool) *sluicev1.Model {
	t.Helper()
	sites, text := 2+d.IntN(2), "sites:\n"
	for i := range sites {
		extra := []string{"", "", ", max_utilization: 0.7", ", mtbf: 50, mttr: 1"}[d.IntN(4)]
		text += fmt.Sprintf("  - name: s%d\n    zone: z%d\n    replicas: %d\n    resources: [{name: cpu, servers: %d, speed: %.2f, unit_cost: %.1f%s}]\n",
			i, i%2, 1+d.IntN(4)/3, 1+d.IntN(4), d.between(0.7, 1.5), d.between(1, 5), extra)
		if closed && i == 0 {
			text += "    background: [{name: batch, population: 2, think_time: 1, demands: {cpu: 0.1}}]\n"
		}
	}
	price := ""
	if sites == 2 {
		price = ", unit_cost: 0.7"
	}
	text += fmt.Sprintf(`links: [{name: wan%s}]
routes: [{from: "*", to: "*", latency: %.3f, demands: {wan: 0.01}}]
classes: [{name: web, arrivals: {s0: %.1f, s1: %.1f}, demands: {"*": {cpu: 0.1}}}]`, price, d.between(0.002, 0.05), d.between(3, 20), d.between(3, 15))
	m, err := model.Read("fleet", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return m
}

// meetsGoal judges a fleet by the what-if package, apart from the search's own scenarios.
func meetsGoal(t *testing.T, m *sluicev1.Model, goal *sluicev1.FleetGoal) bool {
	t.Helper()
	meets := func(plan *sluicev1.Plan) bool {
		return plan.MaxLoadFactor == nil && plan.GetDelay() <= goal.GetResponseTime()
	}
	plan, err := model.Solve(t.Context(), m, model.Options{})
	if err != nil {
		t.Fatal(err)
	}
	if !meets(plan) {
		return false
	}
	for _, site := range m.GetSites() {
		for place, covered := range map[string]bool{site.GetName(): goal.GetSurviveSite(), site.GetZone(): goal.GetSurviveZone()} {
			if !covered {
				continue
			}
			down := &sluicev1.Scenario{Edits: []*sluicev1.Edit{{Change: &sluicev1.Edit_Down{Down: place}}}}
			comparison, err := whatif.Compare(t.Context(), whatif.Fleet{Model: m, Routing: plan.GetRouting()}, down, whatif.Options{})
			if err != nil {
				t.Fatal(err)
			}
			if !meets(comparison.GetRebalanced()) {
				return false
			}
		}
	}
	return true
}

func exhaustiveCost(t *testing.T, m *sluicev1.Model, goal *sluicev1.FleetGoal) float64 {
	t.Helper()
	m = proto.CloneOf(m)
	knobs, most, best := knobsOf(m, goal), int(goal.GetMaxServers()), math.Inf(1)
	resources := resourcesOf(m, knobs)
	for code := range most * most * most {
		cost, allowed := 0.0, true
		for j, count := range []int{1 + code%most, 1 + code/most%most, 1 + code/most/most} {
			resources[j].Servers = proto.Uint32(uint32(count))
			cost += knobs[j].replicas * resources[j].GetUnitCost() * float64(count)
			allowed = allowed && (!goal.GetAddOnly() || count >= knobs[j].current)
		}
		if allowed && cost < best && meetsGoal(t, m, goal) {
			best = cost
		}
	}
	return best
}

func TestFleetMatchesExhaustiveSearch(t *testing.T) {
	reached, proofs, tries := 0, 0, max(16, *survey)
	for seed := range tries {
		d, closed := newDice(seed), seed%5 == 4
		m := d.fleet(t, closed)
		goal := &sluicev1.FleetGoal{
			ResponseTime: d.between(0.11, 0.4), MaxServers: 6, SurviveSite: seed%3 == 1, SurviveZone: seed%3 == 2, AddOnly: seed%7 == 6,
		}
		before := proto.CloneOf(m)
		design, err := Fleet(t.Context(), m, goal)
		if err != nil || !proto.Equal(m, before) {
			t.Fatalf("seed %d: error %v, or the model changed", seed, err)
		}
		want := exhaustiveCost(t, m, goal)
		if design.GetUnreachable() != nil {
			if !math.IsInf(want, 1) {
				t.Errorf("seed %d: %v, but %v is enough", seed, design.GetUnreachable(), want)
			}
			continue
		}
		reached++
		near(t, fmt.Sprint("cost ", seed), design.GetCost(), want, 1e-9)
		if design.GetOptimality() == proven {
			proofs++
		}
		if !meetsGoal(t, design.GetModel(), goal) || closed && design.GetOptimality() == proven {
			t.Errorf("seed %d: %v", seed, design)
		}
	}
	if t.Logf("%d fleets, %d within reach, %d proven", tries, reached, proofs); reached < tries/2 || proofs < reached/2 {
		t.Error("too few")
	}
}

func exampleFleet(t *testing.T) *sluicev1.Model {
	t.Helper()
	m, err := model.ReadFile("../examples/sizing-fleet.yaml")
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func TestFleetCeilings(t *testing.T) {
	m := exampleFleet(t)
	size := func(goal *sluicev1.FleetGoal) *sluicev1.FleetCeiling {
		design, err := Fleet(t.Context(), m, goal)
		if err != nil {
			t.Fatal(err)
		}
		return design.GetUnreachable()
	}
	near(t, "least delay", size(&sluicev1.FleetGoal{ResponseTime: 0.05}).GetMinDelay(), (70*0.1+20*0.1/0.9+50*0.1/1.1)/140, 1e-6)
	near(t, "load that fits", size(&sluicev1.FleetGoal{ResponseTime: 1, MaxServers: 2}).GetMaxLoadFactor(), 6.0/14, 1e-4)
	m.Classes[0].Demands = map[string]*sluicev1.Demands{"europe": m.Classes[0].Demands["*"]}
	if got := size(&sluicev1.FleetGoal{ResponseTime: 1, SurviveZone: true}); got.GetLost() != "europe" || !strings.Contains(got.GetReason(), "nowhere to run") {
		t.Error(got)
	}
}

func TestFreeServersAreNotWasted(t *testing.T) {
	m := exampleFleet(t)
	m.Sites[0].Resources[0].UnitCost = proto.Float64(0)
	design, err := Fleet(t.Context(), m, &sluicev1.FleetGoal{ResponseTime: 0.2})
	if err != nil || design.GetCost() != 65 || design.GetServers()[0].GetServers() > 16 {
		t.Error(design.GetServers(), err)
	}
}

func TestShortSearchIsNotCalledProven(t *testing.T) {
	m, goal := exampleFleet(t), &sluicev1.FleetGoal{ResponseTime: 0.15, MaxSolves: 5}
	design, err := Fleet(t.Context(), m, goal)
	if err != nil || design.GetOptimality() == proven || design.GetSolves() > 6 || !meetsGoal(t, design.GetModel(), goal) {
		t.Error(design, err)
	}
	ctx, cancel := context.WithDeadline(t.Context(), time.Time{})
	defer cancel()
	if _, err := Fleet(ctx, m, goal); !errors.Is(err, context.DeadlineExceeded) {
		t.Error(err)
	}
}

func TestTodaysFleetIsACandidateHoweverShortTheSearch(t *testing.T) {
	for _, survive := range []bool{false, true} {
		design, err := Fleet(t.Context(), exampleFleet(t), &sluicev1.FleetGoal{ResponseTime: 0.15, MaxSolves: 1, SurviveSite: survive})
		if err != nil || design.GetCost() != design.GetCurrentCost() {
			t.Errorf("cost %v against %v today, error %v", design.GetCost(), design.GetCurrentCost(), err)
		}
	}
}

func pricedFleet(sites int) *sluicev1.Model {
	m, d := benchfleet.New(sites, 1, 0.6), newDice(1)
	for _, site := range m.Sites {
		site.Resources[0].UnitCost = proto.Float64(d.between(20, 50))
	}
	return m
}

func BenchmarkHundredSites(b *testing.B) {
	m := pricedFleet(100)
	plan, err := model.Solve(b.Context(), m, model.Options{})
	if err != nil {
		b.Fatal(err)
	}
	for _, survive := range []string{"nothing", "zone", "site"} {
		b.Run(survive, func(b *testing.B) {
			goal := &sluicev1.FleetGoal{ResponseTime: 1.1 * plan.GetDelay(), SurviveZone: survive == "zone", SurviveSite: survive == "site"}
			for b.Loop() {
				design, err := Fleet(b.Context(), m, goal)
				if err != nil || design.GetUnreachable() != nil {
					b.Fatal(design, err)
				}
				b.ReportMetric(design.GetCost()/design.GetCurrentCost(), "cost/current")
				b.ReportMetric(float64(design.GetSolves()), "solves")
			}
		})
	}
}
