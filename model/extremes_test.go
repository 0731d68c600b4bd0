package model

import (
	"context"
	"errors"
	"fmt"
	"math"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/testkit/extremes"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// checkAnswer accepts a plan whose figures can be, and a refusal that the user can act on.
func checkAnswer(plan *sluicev1.Plan, err error) error {
	if p, bug := errors.AsType[*contain.Panic](err); bug {
		return fmt.Errorf("%w\n%s", p, p.Stack)
	}
	if err != nil && extremes.IsRefusal(err) {
		return nil
	}
	if err != nil {
		return err
	}
	for _, row := range plan.GetRouting() {
		sum := 0.0
		for _, weight := range row.GetWeights() {
			sum += weight
		}
		if !(math.Abs(sum-1) < 1e-9) {
			return fmt.Errorf("a row's weights sum to %v", sum)
		}
	}
	return extremes.CheckFigures(plan, extremes.SignedInPlans...)
}

func checkExtremeModel(ctx context.Context, m *sluicev1.Model) error {

	plan, err := Solve(ctx, m, Options{})
	if err := checkAnswer(plan, err); err != nil {
		return fmt.Errorf("solve: %w", err)
	}
	if err := checkAnswer(Solve(ctx, m, Options{Start: plan})); err != nil {
		return fmt.Errorf("warm solve: %w", err)
	}
	for _, rows := range [][]*sluicev1.Row{nil, plan.GetRouting()} {
		if err := checkAnswer(AnalyzeContext(ctx, m, AnalyzeOptions{Routing: rows})); err != nil && (rows != nil || !errors.Is(err, ErrBadRouting)) {
			return fmt.Errorf("analyze: %w", err)
		}
	}
	return nil
}

func affordable(m *sluicev1.Model) error {
	effort, err := EstimateEffort(context.Background(), m)
	if err != nil {
		// A valid model that cannot be estimated must still be tried.
		return Validate(m)
	}
	return extremes.Affordable(effort.SolveWork, nil)
}

func FuzzExtremeModels(f *testing.F) {
	extremes.Fuzz(f, 150, func(t *testing.T, seed uint64) {
		t.Helper()
		m := extremes.Model(seed, affordable)
		if err := checkExtremeModel(t.Context(), m); err != nil {
			t.Errorf("%v\n%s", err, protojson.MarshalOptions{UseProtoNames: true}.Format(m))
		}
	})
}

// Each of these once gave a panic, an internal error or a figure that cannot be.
func TestExtremesThatOnceFailed(t *testing.T) {
	for name, c := range map[string]struct{ site, class string }{
		"the least demand in a pool": {
			"resources: [{name: cpu, servers: 2}], pools: [{name: p, size: 4, holds: [cpu]}]", "arrivals: {a: 1}, demands: {a: {cpu: 5e-324}}"},
		"smooth arrivals at a batching resource": {
			"resources: [{name: cpu, throughput_curve: [0.1, 1.6]}]", "arrivals: {a: 10}, arrival_scv: 0, demands: {a: {cpu: 0.1}}"},
		"the same at its steepest": {
			"resources: [{name: cpu, throughput_curve: [1e-6, 0.86]}]", "arrivals: {a: 0.65}, arrival_scv: 0, demands: {a: {cpu: 0.0164}}"},
		"Marie's method out of range": {
			"resources: [{name: cpu, kind: fcfs, scv: 0.5}], background: [{name: b, population: 5, demands: {cpu: 1e11}}]", "arrivals: {a: 1}, demands: {a: {cpu: 0.1}}"},
		"a pool that is held for no time": {
			"resources: [{name: cpu, servers: 8}, {name: disk}], pools: [{name: p, size: 2, holds: [disk]}], background: [{name: b, rate: 0.2506, demands: {cpu: 0.137}}]",
			"population: {a: 5}, think_time: 1.3963, demands: {a: {cpu: 0.0401, disk: 1e-30}}"},
	} {
		if err := checkExtremeModel(t.Context(), mustRead(t, "{sites: [{name: a, "+c.site+"}], classes: [{name: c, "+c.class+"}]}")); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestASiteThatHigherWorkFillsTakesOnlyATrace(t *testing.T) {
	m := mustRead(t, `
sites:
  - {name: a, resources: [{name: disk, kind: fcfs, servers: 2, per_class_service: true}], background: [{name: b, rate: 0.3792, demands: {disk: 0.095}}]}
  - {name: b, resources: [{name: disk}], background: [{name: b, population: 1, priority: high, demands: {disk: 0.0052}}]}
classes: [{name: c, arrivals: {a: 0.5044}, demands: {"*": {disk: 1e12}}}]`)
	if err := checkExtremeModel(t.Context(), m); err != nil {
		t.Error(err)
	}
}

// No job can take less than its demand over its share of the rate, which is at best 1.6 between two.
func TestSmoothArrivalsCannotBeatTheBestBatch(t *testing.T) {
	for _, rate := range []float64{0.1, 1, 5, 10, 15} {
		plan := solved(t, mustRead(t, fmt.Sprintf(`
sites: [{name: a, resources: [{name: cpu, throughput_curve: [0.1, 1.6]}]}]
classes: [{name: c, arrivals: {a: %v}, arrival_scv: 0, demands: {a: {cpu: 0.1}}}]`, rate)))
		if least := 0.1 / (1.6 / 2); !(plan.GetDelay() >= least) {
			t.Errorf("at %v a second the delay is %v, below %v", rate, plan.GetDelay(), least)
		}
	}
}
