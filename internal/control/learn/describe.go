package learn

import (
	"maps"
	"slices"
)

// timingSeconds is taken to pass between an agent's timings, which come no oftener.
const timingSeconds = 5.0

// Description is what the model and the agents say of a site. Evidence starts from it, and can overrule it.
type Description struct {
	// Concurrency is how many jobs it would serve at once, or 0 if that is not said.
	Concurrency float64
	// Seconds is the time of a job that meets no other.
	Seconds map[Work]float64
	// RoundTrips is by origin.
	RoundTrips map[string]float64
}

// Describe replaces the description of a site that the learner knows.
func (l *Learner) Describe(name string, description Description) {
	s := l.sites[name]
	if s == nil {
		return
	}
	s.describedSize = description.Concurrency
	for _, t := range s.trips.all {
		t.described = description.RoundTrips[t.origin]
	}
	for _, v := range s.services {
		seconds := description.Seconds[v.work]
		if !s.seenByDoors && v.described > 0 && seconds > 0 && seconds != v.described {
			// An agent measures a change in demands long before its timings could show it.
			s.rescale(v, seconds/v.described)
		}
		v.described = seconds
	}
}

func (s *site) rescale(v *service, factor float64) {
	for _, e := range []evidence{s.evidence, s.change.aside} {
		for i := range e.cells {
			if e.cells[i].service == v {
				e.cells[i].seconds *= factor
			}
		}
	}
	v.seconds, v.hopeful, v.standardError = factor*v.seconds, factor*v.hopeful, factor*v.standardError
}

// Timing is the service time that an agent's response times imply, which is as sure as the mean of so many jobs.
type Timing struct{ Described, Seconds, Jobs float64 }

// Time takes in an agent's timings at the next Advance, unless doors see the site.
func (l *Learner) Time(name string, timings map[Work]Timing) {
	s := l.site(name)
	if s == nil || s.seenByDoors {
		return
	}
	for _, work := range slices.SortedFunc(maps.Keys(timings), compareWork) {
		if v, t := l.service(s, work), timings[work]; v != nil {
			if v.described == 0 {
				v.described = t.Described
			}
			s.timed = append(s.timed, observation{cell: unseenCell(v, 1, t.Jobs, t.Seconds*v.described/t.Described)})
		}
	}
}

// Knows says whether there is a belief about a site.
func (l *Learner) Knows(name string) bool { return l.sites[name] != nil }

// unseenCell is evidence that no door gave.
func unseenCell(v *service, level, jobs, latency float64) cell {
	return cell{cellKey: cellKey{service: v, step: stepOf(level)}, sums: sums{seconds: jobs * latency, done: jobs}, level: level}
}
