package control

import (
	"maps"
	"math"
	"slices"
	"sync"
	"time"
)

// rampSteps is the number of equal steps in a ramp, and so the first is a tenth.
const rampSteps = 10

// hold is a reason to give a site less of some work than the best plan does.
type hold struct {
	// silent limits it to its share in the table in force.
	silent bool
	// failing leaves it only a probe, and suspect only an even share of other origins' work.
	failing, suspect bool
	// ramp is the part of its best share that it may have, or 0 if it is not ramping up.
	ramp float64
}

// soft holds give way when the other sites cannot carry the load.
func (h hold) soft() bool { return h.failing || h.suspect || h.ramp > 0 }

// findHolds works out the round's holds from the view and from the round before.
func (c *Core) findHolds(now time.Time, r, last *round) {
	if c.routing.IsZero() && len(r.view.keys) > 0 {
		c.routing = now
	}
	r.holds, r.since = map[placement]hold{}, map[placement]time.Time{}
	mark := func(p placement, change func(*hold)) {
		h := r.holds[p]
		change(&h)
		r.holds[p] = h
	}
	for _, p := range r.view.suspects {
		mark(p, func(h *hold) { h.suspect = true })
	}
	inUse := sync.OnceValue(func() map[placement]bool { return placements(r.against.GetRouting()) })
	retry := retryProbed
	if c.options.ProbeShare < 0 {
		retry = retryUnprobed
	}
	for _, key := range r.view.keys {
		hosts := map[string]outcomes{}
		for site := range r.view.hosts[key] {
			hosts[site] = r.view.site[site].work[key].outcomes
			if r.view.site[site].silent && r.against != nil {
				mark(placement{key, site}, func(h *hold) { h.silent = true })
			}
		}
		wasFailing := func(site string) bool { return last.holds[placement{key, site}].failing }
		for _, site := range failingSites(now, hosts, wasFailing, retry) {
			mark(placement{key, site}, func(h *hold) { h.failing = true })
			r.warn(warnSiteFailing, site, key.class, "site %q fails %.0f%% of %s, and gets only what no other can carry", site, 100*hosts[site].latest, key)
		}
		for site := range hosts {
			if p := (placement{key, site}); !r.holds[p].failing {
				if ramp := c.ramp(now, p, r, last, inUse); ramp < 1 {
					mark(p, func(h *hold) { h.ramp = ramp })
				}
			}
		}
	}
}

// ramp notes since when a site has been fit for some work, and returns the part of its share that it may have.
func (c *Core) ramp(now time.Time, p placement, r, last *round, inUse func() map[placement]bool) float64 {
	since, wasFit := last.since[p]
	if !wasFit {
		// While agents are still finding a new optimizer, it is not their sites that are new.
		starting := now.Sub(c.routing) < c.options.SilentAfter && !last.view.excused[p.site] && !last.holds[p].failing
		if !starting && last.view.hosts[p.workKey] != nil && r.against != nil && (last.holds[p].failing || !inUse()[p]) {
			since = now
		}
	}
	r.since[p] = since
	if since.IsZero() || c.options.Ramp < 0 {
		return 1
	}
	return min(1, (1+math.Floor((rampSteps-1)*float64(now.Sub(since))/float64(c.options.Ramp)))/rampSteps)
}

// heldPlacements are in a fixed order, so that the same reports give the same reasons.
func heldPlacements(holds map[placement]hold) []placement {
	return slices.SortedFunc(maps.Keys(holds), func(a, b placement) int {
		return slices.Compare([]string{a.site, a.class, a.task}, []string{b.site, b.class, b.task})
	})
}
