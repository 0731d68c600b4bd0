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
		m := extremes.Model(seed, affordable)
		if err := checkExtremeModel(t.Context(), m); err != nil {
			t.Errorf("%v\n%s", err, protojson.MarshalOptions{UseProtoNames: true}.Format(m))
		}
	})
}
