package learn

import (
	"maps"
	"math"
	"slices"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// A plan allows for the load of the recent past only as far as it keeps the fleet under this share of its capacity.
const fullestMargin = 0.85

// With several doors the levels are guesses, which the posterior does not know. A size may be off by this factor besides.
const crowdError = 1.12

// Beliefs returns the best estimates, with their uncertainties. They are what people are shown, what
// questions are answered from, and what Restore takes.
func (l *Learner) Beliefs() *sluicev1.Beliefs { return l.state(false) }

// Outlook returns the beliefs to route by. They are hopeful where little is known, so that it comes to be
// known, and their rates allow for a load that has only just gone.
func (l *Learner) Outlook() *sluicev1.Beliefs { return l.state(true) }

func (l *Learner) state(hopeful bool) *sluicev1.Beliefs {
	beliefs, works := &sluicev1.Beliefs{}, l.common.works()
	capacity := map[string]float64{}
	for _, s := range l.sortedSites() {
		if !s.fit.made() || s.seenByDoors && !l.begun {
			continue
		}
		belief := s.belief(hopeful, works, &l.common)
		beliefs.Sites = append(beliefs.Sites, belief)
		for _, t := range belief.GetServiceTimes() {
			capacity[t.GetClass()] += float64(belief.GetConcurrency().GetJobs()) / t.GetSeconds()
		}
	}
	margin := 0.0
	if hopeful {
		margin = l.affordableMargin(capacity)
	}
	for _, name := range slices.Sorted(maps.Keys(l.origins)) {
		beliefs.Origins = append(beliefs.Origins, l.originBelief(name, margin))
	}
	return beliefs
}

func (s *site) belief(hopeful bool, works []Work, common *commonGround) *sluicev1.SiteBelief {
	f := &s.fit
	belief := &sluicev1.SiteBelief{Name: s.name, InOrder: f.inOrder, Slowdown: s.change.slowdown()}
	size, low, high := f.size, f.least, f.high
	if f.seenOnlyFull() {
		low, high = 1, max(high, math.Ceil(f.lowest))
	}
	if f.atLeast {
		size, high = f.least, 0
	}
	if len(s.sightings) > 1 {
		low, high = max(1, math.Round(low/crowdError)), math.Round(high*crowdError)
		if f.atLeast {
			size = max(1, math.Round(size/crowdError))
		}
	}
	if now := s.change.size(s); now != f.watchedSize() {
		size, low, high = now, min(low, now), max(high, now)
	}
	if hopeful {
		speed, growth := s.change.outlook(f)
		size, belief.Slowdown = max(1, math.Round(growth*s.plannedSize(common))), 1/speed
		if s.growth.trying() && s.change.spell == 0 {
			size = max(size, grown(f.size))
		}
		if s.ebb.left > 0 {
			belief.Slowdown *= ebbSlowdown
		}
	}
	if s.seenByDoors {
		belief.Concurrency = &sluicev1.Concurrency{Jobs: uint32(size), Low: uint32(low), High: uint32(high), AtLeast: high == 0}
	}
	known := map[Work]bool{}
	add := func(v service) {
		if hopeful && s.seenByDoors {
			v.seconds = s.plannedSeconds(&v, common)
		}
		known[v.work] = true
		belief.ServiceTimes = append(belief.ServiceTimes, &sluicev1.ServiceTime{
			Class: v.work.Class, Task: v.work.Task, Seconds: boundSeconds(belief.GetSlowdown() * v.seconds),
			StandardError: belief.GetSlowdown() * v.standardError, Jobs: v.jobs, Scv: v.scv,
		})
	}
	for _, v := range s.services {
		if v.seconds > 0 {
			add(*v)
		}
	}
	for _, work := range works {
		if s.seenByDoors && !known[work] {
			seconds, relativeError := common.seconds[work]*s.pace(common, work), math.Sqrt(1/priorJobs)
			add(service{work: work, seconds: seconds, asCopy: seconds, hopeful: seconds, standardError: seconds * relativeError, scv: 1})
		}
	}
	return belief
}

// affordableMargin is the part of the way from the present rates to their recent peaks that the fleet has room for.
func (l *Learner) affordableMargin(capacity map[string]float64) float64 {
	var load, extra float64
	for _, name := range slices.Sorted(maps.Keys(l.origins)) {
		rates := l.origins[name].rates
		for _, class := range slices.Sorted(maps.Keys(rates)) {
			if r := rates[class]; capacity[class] > 0 {
				load, extra = load+r.slow.mean()/capacity[class], extra+max(0, r.peak-r.slow.mean())/capacity[class]
			}
		}
	}
	if extra == 0 {
		return 0
	}
	return min(max((fullestMargin-load)/extra, 0), 1)
}

func (l *Learner) originBelief(name string, margin float64) *sluicev1.OriginBelief {
	o := l.origins[name]
	belief := &sluicev1.OriginBelief{Name: name, Rates: map[string]float64{}, Peers: o.peers}
	for key := range l.doors {
		if key.origin == name {
			belief.Doors++
		}
	}
	for class, r := range o.rates {
		belief.Rates[class] = min(r.slow.mean()+margin*max(0, r.peak-r.slow.mean()), maxAmount)
	}
	for _, site := range slices.Sorted(maps.Keys(o.reach)) {
		reach := &sluicev1.Reach{Site: site, Classes: o.reach[site]}
		if s := l.sites[site]; s != nil {
			t := s.trips.find(name)
			if reach.RoundTrip = t.seconds(); t != nil && t.current.precision > 0 {
				reach.StandardError = 1 / math.Sqrt(t.current.precision)
			}
		}
		belief.Sites = append(belief.Sites, reach)
	}
	return belief
}
