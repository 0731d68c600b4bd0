package whatif

import (
	"context"
	"errors"
	"math"

	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Compare answers one scenario. Overload is an answer and not an error: it comes with the
// servers that would cure it, if any would and the context's deadline leaves time to find them.
func Compare(ctx context.Context, fleet Fleet, scenario *sluicev1.Scenario, options Options) (*sluicev1.Comparison, error) {
	s, err := newStudy(ctx, fleet, scenario, options)
	if err != nil {
		return nil, err
	}
	t, err := s.try(ctx, s.edited, s.baseline)
	if err != nil {
		return nil, err
	}
	c := &sluicev1.Comparison{
		Baseline: s.baseline, Unbalanced: t.unbalanced, Rebalanced: t.rebalanced,
		BaselineOutcome: s.baselineOutcome, UnbalancedOutcome: t.before, RebalancedOutcome: t.after,
		Warnings: s.edited.warnings(),
	}
	if err := s.addBaselineGap(ctx); err != nil {
		return nil, err
	}
	if t.shaped {
		message := "the rebalanced plan keeps the pins, and holds back the sites that are failing, silent or doubted"
		if t.rebalanced.MaxLoadFactor != nil {
			message += "; the load would fit without that"
		}
		c.Warnings = append(c.Warnings, &sluicev1.Warning{Code: "rebalanced_constrained", Message: message})
	}
	if t.rebalanced.MaxLoadFactor == nil || t.shaped {
		return c, nil
	}
	if len(s.edited.stranded) > 0 {
		rest, err := s.try(ctx, &draft{model: s.edited.model}, s.baseline)
		if err != nil {
			return nil, err
		}
		c.Unbalanced, c.Rebalanced, c.WithoutStranded = rest.unbalanced, rest.rebalanced, rest.after
		// As on any overload, the figures are those of the work that fits.
		for _, plan := range []*sluicev1.Plan{c.Unbalanced, c.Rebalanced} {
			plan.MaxLoadFactor, plan.Bottlenecks = new(0.0), s.edited.missed
		}
		return c, nil
	}
	c.Remedy, err = s.findRemedy(ctx, t.rebalanced)
	if errors.Is(err, context.DeadlineExceeded) {
		c.Warnings = append(c.Warnings, &sluicev1.Warning{Code: "remedy_unfinished", Message: "the deadline left no time to find which servers to add"})
		return c, nil
	}
	return c, err
}

// addBaselineGap measures the gap of a published table, by a search that is content where it starts.
func (s *study) addBaselineGap(ctx context.Context) error {
	if s.baseline.Gap != nil || s.baseline.MaxLoadFactor != nil || s.baselineOutcome.GetUnroutedRate() > 0 {
		return nil
	}
	plan, err := s.solve(ctx, s.fleet.Model, model.Options{Gap: math.MaxFloat32, Start: s.baseline})
	if err != nil {
		return err
	}
	if _, share := s.today.moved(s.fleet.Model, plan); share < 1e-9 {
		s.baseline.Gap = plan.Gap
	}
	return nil
}
