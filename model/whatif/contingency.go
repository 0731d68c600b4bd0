package whatif

import (
	"cmp"
	"context"
	"math"
	"slices"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// RankLosses takes down each site and each zone in turn, on top of a scenario, starting every solve
// from the plan with nothing lost. At the context's deadline it returns the losses that it has.
func RankLosses(ctx context.Context, fleet Fleet, scenario *sluicev1.Scenario, options Options) (*sluicev1.Contingency, error) {
	s, err := newStudy(ctx, fleet, scenario, options)
	if err != nil {
		return nil, err
	}
	intact, err := s.try(ctx, s.edited, s.baseline)
	if err != nil {
		return nil, err
	}
	losses := s.edited.possibleLosses(intact.rebalanced)
	report := &sluicev1.Contingency{Intact: intact.after, Warnings: s.edited.warnings()}
	report.Unfinished, err = s.repeat(len(losses), func(i int) error {
		d, err := s.newDraft(ctx, &sluicev1.Edit{Change: &sluicev1.Edit_Down{Down: losses[i].GetPlace()}})
		if err != nil {
			return err
		}
		t, err := s.try(ctx, d, intact.rebalanced)
		losses[i].Unbalanced, losses[i].Rebalanced = t.before, t.after
		return err
	})
	if err != nil {
		return nil, err
	}
	report.Losses = losses[:len(losses)-int(report.GetUnfinished())]
	slices.SortStableFunc(report.Losses, func(a, b *sluicev1.Loss) int { return worseFirst(a.GetRebalanced(), b.GetRebalanced()) })
	return report, nil
}

// possibleLosses lists the zones and then the sites that are not down yet, those that carry most first.
func (d *draft) possibleLosses(plan *sluicev1.Plan) []*sluicev1.Loss {
	carried := map[string]float64{}
	for _, site := range plan.GetSites() {
		for _, work := range site.GetWork() {
			carried[site.GetName()] += work.GetRate()
		}
	}
	var zones, sites []*sluicev1.Loss
	for _, site := range d.model.GetSites() {
		if d.down[site.GetName()] {
			continue
		}
		sites = append(sites, &sluicev1.Loss{Place: site.GetName()})
		if zone := site.GetZone(); zone != "" {
			if _, listed := carried[zone]; !listed {
				zones = append(zones, &sluicev1.Loss{Place: zone, IsZone: true})
			}
			carried[zone] += carried[site.GetName()]
		}
	}
	busiestFirst := func(a, b *sluicev1.Loss) int { return cmp.Compare(carried[b.GetPlace()], carried[a.GetPlace()]) }
	slices.SortStableFunc(zones, busiestFirst)
	slices.SortStableFunc(sites, busiestFirst)
	return append(zones, sites...)
}

// worseFirst goes by the response time of movable work and not by delay, which can even
// fall when a site takes its slow background jobs down with it.
func worseFirst(a, b *sluicev1.Outcome) int {
	fits := func(o *sluicev1.Outcome) float64 {
		if o.MaxLoadFactor == nil {
			return math.Inf(1)
		}
		return o.GetMaxLoadFactor()
	}
	return cmp.Or(cmp.Compare(fits(a), fits(b)), cmp.Compare(b.GetResponseTime(), a.GetResponseTime()))
}
