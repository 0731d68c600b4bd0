package sizing

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/internal/testkit/extremes"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func extremeProblem(t *testing.T, seed uint64) *sluicev1.SizingProblem {
	t.Helper()
	random := rand.New(rand.NewPCG(seed, 1))
	text := fmt.Sprintf("population: %d\nservers:\n", 1+random.IntN(6))
	for i := range 1 + random.IntN(3) {
		more := []string{"", "mtbf: 10, mttr: 2", "max_rate: 5", "min_rate: 0.5", "cost_exponent: 2", "mtbf: 100, mttr: 1, min_rate: 0.1, max_rate: 9"}[random.IntN(6)]
		text += fmt.Sprintf("- {name: s%d, visits: %d, unit_cost: %d, %s}\n", i, 1+random.IntN(3), 1+random.IntN(9), more)
	}
	text += []string{"min_cost: {throughput: 0.5}", "max_throughput: {budget: 100}", "min_response: {server: s0, throughput: 0.5, budget: 100}"}[random.IntN(3)]
	problem := new(sluicev1.SizingProblem)
	if err := schemafile.Decode("test", []byte(text), problem, checkOf(problem)); err != nil {
		t.Fatal(err)
	}
	extremes.Push(random, problem, func() error {
		if problem.GetPopulation() > 10 {
			return errors.New("too slow for a test")
		}
		return schemafile.Check(checkOf(problem))
	})
	return problem
}

func FuzzExtremeRates(f *testing.F) {
	extremes.Fuzz(f, 90, func(t *testing.T, seed uint64) {
		t.Helper()
		problem := extremeProblem(t, seed)
		for _, method := range []sluicev1.SizingMethod{sluicev1.SizingMethod_SIZING_METHOD_CHECKED, sluicev1.SizingMethod_SIZING_METHOD_AKYILDIZ_LIU} {
			design, err := Rates(t.Context(), problem, RatesOptions{Method: method})
			if err == nil {
				// A shadow price has a sign.
				err = extremes.CheckFigures(design, "shadow_prices")
			}
			if err != nil {
				t.Errorf("%v: %v\n%v", method, err, problem)
			}
		}
	})
}

func FuzzExtremeFleets(f *testing.F) {
	extremes.Fuzz(f, 20, func(t *testing.T, seed uint64) {
		t.Helper()
		m := extremes.Model(seed, func(m *sluicev1.Model) error {
			effort, err := model.EstimateEffort(t.Context(), m)
			return extremes.Affordable(10*effort.SolveWork, err)
		})
		goal := &sluicev1.FleetGoal{ResponseTime: []float64{0.3, 1, 1e-12, 1e11}[seed%4], SurviveSite: seed%5 == 0, MaxSolves: 10}
		design, err := Fleet(t.Context(), m, goal)
		if err == nil {
			err = extremes.CheckFigures(design)
		}
		if err != nil && !errors.Is(err, ErrInvalid) && !extremes.IsRefusal(err) {
			t.Errorf("%v: %v\n%v", goal, err, m)
		}
	})
}

func TestAServerThatIsHardlyVisitedHasAResponseTime(t *testing.T) {
	problem := new(sluicev1.SizingProblem)
	if err := schemafile.Decode("test", []byte(`
population: 5
servers: [{name: a, visits: 1e-12, unit_cost: 6, mtbf: 10, mttr: 1e-30}, {name: b, visits: 1, unit_cost: 1e-12, mtbf: 10, mttr: 1e12}]
min_response: {server: a, throughput: 1e-9, budget: 100}`), problem, nil); err != nil {
		t.Fatal(err)
	}
	design, err := Rates(t.Context(), problem, RatesOptions{})
	if err != nil || extremes.CheckFigures(design, "shadow_prices") != nil {
		t.Error(design, err)
	}
}
