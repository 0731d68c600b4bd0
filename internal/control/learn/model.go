package learn

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// Workers names the resource that stands for a site's concurrency.
	Workers = "workers"
	// A model cannot forbid a move, so a site out of an origin's reach is this many of the longest service times away.
	outOfReach = 1000
	// A pool's jobs are taken for exponential while their scv is within this factor of 1.
	exponentialRange = 1.5
)

// Resource is a site's concurrency as a model has it. It is nil if no door has seen the site.
func Resource(belief *sluicev1.SiteBelief) *sluicev1.Resource {
	c := belief.GetConcurrency()
	if c == nil {
		return nil
	}
	resource := &sluicev1.Resource{Name: Workers, Servers: new(c.GetJobs()), AtLeast: c.GetAtLeast()}
	if !belief.GetInOrder() {
		return resource
	}
	// In a pool, short jobs wait behind long ones, so the sizes of jobs matter and not only their mean.
	resource.Kind, resource.PerClassService = sluicev1.ResourceKind_RESOURCE_KIND_FCFS, len(belief.GetServiceTimes()) > 1
	var variance, squares float64
	for _, t := range belief.GetServiceTimes() {
		square := t.GetJobs() * t.GetSeconds() * t.GetSeconds()
		variance, squares = variance+square*t.GetScv(), squares+square
	}
	if scv := variance / squares; scv > exponentialRange || scv < 1/exponentialRange {
		resource.Scv = new(math.Round(10*min(scv, 100)) / 10)
	}
	return resource
}

// Served returns, for each site that some origin reaches, the classes that may go there. Nil means all.
func Served(beliefs *sluicev1.Beliefs) map[string][]string {
	served := map[string][]string{}
	for _, origin := range beliefs.GetOrigins() {
		for _, reach := range origin.GetSites() {
			if known, listed := served[reach.GetSite()]; !listed || len(reach.GetClasses()) == 0 {
				served[reach.GetSite()] = reach.GetClasses()
			} else if len(known) > 0 {
				served[reach.GetSite()] = slices.Compact(slices.Sorted(slices.Values(slices.Concat(known, reach.GetClasses()))))
			}
		}
	}
	return served
}

// Routes returns an origin's round trips to the sites that it reaches, and one that keeps it from the other hosts.
// It leaves out those that cost nothing, where it can.
func Routes(beliefs *sluicev1.Beliefs, origin *sluicev1.OriginBelief, hosts []string) (routes []*sluicev1.Route) {
	reached := map[string]bool{origin.GetName(): true}
	for _, reach := range origin.GetSites() {
		reached[reach.GetSite()] = true
	}
	confined := slices.ContainsFunc(hosts, func(site string) bool { return !reached[site] })
	for _, reach := range origin.GetSites() {
		_, isHost := slices.BinarySearch(hosts, reach.GetSite())
		if isHost && reach.GetSite() != origin.GetName() && (confined || reach.GetRoundTrip() > 0) {
			routes = append(routes, &sluicev1.Route{From: origin.GetName(), To: reach.GetSite(), Latency: reach.GetRoundTrip()})
		}
	}
	if !confined {
		return routes
	}
	longest := 1.0 / outOfReach
	for _, site := range beliefs.GetSites() {
		for _, t := range site.GetServiceTimes() {
			longest = max(longest, t.GetSeconds())
		}
	}
	return append(routes, &sluicev1.Route{From: origin.GetName(), To: fleet.Anywhere, Latency: outOfReach * math.Exp2(math.Ceil(math.Log2(longest)))})
}

