package observe

import (
	"cmp"
	"math"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/measure/estimate"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// nominalDemand is the size given to background jobs that nobody counts. Their effect on
	// other work depends on their load and their population, and not on their size.
	nominalDemand = 0.01
	// leastRest is the unexplained share of a resource that is worth reporting.
	leastRest = 0.005
	// Unexplained work that has greedyShare of a resource that is nearlyFull is taken for a closed
	// chain. As an open stream it would leave no room, though it gives way to whatever is sent.
	greedyShare, nearlyFull = 0.1, 0.9
)

// load writes measured busy time into a site's background work. All loads are in busy servers.
type load struct {
	site     *sluicev1.Site
	resource *sluicev1.Resource // as measured
	// busy is the whole load on the resource.
	busy float64
}

// entry finds the background work of a name, or adds it.
func (l load) entry(name string) *sluicev1.Background {
	work := find(l.site.GetBackground(), name)
	if work == nil {
		work = &sluicev1.Background{Name: name}
		l.site.Background = append(l.site.Background, work)
	}
	return work
}

// serviceTime is a job's time at one of the site's resources.
func (l load) serviceTime(work *sluicev1.Background, resource string) float64 {
	return work.GetDemands()[resource] / fleet.Speed(find(l.site.GetResources(), resource))
}

// cycleService is a job's time at all resources.
func (l load) cycleService(work *sluicev1.Background) (seconds float64) {
	for _, resource := range l.site.GetResources() {
		seconds += l.serviceTime(work, resource.GetName())
	}
	return seconds
}

// declared is the load that work would bring if it never waited.
func (l load) declared(work *sluicev1.Background) float64 {
	rate := work.GetRate()
	if work.GetPopulation() > 0 {
		rate = float64(work.GetPopulation()) / (work.GetThinkTime() + l.cycleService(work))
	}
	return rate * l.serviceTime(work, l.resource.GetName())
}

// fit sets the rate of an open stream, or else the think time of a closed chain, so that the work
// keeps so many servers busy. A declared population stands, and otherwise the one that was seen.
func (l load) fit(work *sluicev1.Background, busy float64, population int) {
	name := l.resource.GetName()
	if work.Demands == nil {
		work.Demands = map[string]float64{}
	}
	work.Demands[name] = cmp.Or(work.Demands[name], nominalDemand)
	service := l.serviceTime(work, name)
	if work.Rate != nil {
		work.Rate = new(busy / service)
		return
	}
	// A job uses at most one server. The margin is for one that never rests and is timed a little long.
	population = cmp.Or(int(work.GetPopulation()), max(population, 1, int(math.Ceil(busy-0.05))))
	chain := estimate.Chain{Population: population, Servers: int(max(1, l.resource.GetServers()))}
	away := service * chain.Thinking(max(0, l.busy-busy), busy)
	// Time at other resources is time away from this one. It may not be 0, which would not override a model.
	work.Population, work.ThinkTime = new(uint32(population)), max(away-(l.cycleService(work)-service), 1e-9)
}

// addRest reports the load that nothing explains.
func (l load) addRest(busy float64) {
	servers := float64(max(1, l.resource.GetServers()))
	if busy < leastRest*servers {
		return
	}
	work := l.entry("(other " + l.resource.GetName() + ")")
	if busy < greedyShare*servers || l.busy < nearlyFull*servers {
		work.Rate = new(0.0)
	}
	l.fit(work, busy, 0)
}
