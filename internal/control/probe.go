package control

import (
	"cmp"
	"maps"
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// The probes of one class or task add up to at most maxProbes probe shares, and to half of a row.
const maxProbes = 5

// addProbes gives a little work to each reporting site that the rows leave unused, since only work
// shows that a site has become faster or has healed. A probe goes in one row, not in all, which
// keeps the table small.
func (r *round) addProbes(probeShare float64, pins pinSet) {
	index := indexRows(r.shaped)
	_, rates := walk(r.view.model, index.nearest)
	byFlow := map[flow]weights{}
	for _, key := range r.view.keys {
		origins := r.probeOrigins(key, pins)
		var unused []string
		for _, site := range slices.Sorted(maps.Keys(r.view.hosts[key])) {
			facts := r.view.site[site]
			// The learner has its own way to try the sites that doors see, unless they are held for failing.
			measured := facts.reported && !facts.silent || facts.belief.GetConcurrency() != nil && r.holds[placement{key, site}].failing
			if measured && len(origins) > 0 && rates[placement{key, site}] < probeShare*r.view.rates[key.class][origins[0]]/2 {
				unused = append(unused, site)
			}
		}
		share := min(probeShare, min(maxProbes*probeShare, 0.5)/float64(len(unused)))
		for _, site := range unused {
			i := slices.IndexFunc(origins, func(origin string) bool { return r.view.mayProbe(origin, site) })
			if i < 0 {
				continue
			}
			f, p, rate := flow{key, origins[i]}, placement{key, site}, r.view.rates[key.class][origins[i]]
			if probe := min(share*rate-rates[p], r.view.spareRate(p, rates)/4); probe > negligible*rate {
				if byFlow[f] == nil {
					byFlow[f] = weights{}
				}
				byFlow[f][site], rates[p] = probe/rate, rates[p]+probe
				r.probed = append(r.probed, p)
			}
		}
	}
	if len(byFlow) == 0 {
		return
	}
	r.shaped, _ = walk(r.view.model, func(key rowKey) weights {
		if byFlow[key.flow] == nil {
			return index.nearest(key)
		}
		row, rest := maps.Clone(byFlow[key.flow]), 1.0
		for _, site := range slices.Sorted(maps.Keys(row)) {
			rest -= row[site]
		}
		addScaled(row, index.nearest(key), rest)
		return row
	})
}

// probeOrigins are the origins whose rows can spare a probe, busiest first.
func (r *round) probeOrigins(key workKey, pins pinSet) []string {
	rates := r.view.rates[key.class]
	origins := slices.DeleteFunc(slices.Collect(maps.Keys(rates)), func(origin string) bool {
		return rates[origin] == 0 || pins.find(flow{key, origin}) != nil
	})
	slices.SortFunc(origins, func(a, b string) int { return cmp.Or(cmp.Compare(rates[b], rates[a]), cmp.Compare(a, b)) })
	return origins
}

// mayProbe keeps probes inside a zone that limits what may leave it.
func (v *view) mayProbe(origin, site string) bool {
	zone := v.site[origin].site.GetZone()
	limits := find(v.model.GetZones(), zone)
	return limits == nil || limits.MaxLeavingShare == nil || zone == v.site[site].site.GetZone()
}

// spareRate is the jobs a second that could be added to a placement before open work reaches a limit.
func (v *view) spareRate(p placement, rates map[placement]float64) float64 {
	site, spare := v.site[p.site].site, float64(maxAmount)
	replicas := float64(fleet.Replicas(site))
	for _, resource := range site.GetResources() {
		demand := func(key workKey) float64 { return v.hosts[key][p.site].GetSeconds()[resource.GetName()] }
		if demand(p.workKey) == 0 {
			continue
		}
		free := replicas * (fleet.MaxUtilization(resource)*throughput(resource) - openBackground(site, resource))
		for _, work := range v.work[p.site] {
			key := workKey{work.GetClass(), work.GetTask()}
			free -= rates[placement{key, p.site}] * demand(key)
		}
		spare = min(spare, free/demand(p.workKey))
	}
	return spare
}

// openBackground is the service seconds a second that open background work brings to one replica.
func openBackground(site *sluicev1.Site, resource *sluicev1.Resource) (load float64) {
	for _, work := range site.GetBackground() {
		load += work.GetRate() * work.GetDemands()[resource.GetName()]
	}
	return load
}