// Model is the fleet that the beliefs describe, with nothing declared. It has no class until enough has been learnt.
func Model(beliefs *sluicev1.Beliefs) *sluicev1.Model {
	m, served := &sluicev1.Model{}, Served(beliefs)
	demands := map[string]map[string]*sluicev1.Demands{}
	var hosts []string
	for _, site := range beliefs.GetSites() {
		classes, reached := served[site.GetName()]
		if !reached || site.GetConcurrency() == nil {
			continue
		}
		hosts = append(hosts, site.GetName())
		m.Sites = append(m.Sites, &sluicev1.Site{Name: site.GetName(), Resources: []*sluicev1.Resource{Resource(site)}})
		for _, t := range site.GetServiceTimes() {
			if len(classes) > 0 && !slices.Contains(classes, t.GetClass()) {
				continue
			}
			if demands[t.GetClass()] == nil {
				demands[t.GetClass()] = map[string]*sluicev1.Demands{}
			}
			demands[t.GetClass()][site.GetName()] = &sluicev1.Demands{Seconds: map[string]float64{Workers: t.GetSeconds()}}
		}
	}
	slices.Sort(hosts)
	for _, origin := range beliefs.GetOrigins() {
		if !slices.Contains(hosts, origin.GetName()) {
			m.Sites = append(m.Sites, &sluicev1.Site{Name: origin.GetName(), Resources: NoResources()})
		}
		m.Routes = append(m.Routes, Routes(beliefs, origin, hosts)...)
	}
	for _, name := range slices.Sorted(maps.Keys(demands)) {
		class := &sluicev1.Class{Name: name, Arrivals: map[string]float64{}, Demands: demands[name]}
		for _, origin := range beliefs.GetOrigins() {
			if rate, arrives := origin.GetRates()[name]; arrives {
				class.Arrivals[origin.GetName()] = rate
			}
		}
		if len(class.GetArrivals()) > 0 {
			m.Classes = append(m.Classes, class)
		}
	}
	return m
}

// NoResources stands in at a site that is only an origin, since a model's sites must have a resource.
func NoResources() []*sluicev1.Resource {
	return []*sluicev1.Resource{{Name: "(none)", Kind: sluicev1.ResourceKind_RESOURCE_KIND_DELAY}}
}

// Prediction sets the time that a class's completions took at a site beside what the beliefs give for the same crowding.
type Prediction struct {
	Site, Class               string
	Jobs, Measured, Predicted float64
}

// Predict takes the doors' reports of one window. A site or class with no belief is left out.
func Predict(beliefs *sluicev1.Beliefs, reports []*sluicev1.ReportDoorRequest) (all []Prediction) {
	l := New(Options{})
	for _, report := range reports {
		l.admit(doorKey{report.GetOrigin(), report.GetDoor()}, &delivery{reports: []*sluicev1.ReportDoorRequest{report}})
	}
	for _, origin := range beliefs.GetOrigins() {
		for _, reach := range origin.GetSites() {
			if s := l.sites[reach.GetSite()]; s != nil {
				s.trips.from(origin.GetName()).described = reach.GetRoundTrip()
			}
		}
	}
	for _, belief := range beliefs.GetSites() {
		if s := l.sites[belief.GetName()]; s != nil && belief.GetConcurrency() != nil {
			all = append(all, s.predict(belief)...)
		}
	}
	return all
}

func (s *site) predict(belief *sluicev1.SiteBelief) (all []Prediction) {
	var jobs, work float64
	for _, t := range belief.GetServiceTimes() {
		jobs, work = jobs+t.GetJobs(), work+t.GetJobs()*t.GetSeconds()
		for _, v := range s.services {
			if v.work.Class == t.GetClass() {
				v.seconds = t.GetSeconds()
			}
		}
	}
	s.fit.meanSeconds = work / cmp.Or(jobs, 1)
	for _, seen := range s.sightings {
		seen.usual = seen.mean
	}
	window, size := s.observe(), float64(belief.GetConcurrency().GetJobs())
	for _, v := range s.services {
		p, waitsFor := Prediction{Site: s.name, Class: v.work.Class}, v.seconds
		if belief.GetInOrder() {
			waitsFor = s.fit.meanSeconds
		}
		for i := range window {
			if o := &window[i]; o.service == v {
				stretch, _ := o.crowding(size)
				p.Jobs, p.Measured = p.Jobs+o.done, p.Measured+o.seconds
				p.Predicted += o.done * (o.trip.seconds() + v.seconds + (stretch-1)*waitsFor)
			}
		}
		if v.seconds > 0 {
			all = append(all, p)
		}
	}
	return all
}
