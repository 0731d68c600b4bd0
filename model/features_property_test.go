package model

import (
	"flag"
	"fmt"
	"math"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

var seedsFlag = flag.Int("feature-seeds", 3, "random models to try for each feature")

func featureSeeds() int { return *seedsFlag }

// features each take one site or class of a random model beyond product form.
var features = []struct {
	name string
	add  func(d *dice, m *sluicev1.Model, site *sluicev1.Site)
}{
	{"scv", func(d *dice, _ *sluicev1.Model, site *sluicev1.Site) { site.Resources[1].Scv = new(pick(d, 0, 0.5, 4)) }},
	{"per class", func(_ *dice, _ *sluicev1.Model, site *sluicev1.Site) { site.Resources[1].PerClassService = true }},
	{"failures", func(d *dice, m *sluicev1.Model, site *sluicev1.Site) {
		r := []*sluicev1.Resource{site.Resources[0], site.Resources[1], m.Links[0]}[d.IntN(3)]
		r.Mttr, r.Recovery = new(d.between(0.01, 1e3)), sluicev1.Recovery(d.IntN(3))
		r.Mtbf = new(r.GetMttr() * d.between(2, 1e3))
	}},
	{"bursts", func(d *dice, m *sluicev1.Model, _ *sluicev1.Site) { m.Classes[0].ArrivalScv = new(pick(d, 0.2, 5)) }},
	{"curve", func(d *dice, _ *sluicev1.Model, site *sluicev1.Site) {
		site.Resources[0].Servers, site.Resources[0].ThroughputCurve = nil, []float64{1, 1.8, 2.4, pick(d, 2.2, 2.8)}
	}},
	{"priority", func(d *dice, _ *sluicev1.Model, site *sluicev1.Site) {
		site.Background = append(site.Background, &sluicev1.Background{
			Name: "ranked", Population: new(1 + d.Uint32N(3)), ThinkTime: 5, Demands: d.demands("cpu", "disk"), Priority: sluicev1.Priority(2 + d.IntN(2)),
		})
	}},
	{"pools", func(d *dice, _ *sluicev1.Model, site *sluicev1.Site) {
		site.Pools = []*sluicev1.Pool{{Name: "workers", Size: pick[uint32](d, 1, 3, 20), Holds: []string{"cpu", "wait"}}}
		if d.oneIn(2) {
			site.Pools[0].Holds = append(site.Pools[0].Holds, "handles")
			site.Pools = append(site.Pools, &sluicev1.Pool{Name: "handles", Size: 2, Holds: []string{"disk"}})
		}
		if d.oneIn(3) {
			site.Pools[0].RetryTime = new(d.amount())
		}
	}},
	{"closed pools", func(d *dice, _ *sluicev1.Model, site *sluicev1.Site) {
		site.Background = []*sluicev1.Background{{Name: "pooled", Population: new(uint32(6)), ThinkTime: d.amount(), Demands: d.demands("cpu", "disk")}}
		site.Pools = []*sluicev1.Pool{{Name: "slots", Size: 2, Holds: []string{"cpu", "disk"}, Background: []string{"pooled"}}}
	}},
	{"channel", func(_ *dice, m *sluicev1.Model, _ *sluicev1.Site) {
		m.Links[0] = &sluicev1.Resource{Name: "wan", Kind: sluicev1.ResourceKind_RESOURCE_KIND_CSMA_CD, PropagationDelay: new(1e-3)}
		m.Routes = append(m.Routes, &sluicev1.Route{From: "*", To: "*", Demands: map[string]float64{"wan": 0.02}})
	}},
	{"linearizer", func(_ *dice, m *sluicev1.Model, _ *sluicev1.Site) { m.Method = sluicev1.Method_METHOD_LINEARIZER }},
}

// featuredModel has one given feature, and every other time a second.
func featuredModel(seed, feature int) *sluicev1.Model {
	for d := newDice(seed); ; {
		d.closed = d.oneIn(3)
		m := d.model()
		features[feature].add(d, m, m.Sites[0])
		if seed%2 == 1 {
			features[d.IntN(len(features))].add(d, m, m.Sites[d.IntN(2)])
		}
		if _, err := newFleet(nil, m, m.GetMethod()); err == nil {
			return m
		}
	}
}

// loadableModel draws from a seed until a model has arrivals and room for some, and returns the factor on them that fills it.
func loadableModel(t *testing.T, seed int, draw func(seed int) *sluicev1.Model) (*sluicev1.Model, float64) {
	t.Helper()
	const draws, apart = 10, 1_000_000
	for i := range draws {
		m := draw(seed + i*apart)
		if ceiling := loadCeiling(t, m); ceiling > 0 {
			return m, ceiling
		}
	}
	t.Fatalf("none of %d models from seed %d has room for any load", draws, seed)
	return nil, 0
}

func eachFeaturedModel(t *testing.T, check func(t *testing.T, m *sluicev1.Model, ceiling float64)) {
	t.Helper()
	for i, feature := range features {
		for seed := range featureSeeds() {
			t.Run(fmt.Sprint(feature.name, " ", seed), func(t *testing.T) {
				m, ceiling := loadableModel(t, 100*i+seed, func(seed int) *sluicev1.Model { return featuredModel(seed, i) })
				check(t, m, ceiling)
			})
		}
	}
}

func TestModelsBeyondProductFormSolveAtEveryLoad(t *testing.T) {
	eachFeaturedModel(t, func(t *testing.T, m *sluicev1.Model, ceiling float64) {
		t.Helper()
		for _, fill := range []float64{0.05, 0.6, 0.95} {
			loaded := scaleArrivals(m, fill*ceiling)
			checkPlan(t, loaded, solved(t, loaded))
		}
	})
}

// A job's marginal delay is the slope of the objective's numerator as such jobs come to the site.
func TestMarginalDelaysMatchFiniteDifferences(t *testing.T) {
	eachFeaturedModel(t, func(t *testing.T, m *sluicev1.Model, ceiling float64) {
		t.Helper()
		m = scaleArrivals(m, 0.5*ceiling)
		f, err := newFleet(nil, m, m.GetMethod())
		if err != nil {
			t.Fatal(err)
		}
		traffic, err := f.newTraffic(f.routerOfRows(solved(t, m).Routing), 1, false)
		if err != nil {
			t.Fatal(err)
		}
		s := &f.sites[0]
		for _, c := range f.classes {
			if h, runsHere := c.tasks[0].hostIndex(0); runsHere {
				uses := make([]float64, f.resources)
				addUses(uses, c.tasks[0].hosts[h].uses, 1)
				checkDerivatives(t, s, s.own(traffic.load), s.own(uses))
			}
		}
	})
}

func checkDerivatives(t *testing.T, s *station, load, direction []float64) {
	t.Helper()
	n, step := len(load), math.Inf(1)
	for j := range s.resources {
		step = min(step, 1e-3*min(1, s.bounds[j].Capacity-load[j])/direction[j])
	}
	// along returns the cost and its derivatives in the direction, some steps on.
	along := func(steps float64) (cost, slope, bend float64) {
		at, gradient, hessian := make([]float64, n), make([]float64, n), make([]float64, n*n)
		for i := range at {
			at[i] = load[i] + steps*step*direction[i]
		}
		cost, err := s.queueing.cost(at, s.weights, gradient, hessian)
		if err != nil {
			t.Fatal(err)
		}
		for i, d := range direction {
			slope += d * gradient[i]
			for j, e := range direction {
				bend += d * e * hessian[i*n+j]
			}
		}
		return cost, slope, bend
	}
	costBefore, slopeBefore, _ := along(0)
	_, slope, bend := along(1)
	costAfter, slopeAfter, _ := along(2)
	wantClose(t, "the slope", slope, (costAfter-costBefore)/(2*step), 1e-4)
	wantNear(t, "the bend", bend, (slopeAfter-slopeBefore)/(2*step), 0.02*math.Abs(bend)+1e-5*math.Abs(slope)/step)
}

// A class with no arrivals still has a price, also where it alone would use a resource in a pool.
func TestAnIdleClassInAPoolHasAFairPrice(t *testing.T) {
	m := parsed(t, `
sites:
  - {name: a, resources: [{name: cpu, servers: 4}, {name: disk}], pools: [{name: p, size: 3, holds: [cpu, disk]}]}
  - {name: b, resources: [{name: cpu}]}
classes:
  - {name: c, arrivals: {a: 2}, demands: {"*": {cpu: 1}}}
  - {name: idle, arrivals: {a: 0}, demands: {a: {disk: 1}}}`)
	plan := solved(t, m)
	checkPlan(t, m, plan)
	if work := plan.Sites[0].Work; !(work[1].MarginalDelay > 1 && work[1].MarginalDelay < 2*work[0].MarginalDelay) {
		t.Errorf("the prices are %v", work)
	}
}

func TestManyLargeChainsAreApproximated(t *testing.T) {
	m := parsed(t, `
sites: [{name: a, resources: [{name: cpu, servers: 16}, {name: disk}]}, {name: b, resources: [{name: cpu, servers: 4}, {name: disk}]}]
classes: [{name: c, arrivals: {a: 20}, demands: {"*": {cpu: 0.1, disk: 0.01}}}]`)
	for k := range 12 {
		m.Sites[0].Background = append(m.Sites[0].Background, &sluicev1.Background{
			Name: fmt.Sprint(k), Population: proto.Uint32(100), ThinkTime: 10 + float64(k), Demands: map[string]float64{"cpu": 0.1, "disk": 0.002 * float64(k)},
		})
	}
	plan := solved(t, m)
	if checkPlan(t, m, plan); plan.Exact || !plan.Converged || plan.Sites[0].Method == "mva" || plan.Sites[1].Method != "mva" {
		t.Errorf("got method %q, exact %v, converged %v", plan.Method, plan.Exact, plan.Converged)
	}
	if _, err := Solve(t.Context(), m, Options{Method: sluicev1.Method_METHOD_MVA}); err == nil {
		t.Error("the exact method was not refused")
	}
}

func TestEveryMethodCanBeChosen(t *testing.T) {
	m := referenceCase(t, "two-minima")
	exact := solved(t, m)
	for name, tolerance := range map[string]float64{"auto": 0, "exact": 0, "linearizer": 0.02, "clustering": 0.05, "schweitzer": 0.15} {
		method, err := ParseMethod(name)
		if err != nil {
			t.Fatal(err)
		}
		plan, err := Solve(t.Context(), m, Options{Method: method})
		if err != nil {
			t.Fatal(err)
		}
		wantClose(t, "the delay by "+name, plan.Delay, exact.Delay, tolerance)
		if plan.Exact != (tolerance == 0) || !plan.Exact && !strings.Contains(plan.Method, name) {
			t.Errorf("%s gave method %q, exact %v", name, plan.Method, plan.Exact)
		}
	}
	if _, err := ParseMethod("unspecified"); err == nil {
		t.Error("a method that is none was accepted")
	}
}

func TestTheExactCostAllocatesNothing(t *testing.T) {
	if raceBuild() {
		t.Skip("the race detector empties pools at random")
	}
	f, err := newFleet(nil, referenceCase(t, "two-minima"), 0)
	if err != nil {
		t.Fatal(err)
	}
	s := &f.sites[0]
	gradient, hessian := make([]float64, len(s.base)), make([]float64, len(s.base)*len(s.base))
	if allocations := testing.AllocsPerRun(100, func() { s.Evaluate(s.base, gradient, hessian) }); allocations > 0 {
		t.Errorf("a cost takes %v allocations", allocations)
	}
}

func raceBuild() bool {
	info, _ := debug.ReadBuildInfo()
	return info != nil && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
