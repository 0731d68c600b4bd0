// Package sites simulates what a model says happens, apart from routing: jobs enter at a [Source],
// and a [Visit] takes one through the resources of a [Site] or over links, among the background
// work. It knows nothing of dispatchers or of confidence intervals.
//
// Build a [Fleet], describe every kind of [Work], call [Fleet.Start], and step the calendar.
// Counters only grow: to measure a period, subtract two readings.
package sites

import (
	"errors"
	"fmt"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/sim/event"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// limitParts bounds the queues, streams and closed jobs over all replicas, and with them memory.
const limitParts = 2_000_000

// ErrTooLarge reports a model with too many parts to simulate.
var ErrTooLarge = errors.New("the model is too large to simulate")

// Fleet is a model in motion.
type Fleet struct {
	// Sites are in the model's order.
	Sites []*Site
	// Links has the model's links as its resources.
	Links *Site
	// Sources has one entry for each class and origin that has jobs.
	Sources []*Source

	calendar *event.Calendar
	random   event.Random
	// openBackground counts the open background jobs present.
	openBackground int
}

// Site is a set of resources, in one or more identical replicas.
type Site struct {
	// Background is in the model's order.
	Background []*Work

	fleet     *Fleet
	declared  *sluicev1.Site
	resources []*resource
	// pools is by pool and replica.
	pools [][]pool
	// highest is the greatest rank of any work here.
	highest int
}

// resource is what a resource's replicas have in common.
type resource struct {
	law      serviceLaw
	replicas []queue
	// full is the servers that are busy at a utilization of 1.
	full float64
}

// New builds the fleet of a valid model.
func New(m *sluicev1.Model, calendar *event.Calendar, random event.Random) (*Fleet, error) {
	if parts := countParts(m); parts > limitParts {
		return nil, fmt.Errorf("%w: its replicas have %d queues and background jobs, and the limit is %d", ErrTooLarge, parts, limitParts)
	}
	f := &Fleet{calendar: calendar, random: random}
	f.addSources(m)
	for _, site := range m.GetSites() {
		f.Sites = append(f.Sites, f.newSite(site))
	}
	f.Links = f.newSite(&sluicev1.Site{Resources: m.GetLinks()})
	return f, nil
}

func countParts(m *sluicev1.Model) (parts int64) {
	for _, site := range m.GetSites() {
		each := int64(len(site.GetResources()) + len(site.GetPools()))
		for _, work := range site.GetBackground() {
			each += max(1, int64(work.GetPopulation()))
		}
		parts += each * int64(fleet.Replicas(site))
	}
	for _, class := range m.GetClasses() {
		for _, clients := range class.GetPopulation() {
			parts += int64(clients)
		}
	}
	return parts
}

func (f *Fleet) newSite(declared *sluicev1.Site) *Site {
	s, lowest := &Site{fleet: f, declared: declared}, 0
	for _, work := range declared.GetBackground() {
		s.highest, lowest = max(s.highest, fleet.Rank(work)), min(lowest, fleet.Rank(work))
	}
	s.addPools()
	for _, r := range declared.GetResources() {
		built := &resource{law: serviceLaw{declared: r}, replicas: make([]queue, fleet.Replicas(declared))}
		// A server that waits to restart its job counts as busy.
		if built.full = fleet.FullLoad(r); r.GetRecovery() == sluicev1.Recovery_RECOVERY_RESTART {
			built.full = fleet.Capacity(r)
		}
		for i := range built.replicas {
			built.replicas[i].init(r, s.highest-lowest, f.calendar, f.random.Split())
		}
		s.resources = append(s.resources, built)
	}
	for _, work := range declared.GetBackground() {
		built := s.NewWork(work.GetDemands(), 1).As(fleet.Taker{Name: work.GetName(), Background: true})
		built.rank = fleet.Rank(work)
		s.Background = append(s.Background, built)
	}
	return s
}

// Start sets the background work and the sources going. Each new movable job is announced to
// arrive, with a random stream of its own. Call it once, after every NewWork.
func (f *Fleet) Start(arrive func(*Source, event.Random)) {
	for _, site := range f.Sites {
		site.startBackground()
	}
	for _, source := range f.Sources {
		source.start(arrive)
	}
}

// OpenBackground counts the open background jobs present. It grows without bound on overload.
func (f *Fleet) OpenBackground() int { return f.openBackground }

// Usage is a resource's totals since time 0, averaged over its replicas.
type Usage struct {
	// Busy is the integral of the work done, as a share of the capacity. It is 0 for a delay.
	Busy float64
	// Jobs is the integral of the number of jobs present.
	Jobs float64
}

// Usage returns the totals of each resource, in the model's order.
func (s *Site) Usage() []Usage {
	usage := make([]Usage, len(s.resources))
	for j, r := range s.resources {
		for i := range r.replicas {
			for q := &r.replicas[i]; q != nil; q = q.below {
				q.advance()
				usage[j].Busy += q.busySeconds / r.full / float64(len(r.replicas))
				usage[j].Jobs += q.jobSeconds / float64(len(r.replicas))
			}
		}
	}
	return usage
}
