package control

import (
	"cmp"
	"maps"
	"slices"

	"github.com/sluice-lb/sluice/internal/control/learn"
	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// maxMeasuredRoutes keeps the routes within a model's limit.
const maxMeasuredRoutes = 250_000

// addRoutes lays measured round trips over the declared routes. A measured pair changes the
// latency of whichever route it would have taken, and keeps that route's links and cost.
func (v *view) addRoutes(declared []*sluicev1.Route) {
	v.measureRoundTrips()
	byStart := map[string][]*sluicev1.RoundTrip{anywhere: v.roundTrips}
	for _, trip := range v.roundTrips {
		byStart[trip.GetFrom()] = append(byStart[trip.GetFrom()], trip)
	}
	added := map[[2]string]bool{}
	add := func(from, to string, latency float64, like *sluicev1.Route) {
		if pair := [2]string{from, to}; !added[pair] {
			added[pair] = true
			v.model.Routes = append(v.model.Routes, &sluicev1.Route{From: from, To: to, Latency: latency, Demands: like.GetDemands(), Cost: like.GetCost()})
		}
	}
	addMeasured := func(route *sluicev1.Route) {
		for _, trip := range byStart[v.group(route.GetFrom())] {
			if to := route.GetTo(); len(added) < maxMeasuredRoutes && (to == anywhere || v.group(to) == trip.GetTo()) {
				add(narrower(route.GetFrom(), trip.GetFrom()), narrower(to, trip.GetTo()), trip.GetLatency(), route)
			}
		}
	}
	known := func(place string) bool { return place == anywhere || v.site[place] != nil || v.isZone[place] }
	for _, route := range declared {
		if known(route.GetFrom()) && known(route.GetTo()) {
			addMeasured(route)
			add(route.GetFrom(), route.GetTo(), route.GetLatency(), route)
		}
	}
	if len(v.roundTrips) == 0 || added[[2]string{anywhere, anywhere}] {
		return
	}
	addMeasured(&sluicev1.Route{From: anywhere, To: anywhere})
	// Were unmeasured pairs free, a site that nobody can reach would be the nearest of all.
	for _, zone := range slices.Sorted(maps.Keys(v.isZone)) {
		add(zone, zone, 0, nil)
	}
	var latencies []float64
	for _, trip := range v.roundTrips {
		latencies = append(latencies, trip.GetLatency())
	}
	add(anywhere, anywhere, median(latencies), nil)
}

// group is the zone of a site that has one, and otherwise the place itself. The solver's time
// grows with the number of places that routes tell apart.
func (v *view) group(place string) string {
	if facts := v.site[place]; facts != nil {
		return cmp.Or(facts.site.GetZone(), place)
	}
	return place
}

func narrower(declared, group string) string {
	if declared == anywhere {
		return group
	}
	return declared
}

// measureRoundTrips takes a pair's median, and uses it both ways unless each was measured.
func (v *view) measureRoundTrips() {
	measured := map[[2]string][]float64{}
	for _, facts := range v.sites {
		from := facts.site.GetName()
		for to, seconds := range facts.roundTrips {
			if v.site[to] != nil && to != from {
				pair := [2]string{v.group(from), v.group(to)}
				measured[pair] = append(measured[pair], seconds)
			}
		}
	}
	for pair, all := range measured {
		latency := median(all)
		v.roundTrips = append(v.roundTrips, &sluicev1.RoundTrip{From: pair[0], To: pair[1], Latency: latency})
		if measured[[2]string{pair[1], pair[0]}] == nil {
			v.roundTrips = append(v.roundTrips, &sluicev1.RoundTrip{From: pair[1], To: pair[0], Latency: latency})
		}
	}
	slices.SortFunc(v.roundTrips, func(a, b *sluicev1.RoundTrip) int {
		return cmp.Or(cmp.Compare(a.GetFrom(), b.GetFrom()), cmp.Compare(a.GetTo(), b.GetTo()))
	})
}

// median sorts the values, of which there must be some.
func median(values []float64) float64 {
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

// addLearntRoutes puts the round trips that doors show before the other routes, whose links and cost they keep.
// The learner is told of those, and takes them up for the nearest origin, whose own it cannot see.
func (v *view) addLearntRoutes() {
	var hosts []string
	for _, facts := range v.sites {
		if name := facts.site.GetName(); !v.useless[name] {
			hosts = append(hosts, name)
		}
	}
	var learnt []*sluicev1.Route
	routes := fleet.NewRoutes(v.model.GetRoutes())
	for _, origin := range v.lessons.used.GetOrigins() {
		from := v.site[origin.GetName()]
		if from == nil {
			continue
		}
		usual := map[string]*sluicev1.Route{}
		for _, reach := range origin.GetSites() {
			name := reach.GetSite()
			description, known := v.described[name]
			if !known {
				continue
			}
			if usual[name] = routes.Between(from.site, v.site[name].site); usual[name] != nil {
				if description.RoundTrips == nil {
					description.RoundTrips = map[string]float64{}
				}
				description.RoundTrips[origin.GetName()], v.described[name] = usual[name].GetLatency(), description
			}
		}
		if len(usual) == 0 || len(learnt) >= maxMeasuredRoutes {
			continue // Its sites are still being learnt, or the model has no room.
		}
		for _, route := range learn.Routes(v.lessons.used, origin, hosts) {
			route.Demands, route.Cost = usual[route.GetTo()].GetDemands(), usual[route.GetTo()].GetCost()
			route.Latency = min(route.GetLatency(), maxMagnitude)
			learnt = append(learnt, route)
		}
	}
	v.model.Routes = append(learnt, v.model.Routes...)
}
