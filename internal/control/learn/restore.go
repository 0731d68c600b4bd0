package learn

import (
	"math"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// recalledJobs is the most that a stored belief about one class at one site is worth.
const recalledJobs = 2000

// Restore takes up beliefs that were stored, for the sites and origins that it knows nothing of. They
// become evidence like any other, which fades, and which a change overrules. What makes no sense is left out.
func (l *Learner) Restore(stored *sluicev1.Beliefs) {
	for _, belief := range stored.GetSites() {
		if name := belief.GetName(); fleet.CheckName("site", name) == nil && l.sites[name] == nil && l.site(name) != nil {
			l.restoreSite(l.sites[name], belief)
		}
	}
	l.common = findCommonGround(l.sortedSites())
	for _, belief := range stored.GetOrigins() {
		if name := belief.GetName(); fleet.CheckName("origin", name) == nil && l.origins[name] == nil && l.origin(name) != nil {
			l.restoreOrigin(l.origins[name], belief)
		}
	}
}

func (l *Learner) restoreSite(s *site, belief *sluicev1.SiteBelief) {
	concurrency := belief.GetConcurrency()
	size := float64(min(max(concurrency.GetJobs(), 1), largestSize))
	// These levels show the size as it was shown before: from below, and perhaps from above.
	levels := []float64{1}
	if s.seenByDoors, s.listed = concurrency != nil, l.age; s.seenByDoors {
		if levels, l.begun = []float64{math.Ceil(size / 2), size}, true; !concurrency.GetAtLeast() {
			levels = append(levels, 2*size)
		}
	}
	// A slowdown that was under way is more likely over than not, and is soon seen again.
	slowdown := belief.GetSlowdown()
	if !(slowdown > 0) {
		slowdown = 1
	}
	for _, t := range belief.GetServiceTimes() {
		seconds := t.GetSeconds() / slowdown
		if checkAmounts(seconds, t.GetJobs()) != nil || seconds == 0 || t.GetJobs() == 0 || fleet.CheckName("class", t.GetClass()) != nil ||
			s.seenByDoors && !l.noteClass(t.GetClass()) {
			continue
		}
		v := l.service(s, Work{t.GetClass(), t.GetTask()})
		if v == nil {
			continue
		}
		v.seconds = boundSeconds(seconds)
		for _, level := range levels {
			c := unseenCell(v, level, min(t.GetJobs(), recalledJobs)/float64(len(levels)), v.seconds*max(1, level/size))
			s.evidence.add(&c, 1)
		}
		v.described = v.seconds
	}
	s.fit.inOrder, s.describedSize, s.age = belief.GetInOrder(), size, youth
	s.refit(&commonGround{})
	s.describedSize = 0
	for _, v := range s.services {
		v.described = 0
	}
}

func (l *Learner) restoreOrigin(o *origin, belief *sluicev1.OriginBelief) {
	o.reach = map[string][]string{}
	if checkAmounts(belief.GetPeers()) == nil {
		o.peers = belief.GetPeers()
	}
	for class, jobs := range belief.GetRates() {
		if checkAmounts(jobs) == nil && fleet.CheckName("class", class) == nil && l.noteClass(class) {
			seen := tally{jobs * quickMemory, quickMemory}
			o.rates[class] = &rate{slow: seen, quick: seen, peak: peakMargin * jobs}
		}
	}
	for _, reach := range belief.GetSites() {
		s := l.sites[reach.GetSite()]
		if s == nil {
			continue
		}
		o.reach[s.name] = reach.GetClasses()
		if t := s.trips.from(belief.GetName()); reach.GetStandardError() > 0 && checkAmounts(reach.GetRoundTrip(), reach.GetStandardError()) == nil {
			t.current = guess{reach.GetRoundTrip(), math.Pow(max(reach.GetStandardError(), leastSeconds), -2)}
			t.settle()
		}
	}
}
