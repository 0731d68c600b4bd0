package sizing

import (
	"math"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// mostServers is the limit of a valid model.
const mostServers = 1_000_000

// knob is a resource whose number of servers may change.
type knob struct {
	resourceKey
	// price is that of one more server in every replica.
	price, replicas    float64
	maxUtilization     float64
	current, low, high int
}

// resourceKey has no site for a link.
type resourceKey struct{ site, resource string }

func knobsOf(m *sluicev1.Model, goal *sluicev1.FleetGoal) []knob {
	var knobs []knob
	add := func(site *sluicev1.Site, r *sluicev1.Resource) {
		if r.UnitCost == nil || !hasServers(r) {
			return
		}
		k := knob{resourceKey: resourceKey{site.GetName(), r.GetName()}, replicas: 1, maxUtilization: fleet.MaxUtilization(r), current: fleet.Servers(r), low: 1}
		if site != nil {
			k.replicas = float64(fleet.Replicas(site))
			k.high = ampleServers(r, siteLoad(m, site, r))
		} else {
			k.high = ampleServers(r, linkLoad(m, r))
		}
		if limit := int(goal.GetMaxServers()); limit > 0 {
			k.high = min(k.high, limit)
		}
		if goal.GetAddOnly() {
			k.low, k.high = k.current, max(k.high, k.current)
		}
		k.price = r.GetUnitCost() * k.replicas
		knobs = append(knobs, k)
	}
	for _, site := range m.GetSites() {
		for _, r := range site.GetResources() {
			add(site, r)
		}
	}
	for _, link := range m.GetLinks() {
		add(nil, link)
	}
	return knobs
}

func hasServers(r *sluicev1.Resource) bool {
	return fleet.Servers(r) > 0 && len(r.GetThroughputCurve()) == 0 && r.GetKind() != sluicev1.ResourceKind_RESOURCE_KIND_CSMA_CD
}

func clients(class *sluicev1.Class) float64 {
	total := 0.0
	for _, count := range class.GetPopulation() {
		total += float64(count)
	}
	return total
}

// ampleServers is so many that, if load of them would be busy with no failures, no job waits.
func ampleServers(r *sluicev1.Resource, load float64) int {
	load /= fleet.Availability(r)
	return int(min(mostServers, math.Ceil(load/fleet.MaxUtilization(r)+8*math.Sqrt(load)+8)))
}

func arrivalRate(class *sluicev1.Class, m *sluicev1.Model) float64 {
	rate := 0.0
	for _, site := range m.GetSites() {
		rate += class.GetArrivals()[site.GetName()]
	}
	return rate
}

// workTime is the most that a demand can take of a server, with the work lost to restarts.
func workTime(r *sluicev1.Resource, demand float64) float64 {
	time := demand / fleet.Speed(r)
	if r.GetRecovery() == sluicev1.Recovery_RECOVERY_RESTART && r.GetMtbf() > 0 {
		return 2 * r.GetMtbf() * math.Expm1(min(time/r.GetMtbf(), 30))
	}
	return time
}

// siteLoad is the number of busy servers in one replica if the site ran all that it can.
func siteLoad(m *sluicev1.Model, site *sluicev1.Site, r *sluicev1.Resource) float64 {
	load := 0.0
	for _, class := range m.GetClasses() {
		rate := arrivalRate(class, m) / float64(fleet.Replicas(site))
		load += clients(class)
		for _, task := range fleet.Tasks(class) {
			demands, _ := fleet.DemandsAt(task.GetDemands(), site)
			load += rate * workTime(r, demands[r.GetName()])
		}
	}
	for _, work := range site.GetBackground() {
		load += float64(work.GetPopulation()) + work.GetRate()*workTime(r, work.GetDemands()[r.GetName()])
	}
	return load
}

// linkLoad is the number of busy servers if every move took the link's heaviest route.
func linkLoad(m *sluicev1.Model, link *sluicev1.Resource) float64 {
	demand, load := 0.0, 0.0
	for _, route := range m.GetRoutes() {
		demand = max(demand, route.GetDemands()[link.GetName()])
	}
	for _, class := range m.GetClasses() {
		load += clients(class) + arrivalRate(class, m)*float64(len(fleet.Tasks(class)))*workTime(link, demand*fleet.Transfer(class))
	}
	return load
}

// resourcesOf finds each knob in a model, or nil if it was lost.
func resourcesOf(m *sluicev1.Model, knobs []knob) []*sluicev1.Resource {
	return byKnob(knobs, m.GetSites(), m.GetLinks())
}

// resultsOf finds each knob in a plan, or nil if it was lost.
func resultsOf(plan *sluicev1.Plan, knobs []knob) []*sluicev1.ResourceResult {
	return byKnob(knobs, plan.GetSites(), plan.GetLinks())
}

type named interface{ GetName() string }

func byKnob[R named, S interface {
	named
	GetResources() []R
}](knobs []knob, sites []S, links []R) []R {
	all := map[resourceKey]R{}
	for _, site := range sites {
		for _, r := range site.GetResources() {
			all[resourceKey{site.GetName(), r.GetName()}] = r
		}
	}
	for _, link := range links {
		all[resourceKey{"", link.GetName()}] = link
	}
	found := make([]R, len(knobs))
	for j := range knobs {
		found[j] = all[knobs[j].resourceKey]
	}
	return found
}
