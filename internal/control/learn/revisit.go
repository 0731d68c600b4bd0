package learn

import "math"

// A few slow jobs, as from a cold cache or a stall, can make a site look too slow ever to be used again.
// So one that is shunned is now and then planned as the quickest of all, until it has had a few more.

const (
	// A site is shunned while it ends under shunnedShare of the middle site's jobs, over usageMemory seconds.
	shunnedShare, usageMemory = 0.08, 3.0
	// The first revisit comes after firstRevisit such seconds. Each wait is twice the last, up to the learner's memory.
	firstRevisit = 6.0
	// One lasts for revisitJobs, or longestRevisit seconds, at revisitEdge times the quickest site's times.
	revisitJobs, longestRevisit, revisitEdge = 5.0, 4.0, 0.7
	// If those jobs were surprisingPace times quicker than believed, or more where sizes vary much, the old evidence is cut to less than theirs.
	surprisingPace = 1.7
)

type revisit struct {
	usage, shunned, count float64
	// left is the seconds that remain of one, and seen is its evidence.
	left float64
	seen evidence
}

// advance says whether the site's evidence has been replaced.
func (r *revisit) advance(s *site, window []observation, elapsed float64, common *commonGround) bool {
	unit := max(1, s.fit.meanSeconds)
	r.usage *= math.Exp(-elapsed / (usageMemory * unit))
	for i := range window {
		if r.usage += window[i].trust() * window[i].done; r.left > 0 {
			r.seen.add(&window[i].cell, window[i].weight())
		}
	}
	if r.left > 0 {
		if r.left -= elapsed / unit; r.left > 0 && r.seen.jobs() < revisitJobs {
			return false
		}
		return r.conclude(s)
	}
	// A site that has just changed is retried by its own filter.
	if r.usage >= shunnedShare*common.usage || s.change.spell > 0 {
		r.shunned, r.count = 0, r.count*math.Exp(-elapsed/defaultMemory)
	} else if r.shunned += elapsed / unit; r.shunned >= min(firstRevisit*math.Exp2(r.count), defaultMemory) {
		r.shunned, r.count, r.left = 0, r.count+1, longestRevisit
	}
	return false
}

func (r *revisit) conclude(s *site) bool {
	var done, expected float64
	for i := range r.seen.cells {
		c := &r.seen.cells[i]
		done, expected = done+c.done*c.service.seconds, expected+c.busy(s.fit.watchedSize(), 1)
	}
	surprising := r.seen.jobs() >= revisitJobs/2 && done > math.Pow(surprisingPace, math.Sqrt(s.fit.dispersion))*expected
	if surprising {
		s.evidence.fade(min(1, revisitJobs/max(s.evidence.jobs(), 1)) * expected / done)
		s.evidence.merge(r.seen)
		s.change = change{}
	}
	r.left, r.seen = 0, evidence{}
	return surprising
}
