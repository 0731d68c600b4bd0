package control

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Budgets for the queues in a solve from a cold start, in the operations of [model.Effort]. The estimates for
// most approximate methods run high, and later rounds start from the last plan. A site is set aside only well beyond where it would be
// simplified: its share of the load may overwhelm the others, which is worse than a late round.
const (
	siteBudget, fleetBudget = 5e9, 3e10
	setAsideFactor          = 4
	// trifle is a site's work that is never worth saving.
	trifle = 1e6
)

// fidelity is how much of a site's description a round solves. Each costs less than the one before.
type fidelity int

const (
	inFull fidelity = iota
	approximately
	simply  // as plain servers with one closed chain
	crudely // with an open stream for that chain
	notAtAll
)

// economy is how a site is kept from slowing the round, and why.
type economy struct {
	fidelity
	why string
}

func (f fidelity) of(site *sluicev1.Site) *sluicev1.Site {
	switch {
	case f == approximately && !site.GetApproximate():
		site = shallow(site)
		site.Approximate = true
	case f == simply:
		site = simplified(site)
	case f == crudely:
		site = opened(simplified(site))
	}
	return site
}

// canSimplify is false of a layered site, which has no resources to fall back on.
func canSimplify(site *sluicev1.Site) bool { return site.GetLayered() == nil && isIntricate(site) }

// economize replaces the sites that are not solved in full.
func (v *view) economize() {
	if len(v.economies) == 0 {
		return
	}
	v.sites = slices.Clone(v.sites)
	for i, facts := range v.sites {
		name := facts.site.GetName()
		e := v.economies[name]
		if e.fidelity == inFull || e.fidelity == notAtAll || !canSimplify(facts.site) {
			continue
		}
		v.sites[i] = new(*facts)
		if v.sites[i].site = e.of(facts.site); e.fidelity >= simply {
			v.warn(warnSiteSimplified, name, "", "site %q is routed by a simpler model of it, as plain servers and simple background work: %s", name, e.why)
		}
	}
}

// with returns the view with further economies, or nil if it has them all.
func (v *view) with(economies map[string]economy) *view {
	inputs, changed := v.viewInputs, false
	inputs.economies = map[string]economy{}
	maps.Copy(inputs.economies, v.economies)
	for site, e := range economies {
		if e.fidelity > inputs.economies[site].fidelity {
			inputs.economies[site], changed = e, true
		}
	}
	if !changed {
		return nil
	}
	return newView(inputs)
}

// affordable returns the view with whatever economies bring its estimated work within the budgets.
func (v *view) affordable(ctx context.Context) (*view, error) {
	if !slices.ContainsFunc(v.model.GetSites(), isIntricate) {
		return v, nil
	}
	m, economies := shallow(v.model), map[string]economy{}
	m.Sites = slices.Clone(m.GetSites())
	var effort model.Effort
	for stale, next := true, approximately; next <= notAtAll; next++ {
		if stale {
			var err error
			if effort, err = model.EstimateEffort(ctx, m); err != nil {
				return nil, err
			}
		}
		scale := 1.0
		if next == notAtAll {
			scale = setAsideFactor
		}
		stale = false
		for _, i := range dearest(effort.Sites, scale*siteBudget, scale*fleetBudget) {
			site := m.GetSites()[i]
			if next == notAtAll && isIntricate(site) || next < notAtAll && canSimplify(site) {
				why := fmt.Sprintf("solving it would take about %.0g operations, which is too many for a round", effort.Sites[i].SolveWork)
				economies[site.GetName()], m.Sites[i], stale = economy{next, why}, next.of(site), true
			}
		}
	}
	cheaper := cmp.Or(v.with(economies), v)
	if len(cheaper.model.GetClasses()) < len(v.model.GetClasses()) {
		// An estimate is not enough to leave a class with nowhere to run. A trial is.
		maps.DeleteFunc(economies, func(_ string, e economy) bool { return e.fidelity == notAtAll })
		cheaper = cmp.Or(v.with(economies), v)
	}
	return cheaper, nil
}

// dearest lists the sites that are over their own budget, and as many more as keep the rest from fitting the fleet's.
func dearest(sites []model.Effort, each, all float64) (indices []int) {
	order := make([]int, len(sites))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(sites[a].SolveWork, sites[b].SolveWork) })
	total := 0.0
	for _, i := range order {
		work := sites[i].SolveWork
		if total += work; work > each || total > all && work > trifle {
			indices = append(indices, i)
		}
	}
	return indices
}
