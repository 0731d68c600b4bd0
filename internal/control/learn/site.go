package learn

import (
	"math"
	"slices"
)

const (
	// The other doors' count is this much their latest mean, and the rest their usual one.
	latestShare = 0.8
	// othersBlur is the part of the other doors' variance that is left once a door's own count is known.
	othersBlur = 0.5
	// A queue is deep at deepStretch times a site's size, plus deepJobs.
	deepStretch, deepJobs = 2.5, 2.0
	// A queue that holds up one door's jobs holds up the others' too, so their count follows its own to this power.
	sympathy = 0.25
	// Evidence fades over at least this many service times.
	memoryJobs = 300
	// For its first youth seconds, or service times if those are longer, a site's memory is youngMemory of them.
	youth, youngMemory = 7.0, 2.0
	// A site is fitted again when its evidence has grown by refitGrowth, or after a tenth of its memory.
	refitGrowth = 0.03
)

// site is all that is known of one site.
type site struct {
	name      string
	services  []*service // in order of work
	sightings []*sighting
	trips     trips
	// seenByDoors says that its concurrency can be learnt, and listed is the learner's age when a door last named it.
	seenByDoors bool
	listed      float64
	// age is how much of its youth has gone.
	age float64
	// describedSize is the concurrency that the model or an agent implies, or 0.
	describedSize float64

	evidence evidence
	// timed is what its agent has added since the last window.
	timed []observation
	// ended counts all its jobs. unfitted is the work, in jobs, and unfaded the seconds since the last fit.
	ended, unfitted, unfaded float64
	fit                      fit
	change                   change
	revisit                  revisit
	ebb                      ebb
	growth                   growth
	outcomes                 []Outcome
}

// service is one class at one site.
type service struct {
	work Work
	// described is the time that the model or an agent gives, or 0.
	described float64
	// seconds is the fitted time, or 0 while nothing is known. It rests on so many jobs, and hopeful goes with the hopeful size.
	seconds, hopeful, jobs, standardError, scv float64
	// asCopy is the time that fits if the site has the middle site's size.
	asCopy float64
}

// observation is a cell of one window.
type observation struct {
	cell
	by *sighting // nil for an agent's
	// depth is its level over that of a deep queue.
	depth float64
}

func (o *observation) trust() float64 {
	if o.by == nil {
		return 1
	}
	return o.by.trust
}

// weight is what it counts for in a fit. The jobs of one deep queue all say the same, that the site is full,
// and they are too far from a steady state to tell its size from its speed.
func (o *observation) weight() float64 { return o.trust() / max(1, o.depth*o.depth*o.depth) }

func newSite(name string) *site { return &site{name: name} }

// join drops what an agent timed, since doors see the same jobs, and more of their time.
func (s *site) join(seen *sighting) {
	if !s.seenByDoors {
		s.evidence, s.change, s.timed, s.seenByDoors = evidence{}, change{}, nil, true
	}
	s.sightings = append(s.sightings, seen)
}

func (s *site) dropWork(work Work) (dropped int) {
	unwanted := func(c *cell) bool { return c.service.work == work }
	s.evidence.remove(unwanted)
	s.change.aside.remove(unwanted)
	s.growth.recent.remove(unwanted)
	s.revisit.seen.remove(unwanted)
	before := len(s.services)
	s.services = slices.DeleteFunc(s.services, func(v *service) bool { return v.work == work })
	return before - len(s.services)
}

