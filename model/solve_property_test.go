package model

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protopath"
	"google.golang.org/protobuf/reflect/protorange"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// loadCeiling returns the factor on the arrivals that fills the fleet, or 0 if none does or nothing fits.
func loadCeiling(tb testing.TB, m *sluicev1.Model) float64 {
	tb.Helper()
	return 1e7 * solved(tb, scaleArrivals(m, 1e7)).GetMaxLoadFactor()
}

// checkPlan holds a converged plan to what every plan must satisfy.
func checkPlan(t *testing.T, m *sluicev1.Model, plan *sluicev1.Plan) {
	t.Helper()
	if plan.StopReason != sluicev1.StopReason_STOP_REASON_CONVERGED || plan.GetGap() > 1e-6 || len(plan.Bottlenecks) > 0 {
		t.Fatalf("%v at gap %v with bottlenecks %v", plan.StopReason, plan.GetGap(), plan.Bottlenecks)
	}
	checkNumbers(t, plan)
	for _, row := range plan.Routing {
		sum := 0.0
		for _, weight := range row.Weights {
			sum += weight
		}
		wantNear(t, "sum of weights", sum, 1, 1e-9)
	}
	again, err := Evaluate(m, plan.Routing)
	if err != nil {
		t.Fatal(err)
	}
	wantNear(t, "delay of the rows", again.Delay, plan.Delay, 1e-8*plan.Delay)
}

func checkNumbers(t *testing.T, plan *sluicev1.Plan) {
	t.Helper()
	err := protorange.Range(plan.ProtoReflect(), func(at protopath.Values) error {
		last := at.Index(-1)
		x, isNumber := last.Value.Interface().(float64)
		// Open work can relieve another queue by slowing closed jobs.
		if field := last.Step.FieldDescriptor(); field != nil && field.Name() == "marginal_delay" {
			x = math.Abs(x)
		}
		if isNumber && !(x >= 0 && x <= math.MaxFloat64) {
			return fmt.Errorf("%v", at)
		}
		return nil
	})
	if err != nil {
		t.Error(err)
	}
}

// gapByEnumeration recomputes the gap from the rows and from finite differences of Evaluate,
// with no use of the flow graph. It needs classes without tasks.
func gapByEnumeration(t *testing.T, m *sluicev1.Model, plan *sluicev1.Plan) float64 {
	t.Helper()
	const step = 1e-7
	gap := 0.0
	for i, row := range plan.Routing {
		steepest := 0.0
		for _, site := range m.Sites {
			rows := slices.Clone(plan.Routing)
			rows[i] = proto.CloneOf(row)
			rows[i].Weights[site.Name] += step
			if moved, err := Evaluate(m, rows); err == nil {
				steepest = max(steepest, (plan.Objective-moved.Objective)/step)
			}
		}
		gap += steepest / plan.Objective
	}
	return gap
}

func TestRandomModelsSolveAtEveryLoad(t *testing.T) {
	for seed := range 160 {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			m, ceiling := loadableModel(t, seed, func(seed int) *sluicev1.Model {
				d := newDice(seed)
				d.spread, d.limits = []float64{30, 1e5}[seed%2], seed%4 < 2
				m := d.model()
				checkNumbers(t, solved(t, m))
				return m
			})
			for _, fill := range []float64{0.01, 0.6, 0.995} {
				loaded := scaleArrivals(m, fill*ceiling)
				checkPlan(t, loaded, solved(t, loaded))
			}
			over := solved(t, scaleArrivals(m, 1.2*ceiling))
			wantNear(t, "largest load factor", over.GetMaxLoadFactor(), 1/1.2, 1e-3/1.2)
			if checkNumbers(t, over); len(over.Bottlenecks) == 0 || len(over.Routing) == 0 {
				t.Errorf("overload with bottlenecks %v and %d rows", over.Bottlenecks, len(over.Routing))
			}
		})
	}
}

func TestModelsAtTheLimitsOfMagnitudeGiveNumbers(t *testing.T) {
	for seed := range 150 {
		d := newDice(seed)
		d.spread, d.limits = 1e12, seed%2 == 0
		m := d.model()
		if seed%5 == 0 {
			m.Objective = &sluicev1.Objective{OpenWeight: proto.Float64(0)}
		}
		checkNumbers(t, solved(t, scaleArrivals(m, d.between(1e-3, 1e12))))
	}
}

func TestNoSmallMoveImprovesAPlan(t *testing.T) {
	for seed := range 60 {
		m, ceiling := loadableModel(t, seed, func(seed int) *sluicev1.Model {
			m := newDice(seed).model()
			m.Classes = slices.DeleteFunc(m.Classes, func(c *sluicev1.Class) bool { return len(c.Tasks) > 0 })
			return m
		})
		m = scaleArrivals(m, 0.7*ceiling)
		wantNear(t, fmt.Sprint("gap of seed ", seed), gapByEnumeration(t, m, solved(t, m)), 0, 2e-6)
	}
}

// writeOut replaces each replicated site with its copies.
func writeOut(m *sluicev1.Model) *sluicev1.Model {
	out, copies := proto.CloneOf(m), map[string][]string{}
	out.Sites, out.Routes = nil, nil
	for _, site := range m.Sites {
		for i := range fleet.Replicas(site) {
			one := proto.CloneOf(site)
			one.Name, one.Replicas = fmt.Sprint(site.Name, ".", i), nil
			out.Sites, copies[site.Name] = append(out.Sites, one), append(copies[site.Name], one.Name)
		}
	}
	for _, place := range []string{"*", "z0", "z1"} {
		copies[place] = []string{place}
	}
	for _, route := range m.Routes {
		for _, from := range copies[route.From] {
			for _, to := range copies[route.To] {
				out.Routes = append(out.Routes, &sluicev1.Route{From: from, To: to, Latency: route.Latency, Demands: route.Demands, Cost: route.Cost})
			}
		}
	}
	for _, c := range out.Classes {
		c.Arrivals = spreadKeys(c.Arrivals, copies, func(rate float64, n int) float64 { return rate / float64(n) })
		same := func(d *sluicev1.Demands, _ int) *sluicev1.Demands { return d }
		c.Demands = spreadKeys(c.Demands, copies, same)
		for _, task := range c.Tasks {
			task.Demands = spreadKeys(task.Demands, copies, same)
		}
	}
	return out
}

func spreadKeys[V float64 | *sluicev1.Demands](values map[string]V, copies map[string][]string, part func(V, int) V) map[string]V {
	spread := map[string]V{}
	for key, value := range values {
		for _, name := range copies[key] {
			spread[name] = part(value, len(copies[key]))
		}
	}
	return spread
}

func TestReplicasEqualTheWrittenOutModel(t *testing.T) {
	for seed := range 80 {
		m, ceiling := loadableModel(t, seed, func(seed int) *sluicev1.Model {
			d := newDice(seed)
			d.closed = seed%2 == 0
			return d.model()
		})
		m = scaleArrivals(m, 0.7*ceiling)
		grouped, written := solved(t, m), solved(t, writeOut(m))
		wantNear(t, fmt.Sprint("objective of seed ", seed), grouped.Objective, written.Objective, 2e-6*written.Objective)
	}
}
