package learn

import "math"

// A few slow jobs at the start, as from a cold cache, can make a site look too slow ever to be used
// again. So one that is idle on thin evidence is planned as the quickest of all until it has had a few more.

const (
	// Evidence is thin under thinJobs, and a revisit lasts for revisitJobs.
	thinJobs, revisitJobs = 40.0, 3.0
	// The first comes after firstRevisit idle seconds. Each wait is twice the last, up to the learner's memory.
	firstRevisit = 4.0
	// revisitEdge is the factor on the quickest site's times.
	revisitEdge = 0.7
)

type revisit struct {
	idle, count float64
	// owed is how many more jobs must end for it to be over.
	owed float64
}

func (r *revisit) advance(s *site, window []observation, elapsed float64) {
	for i := range window {
		r.idle, r.owed = 0, r.owed-window[i].done
	}
	if len(window) > 0 && r.owed > 0 {
		r.owed -= elapsed // Jobs that do not end are an answer too.
	}
	if len(window) == 0 {
		r.idle += elapsed / max(1, s.fit.meanSeconds)
	}
	switch {
	case s.fit.jobs >= thinJobs:
		*r = revisit{}
	case r.owed <= 0 && r.idle >= min(firstRevisit*math.Exp2(r.count), defaultMemory):
		r.idle, r.count, r.owed = 0, r.count+1, revisitJobs
	}
}
