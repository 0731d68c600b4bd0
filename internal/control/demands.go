package control

import (
	"cmp"
	"maps"

	"google.golang.org/protobuf/proto"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// maxRelativeError is the largest standard error, over its estimate, at which that is believed.
const maxRelativeError = 0.5

// demands returns what the work needs at each site that can run it, as far as beliefs bear that out.
func (v *view) demands(key workKey, declared map[string]*sluicev1.Demands) map[string]*sluicev1.Demands {
	prior := v.prior(key)
	bySite := map[string]*sluicev1.Demands{}
	for _, facts := range v.sites {
		site, name := facts.site, facts.site.GetName()
		inModel, work := declaredAt(declared, site), facts.work[key]
		learnt := facts.learnt[key]
		if work.refuses {
			v.refused[placement{key, name}] = true
		}
		if v.useless[name] || work.refuses || !work.serves && inModel == nil && learnt == nil {
			continue
		}
		status := proto.CloneOf(learnt)
		if learnt == nil {
			status = estimate(site, inModel.GetSeconds(), work, prior)
		}
		// A model may declare work that costs a site nothing.
		if len(status.GetDemands()) == 0 && inModel == nil {
			v.warn(warnDemandsUnknown, name, key.class, "site %q gets none of %s: no demands are declared, and fewer than %d jobs have been measured",
				name, key, minJobs)
			continue
		}
		status.Class, status.Task = key.class, key.task
		if !work.outcomes.closedAt.IsZero() {
			status.ErrorShare = new(work.outcomes.latest)
		}
		bySite[name] = scaled(status.GetDemands(), v.timedFactor(facts, key, status))
		v.work[name] = append(v.work[name], status)
	}
	return bySite
}

// declaredAt is nil if the model does not let the work run at the site.
func declaredAt(declared map[string]*sluicev1.Demands, site *sluicev1.Site) *sluicev1.Demands {
	inModel := cmp.Or(declared[site.GetName()], declared[site.GetZone()], declared[anywhere])
	if _, lacks := lacking(site.GetResources(), inModel.GetSeconds()); lacks {
		return nil
	}
	return inModel
}

func scaled(seconds map[string]float64, factor float64) *sluicev1.Demands {
	if factor != 1 {
		seconds = maps.Clone(seconds)
		for resource := range seconds {
			seconds[resource] = min(seconds[resource]*factor, maxMagnitude)
		}
	}
	return &sluicev1.Demands{Seconds: seconds}
}

// observed returns the demands that the site has measured, or else reliably estimated, and the
// standard errors of the estimates among them.
func (w *workState) observed() (seconds, standardErrors map[string]float64) {
	seconds, standardErrors = map[string]float64{}, map[string]float64{}
	for resource, e := range w.estimates {
		if e.GetSeparable() && e.GetSeconds() > 0 && e.GetStandardError() <= maxRelativeError*e.GetSeconds() {
			seconds[resource], standardErrors[resource] = e.GetSeconds(), e.GetStandardError()
		}
	}
	if w.measured.weight >= minJobs {
		for _, total := range w.measured.byResource {
			seconds[total.resource] = total.seconds / w.measured.weight
			delete(standardErrors, total.resource)
		}
	}
	return seconds, standardErrors
}

// relativeVariance says how uncertain the observed demands are.
func (w *workState) relativeVariance() float64 {
	variance := w.variance
	seconds, standardErrors := w.observed()
	for resource, standardError := range standardErrors {
		relative := standardError / seconds[resource]
		variance = max(variance, relative*relative)
	}
	return variance
}

// prior is the work's demands for a site that knows nothing of it. By resource, it is the median
// of what sites have observed, so that one of them cannot set it; or else the mean of all the
// jobs measured anywhere; or else the median of what agents declare.
func (v *view) prior(key workKey) map[string]float64 {
	observed, declared, pool := map[string][]float64{}, map[string][]float64{}, map[string]sample{}
	for _, facts := range v.sites {
		work, known := facts.work[key]
		if !known {
			continue
		}
		seen, _ := work.observed()
		for resource, seconds := range seen {
			observed[resource] = append(observed[resource], seconds)
		}
		for _, own := range work.measured.byResource {
			sum := pool[own.resource]
			pool[own.resource] = sample{amount: sum.amount + own.seconds, weight: sum.weight + work.measured.weight}
		}
		for resource, seconds := range work.declared {
			declared[resource] = append(declared[resource], seconds)
		}
	}
	prior := map[string]float64{}
	for resource, all := range declared {
		prior[resource] = median(all)
	}
	for resource, total := range pool {
		if total.weight >= minJobs {
			prior[resource] = total.amount / total.weight
		}
	}
	for resource, all := range observed {
		prior[resource] = median(all)
	}
	return prior
}

// estimate prefers, resource by resource, the site's measurements, then its estimates, then its
// agent's declaration, then the model's. With none of those it takes the prior, and last of all
// an estimate that is not to be relied on.
func estimate(site *sluicev1.Site, inModel map[string]float64, work workState, prior map[string]float64) *sluicev1.WorkStatus {
	seconds, source := map[string]float64{}, sluicev1.DemandSource_DEMAND_SOURCE_DECLARED
	use := func(demands map[string]float64, from sluicev1.DemandSource) {
		for resource, demand := range demands {
			if find(site.GetResources(), resource) != nil {
				seconds[resource], source = demand, from
			}
		}
	}
	use(inModel, source)
	use(work.declared, source)
	observed, standardErrors := work.observed()
	if work.measured.weight >= minJobs {
		use(observed, sluicev1.DemandSource_DEMAND_SOURCE_MEASURED)
	} else {
		use(observed, sluicev1.DemandSource_DEMAND_SOURCE_ESTIMATED)
	}
	if len(seconds) == 0 {
		use(prior, sluicev1.DemandSource_DEMAND_SOURCE_BORROWED)
	}
	if len(seconds) == 0 {
		for resource, e := range work.estimates {
			if e.GetSeconds() > 0 {
				use(map[string]float64{resource: e.GetSeconds()}, sluicev1.DemandSource_DEMAND_SOURCE_ESTIMATED)
				standardErrors[resource] = e.GetStandardError()
			}
		}
	}
	return &sluicev1.WorkStatus{Demands: seconds, Source: source, StandardErrors: standardErrors}
}
