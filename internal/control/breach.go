package control

import sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"

// mended returns the limits that old breaks, and by at least margin more than best does. A plan
// often sits right on a limit, where without a margin every flicker of the load would publish.
func mended(live *sluicev1.Model, old, best *sluicev1.Plan, margin float64) []*sluicev1.Bottleneck {
	var all []*sluicev1.Bottleneck
	for _, limit := range old.GetBottlenecks() {
		if excess(live, old, limit)-excess(live, best, limit) >= margin {
			all = append(all, limit)
		}
	}
	return all
}

// excess is how far a plan's utilization, or a zone's leaving share, is above its limit.
func excess(live *sluicev1.Model, plan *sluicev1.Plan, limit *sluicev1.Bottleneck) float64 {
	if zone := limit.GetZone(); zone != "" {
		return max(0, find(plan.GetZones(), zone).GetLeavingShare()-find(live.GetZones(), zone).GetMaxLeavingShare())
	}
	declared, results := live.GetLinks(), plan.GetLinks()
	if site := limit.GetSite(); site != "" {
		declared, results = find(live.GetSites(), site).GetResources(), find(plan.GetSites(), site).GetResources()
	}
	return max(0, find(results, limit.GetResource()).GetUtilization()-find(declared, limit.GetResource()).GetMaxUtilization())
}
