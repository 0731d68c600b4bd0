// Package fleet gives a model's defaults and matching rules, for everything that reads a model.
package fleet

import (
	"math"
	"slices"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func oneUnless[T uint32 | float64](value *T) T {
	if value == nil {
		return 1
	}
	return *value
}

// Speed returns a resource's speed.
func Speed(r *sluicev1.Resource) float64 { return oneUnless(r.Speed) }

// Servers returns a resource's number of servers, or 0 for a delay.
func Servers(r *sluicev1.Resource) int {
	if r.GetKind() == sluicev1.ResourceKind_RESOURCE_KIND_DELAY {
		return 0
	}
	return int(oneUnless(r.Servers))
}

// Capacity is Servers, but infinite for a delay.
func Capacity(r *sluicev1.Resource) float64 {
	if servers := Servers(r); servers > 0 {
		return float64(servers)
	}
	return math.Inf(1)
}

// MaxUtilization returns a resource's limit, which is 1 if it has none.
func MaxUtilization(r *sluicev1.Resource) float64 { return oneUnless(r.MaxUtilization) }

// Replicas returns a site's number of copies.
func Replicas(site *sluicev1.Site) int { return int(oneUnless(site.Replicas)) }

// Transfer returns the factor on a class's link demands and route costs.
func Transfer(class *sluicev1.Class) float64 { return oneUnless(class.Transfer) }

// Weights returns the objective's weights of open and of closed work.
func Weights(o *sluicev1.Objective) (open, background float64) {
	if o == nil {
		return 1, 1
	}
	return oneUnless(o.OpenWeight), oneUnless(o.BackgroundWeight)
}

// Tasks returns a class's tasks. A class without tasks has one, with no name.
func Tasks(class *sluicev1.Class) []*sluicev1.Task {
	if len(class.GetTasks()) > 0 {
		return class.GetTasks()
	}
	return []*sluicev1.Task{{Demands: class.GetDemands()}}
}

// MostSpecific returns the demands under the site's name, or else its zone, or else "*".
func MostSpecific(keys map[string]*sluicev1.Demands, site *sluicev1.Site) (*sluicev1.Demands, bool) {
	needs, found := keys[site.GetName()]
	if !found && site.GetZone() != "" {
		needs, found = keys[site.GetZone()]
	}
	if !found {
		needs, found = keys["*"]
	}
	return needs, found
}

// DemandsAt returns a task's demands at a site, and whether it may run there: the site
// must have every resource named under its most specific key. The map belongs to the model.
func DemandsAt(keys map[string]*sluicev1.Demands, site *sluicev1.Site) (map[string]float64, bool) {
	needs, found := MostSpecific(keys, site)
	if !found {
		return nil, false
	}
	for name := range needs.GetSeconds() {
		if ResourceIndex(site.GetResources(), name) < 0 {
			return nil, false
		}
	}
	return needs.GetSeconds(), true
}

// ResourceIndex returns the position of the named resource, or -1.
func ResourceIndex(resources []*sluicev1.Resource, name string) int {
	return slices.IndexFunc(resources, func(r *sluicev1.Resource) bool { return r.GetName() == name })
}

// Matches reports whether a site, a zone or "*" covers a site.
func Matches(place string, site *sluicev1.Site) bool {
	return place == "*" || place == site.GetName() || place != "" && place == site.GetZone()
}

// SCV returns the squared coefficient of variation of a resource's service time.
func SCV(r *sluicev1.Resource) float64 { return oneUnless(r.Scv) }

// ServesInOneVisit reports whether a queue serves jobs in order and each in one go, and so has no product form.
func ServesInOneVisit(r *sluicev1.Resource) bool {
	return r.GetKind() == sluicev1.ResourceKind_RESOURCE_KIND_CSMA_CD ||
		r.GetKind() == sluicev1.ResourceKind_RESOURCE_KIND_FCFS && (r.GetPerClassService() || SCV(r) != 1)
}

// ArrivalSCV returns that of the time between a class's arrivals.
func ArrivalSCV(class *sluicev1.Class) float64 { return oneUnless(class.ArrivalScv) }

// StreamSCV returns that of the time between a background stream's arrivals.
func StreamSCV(work *sluicev1.Background) float64 { return oneUnless(work.ArrivalScv) }

// Rank returns 1 for background work that preempts movable work, -1 for work that yields to it, and otherwise 0.
func Rank(work *sluicev1.Background) int {
	switch work.GetPriority() {
	case sluicev1.Priority_PRIORITY_HIGH:
		return 1
	case sluicev1.Priority_PRIORITY_LOW:
		return -1
	}
	return 0
}

// FullLoad returns the work a second that makes a resource's utilization 1. It is infinite for a delay.
func FullLoad(r *sluicev1.Resource) float64 {
	if curve := r.GetThroughputCurve(); len(curve) > 0 {
		return slices.Max(curve)
	}
	return Capacity(r) * Availability(r)
}

// Availability returns the share of the time for which a server that is wanted works.
func Availability(r *sluicev1.Resource) float64 {
	if r.GetMttr() == 0 {
		return 1
	}
	return r.GetMtbf() / (r.GetMtbf() + r.GetMttr())
}
