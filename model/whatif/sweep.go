package whatif

import (
	"context"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Sweep answers a scenario at each value of a parameter, starting each solve from the one before.
// At the context's deadline it returns the points that it has.
func Sweep(ctx context.Context, fleet Fleet, request *sluicev1.SweepRequest, options Options) (*sluicev1.Sweep, error) {
	s, err := newStudy(ctx, fleet, request.GetScenario(), options)
	if err != nil {
		return nil, err
	}
	values, err := s.edited.sweepValues(request)
	if err != nil {
		return nil, badScenario(err)
	}
	watched := map[string]bool{}
	if place := request.GetShareAt(); place != "" {
		if err := s.edited.mark(place, watched); err != nil {
			return nil, badScenario(err)
		}
	}
	sweep, start := &sluicev1.Sweep{Warnings: s.edited.warnings()}, s.baseline
	sweep.Unfinished, err = s.repeat(len(values), func(i int) error {
		setting := &sluicev1.Setting{Parameter: request.GetParameter(), Value: values[i]}
		d, err := s.newDraft(ctx, &sluicev1.Edit{Change: &sluicev1.Edit_Set{Set: setting}})
		if err != nil {
			return err
		}
		t, err := s.try(ctx, d, start)
		if err != nil {
			return err
		}
		point := &sluicev1.SweepPoint{Value: values[i], Unbalanced: t.before, Rebalanced: t.after}
		if start = t.rebalanced; start.MaxLoadFactor == nil {
			point.LocalDelay, point.Shares = start.LocalDelay, sharesAt(start, watched)
		}
		sweep.Points = append(sweep.Points, point)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return sweep, nil
}

// sharesAt returns the share of each class's tasks that the given sites run.
func sharesAt(plan *sluicev1.Plan, sites map[string]bool) map[string]float64 {
	if len(sites) == 0 {
		return nil
	}
	there, all := map[string]float64{}, map[string]float64{}
	for _, site := range plan.GetSites() {
		for _, work := range site.GetWork() {
			all[work.GetClass()] += work.GetRate()
			if sites[site.GetName()] {
				there[work.GetClass()] += work.GetRate()
			}
		}
	}
	shares := map[string]float64{}
	for class, rate := range all {
		if rate > 0 {
			shares[class] = there[class] / rate
		}
	}
	return shares
}