// advance takes in a window. elapsed is the time that doors' reports covered.
func (s *site) advance(elapsed, memory float64, common *commonGround) {
	window := s.timed
	if s.seenByDoors {
		window = s.observe()
		// A door's counts are part of the others' levels, so a change of trust changes those.
		if s.weighDoors(window, elapsed); slices.ContainsFunc(s.sightings, func(seen *sighting) bool { return seen.trust < 1 }) {
			window = s.observe()
		}
		s.countOutcomes()
		s.trips.advance(s.sightings, s.services, elapsed)
		for _, seen := range s.sightings {
			seen.fresh = nil
		}
	} else if elapsed = 0; len(window) > 0 {
		elapsed = timingSeconds
	}
	s.timed = nil
	if elapsed == 0 && len(window) == 0 && s.fit.made() {
		return
	}
	s.unfaded += elapsed
	changed := s.change.advance(s, window, elapsed)
	if s.seenByDoors && s.fit.made() && s.revisit.advance(s, window, elapsed, common) {
		changed = true
	}
	if changed {
		s.growth = growth{}
	} else if s.change.spell == 0 && s.change.shaken <= 0 && s.seenByDoors {
		changed = s.growth.advance(s, window, elapsed)
	}
	memory = max(memory, memoryJobs*s.fit.meanSeconds)
	if s.seenByDoors && s.ended > 0 && s.age < youth {
		// The first windows come before any change can be told from the site's nature, and often hold a
		// cold start or a stall. So they are forgotten fast.
		unit := max(1, s.fit.meanSeconds)
		s.age, memory = s.age+elapsed/unit, max(youngMemory*unit, elapsed)
	}
	if changed || !s.fit.made() || s.unfitted >= refitGrowth*s.fit.jobs || s.unfaded > memory/10 {
		s.evidence.fade(math.Exp(-s.unfaded / memory))
		s.refit(common)
		s.unfitted, s.unfaded = 0, 0
	}
}

// observe places the doors' fresh work at the levels that the site had.
func (s *site) observe() (window []observation) {
	seconds := s.fit.meanSeconds * s.change.slowdown()
	// presence is the chance that a door's job is at the site, and not on the way.
	presence := func(seen *sighting) float64 {
		if r := s.trips.from(seen.door.origin).seconds(); r > 0 && seconds > 0 {
			return seconds / (seconds + r)
		}
		return 1
	}
	crowd := func(seen *sighting) (mean, variance float64) {
		p := presence(seen)
		mean = p * (latestShare*seen.mean + (1-latestShare)*seen.usual)
		return seen.trust * mean, seen.trust * othersBlur * (p*p*seen.variance + (1-p)*mean)
	}
	var allMean, allVariance float64
	deepLevel := math.Inf(1)
	if s.fit.made() {
		deepLevel = deepStretch*s.fit.watchedSize() + deepJobs
	}
	for _, seen := range s.sightings {
		mean, variance := crowd(seen)
		allMean, allVariance = allMean+mean, allVariance+variance
	}
	for _, seen := range s.sightings {
		ownMean, ownVariance := crowd(seen)
		p, trip := presence(seen), s.trips.from(seen.door.origin)
		for _, work := range seen.fresh {
			for _, l := range work.GetLevels() {
				own := float64(l.GetInFlight() - 1)
				others := max(0, allMean-ownMean)
				if others > 0 {
					others *= math.Pow((own+2)/(seen.mean+2), sympathy)
				}
				c := cell{
					sums:  sums{l.GetJobSeconds(), float64(l.GetCompletions()), float64(l.GetSent()), l.GetSentSeconds(), l.GetSentSquareSeconds()},
					level: 1 + p*own + others, blur: p*(1-p)*own + max(0, allVariance-ownVariance),
				}
				c.cellKey = cellKey{work.service, trip, stepOf(c.level)}
				window = append(window, observation{c, seen, c.level / deepLevel})
			}
		}
	}
	return window
}

// keep adds a window to the site's evidence.
func (s *site) keep(window []observation) {
	for i := range window {
		o := &window[i]
		s.evidence.add(&o.cell, o.weight())
		s.ended += o.done
		// Jobs that do not end are news too.
		s.unfitted += max(o.done, o.seconds/max(o.level*s.fit.meanSeconds, minWindow))
	}
}

// workUnit is the variance of the work that a site gets done, over its mean.
func (s *site) workUnit() float64 { return max(s.fit.dispersion*s.fit.lumpSeconds, leastSeconds) }
