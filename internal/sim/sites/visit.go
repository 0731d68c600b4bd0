package sites

import (
	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/sim/event"
)

// Work is what one kind of job needs at one site, or on the links of one route.
type Work struct {
	// Completions counts the visits that have ended, and ResponseSeconds is their total length.
	Completions     uint64
	ResponseSeconds float64
	// Needs are in the order in which they are met: that of the site's resources, but with those of a pool together.
	Needs []Need

	site *Site
	rank int
}

// Need is the demand of some work on one resource.
type Need struct {
	// Resource is an index into the site's resources.
	Resource int
	// Mean is the demand over the resource's speed.
	Mean float64
	// ServiceSeconds is the service that the completed visits had, waiting excluded.
	ServiceSeconds float64
	// takes lists the pools whose tokens are taken first, and returns those that are given back afterwards.
	takes, returns []int
}

// NewWork describes jobs with the given demands, times a factor.
func (s *Site) NewWork(demands map[string]float64, factor float64) *Work {
	w := &Work{site: s}
	for j, declared := range s.declared.GetResources() {
		if mean := factor * demands[declared.GetName()] / fleet.Speed(declared); mean > 0 {
			w.Needs = append(w.Needs, Need{Resource: j, Mean: mean})
			s.resources[j].law.admit(mean)
		}
	}
	return w
}

// Visit is one job's stay at a site. It can be started again once it has ended.
type Visit struct {
	done func()

	work    *Work
	replica int
	random  event.Random
	started float64
	// need is the index of the need being met, and served the service had for each.
	need   int
	served []float64
	// taken counts the need's tokens that are in hand, and wake ends a wait for one.
	taken int
	wake  event.Timer

	// These belong to the queue or pool that the visit is in.
	entry     event.Entry[*Visit]
	remaining float64
	behind    *Visit
}

// NewVisit returns a visit that calls done each time it ends.
func NewVisit(done func()) *Visit {
	v := &Visit{done: done}
	v.entry.Value, v.wake.Value = v, v.proceed
	return v
}

// Start runs a job on a replica drawn at random. Its service times come from random alone, so the
// same job is as large at any site. With nothing to do, it ends before Start returns.
func (v *Visit) Start(work *Work, random event.Random) {
	replica := random.Below(fleet.Replicas(work.site.declared))
	v.startAt(work, replica, random)
}

func (v *Visit) startAt(work *Work, replica int, random event.Random) {
	v.work, v.replica, v.random, v.started = work, replica, random, work.site.fleet.calendar.Now()
	v.need, v.taken, v.served = 0, 0, v.served[:0]
	v.proceed()
}

func (v *Visit) current() (*resource, float64) {
	need := &v.work.Needs[v.need]
	return v.work.site.resources[need.Resource], need.Mean
}

// proceed goes through the needs until the visit must wait or is over.
func (v *Visit) proceed() {
	for ; v.need < len(v.work.Needs); v.endNeed() {
		if !v.takeTokens() {
			return
		}
		v.served = append(v.served, 0)
		if r, mean := v.current(); r.law.enters(mean, &v.random) {
			v.takeTurn(r, mean)
			return
		}
	}
	w := v.work
	w.Completions++
	w.ResponseSeconds += w.site.fleet.calendar.Now() - v.started
	for i, seconds := range v.served {
		w.Needs[i].ServiceSeconds += seconds
	}
	v.done()
}

func (v *Visit) endNeed() {
	for _, p := range v.work.Needs[v.need].returns {
		v.work.site.pools[p][v.replica].giveBack(v.work.site.fleet.calendar)
	}
	v.need, v.taken = v.need+1, 0
}

func (v *Visit) takeTurn(r *resource, mean float64) {
	service, repairs := r.law.turn(mean, &v.random)
	v.served[v.need] += service
	q := &r.replicas[v.replica]
	for range v.work.site.highest - v.work.rank {
		q = q.below
	}
	q.join(v, service+repairs)
}

// turnEnded is called by the queue that the visit has just left.
func (v *Visit) turnEnded() {
	if r, mean := v.current(); r.law.returns(mean, &v.random) {
		v.takeTurn(r, mean)
	} else {
		v.endNeed()
		v.proceed()
	}
}
