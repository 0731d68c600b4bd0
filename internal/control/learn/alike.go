package learn

import "math"

// Many fleets are copies of one machine, and differences that chance makes in their fits would only
// unbalance them. So a plan takes a site for a copy of the middle one, as far as its evidence allows.

const (
	// The logarithm of the time of a site that is no copy differs from the middle one's by about this much.
	unlikeSpread = 0.4
	// The share of sites that are copies is taken to be within these.
	leastAlike, mostAlike = 0.4, 0.95
)

// likeness is the chance that the site is a copy of the middle one. By the Savage-Dickey ratio, the
// evidence for a value is its posterior density over its prior one.
func likeness(common *commonGround, strands []strand, atCommonSize trial, prior, posterior []float64, dispersion float64) float64 {
	at := sizeIndex(common.size)
	odds := common.alike / (1 - common.alike) * posterior[at] / prior[at]
	for k, t := range strands {
		if usual := common.alikeSeconds[t.work]; usual > 0 && t.done > 0 {
			// The middle site's own time is uncertain too.
			variance := dispersion / t.done * (1 + 1/common.sites)
			unlike, distance := variance+unlikeSpread*unlikeSpread, math.Log(atCommonSize.seconds[k]/usual)
			odds *= math.Sqrt(unlike/variance) * math.Exp(distance*distance*(1/unlike-1/variance)/2)
		}
	}
	return 1 - 1/(1+odds)
}

// findMiddleSite sets the size and times that copies share.
func (c *commonGround) findMiddleSite(sites []*site) {
	var hopes []float64
	times, alike := map[Work][]float64{}, 0.0
	for _, s := range sites {
		if !s.seenByDoors || !s.fit.made() {
			continue
		}
		hopes, alike = append(hopes, s.fit.hopeful), alike+s.fit.likeness
		for _, v := range s.services {
			if v.jobs >= 1 {
				times[v.work] = append(times[v.work], v.asCopy)
			}
		}
	}
	if len(hopes) < 2 {
		return
	}
	c.size, c.alikeSeconds = math.Floor(median(hopes)), map[Work]float64{}
	c.alike = min(max(alike/float64(len(hopes)), leastAlike), mostAlike)
	for work, all := range times {
		c.alikeSeconds[work] = median(all)
	}
}

// plannedSize is the fit's hopeful size, or the middle site's for a likely copy.
func (s *site) plannedSize(common *commonGround) float64 {
	size := s.fit.hopeful
	if s.fit.likeness > 0.5 && common.size > 0 {
		size = common.size
	}
	if s.fit.atLeast {
		// Sites that copied one another's lower bounds would never be tried beyond them.
		return max(size, s.fit.low+1)
	}
	return size
}

// plannedSeconds goes with plannedSize. It is hopeful only as far as the site may be unlike the others.
func (s *site) plannedSeconds(v *service, common *commonGround) float64 {
	if quickest := common.quickest[v.work]; s.revisit.left > 0 && quickest > 0 {
		return min(v.hopeful, revisitEdge*quickest)
	}
	// Hope grows as a site falls behind its even share of the evidence, as an upper confidence bound does.
	// A site that a bad start has made look slow would otherwise never be tried again.
	behind := common.jobs[v.work] / max(common.sites, 1) / (v.jobs + priorJobs)
	hope := math.Exp(-max(hopeErrors, math.Sqrt(2*math.Log(max(behind, 1)))) * v.standardError / v.seconds)
	usual := common.alikeSeconds[v.work]
	if s.fit.likeness <= 0.5 || usual == 0 {
		return hope * v.hopeful
	}
	own := hope * v.asCopy
	return own * math.Pow(usual/own, s.fit.likeness)
}
