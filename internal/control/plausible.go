package control

import (
	"maps"
	"math"
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// implausible is how many times the rest of the fleet a reported figure must be to be doubted.
// Mixing up units, such as seconds and milliseconds, gives far more.
const implausible = 20

// capacity is the jobs a second that a site could end with nothing else to do.
func capacity(site *sluicev1.Site, demands map[string]float64) float64 {
	most := math.Inf(1)
	for _, resource := range site.GetResources() {
		most = min(most, throughput(resource)/demands[resource.GetName()])
	}
	return most * float64(fleet.Replicas(site))
}

// doubtCapacity marks a site that claims to dwarf all the others and what the model says of it.
// With one other site and no model there is no telling which of the two is wrong.
// It returns the capacity of all the hosts.
func (v *view) doubtCapacity(key workKey, hosts, inModel map[string]*sluicev1.Demands) float64 {
	var largest *siteFacts
	var claimed, rest float64
	for _, name := range slices.Sorted(maps.Keys(hosts)) {
		own := capacity(v.site[name].site, hosts[name].GetSeconds())
		if own > claimed {
			largest, claimed, own = v.site[name], own, claimed
		}
		rest += own
	}
	if largest == nil || !largest.reported || largest.site.GetLayered() != nil {
		return claimed + rest
	}
	demands, declared := fleet.DemandsAt(inModel, largest.declared)
	declared = declared && len(largest.declared.GetResources()) > 0
	vouched := 0.0
	if declared {
		vouched = capacity(largest.declared, demands)
	}
	if name := largest.site.GetName(); (declared || len(hosts) > 2) && claimed > implausible*max(rest, vouched) {
		v.suspects = append(v.suspects, placement{key, name})
		v.warn(warnSiteImplausible, name, key.class,
			"site %q claims to carry %.3g jobs a second of %s, and all others %.3g, so it gets an even share at most; if that is true, declare it in the model",
			name, claimed, key, rest)
	}
	return claimed + rest
}

// doubtArrivals puts the declared rate, or none, in place of a reported one that dwarfs the capacity.
// Believing it would have every other origin shed nearly all its work.
func (v *view) doubtArrivals(class, declared *sluicev1.Class, capacity float64) {
	for _, origin := range slices.Sorted(maps.Keys(class.GetArrivals())) {
		if rate, fallback := class.GetArrivals()[origin], declared.GetArrivals()[origin]; rate > implausible*max(capacity, fallback) {
			class.Arrivals[origin] = fallback
			v.warn(warnRateImplausible, origin, class.GetName(),
				"site %q claims %.3g arrivals a second of class %q, of which the fleet can carry %.3g; %.3g is used", origin, rate, class.GetName(), capacity, fallback)
		}
	}
}
