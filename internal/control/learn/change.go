package learn

import (
	"math"
	"slices"
)

const (
	// The filter begins once a fit rests on this many jobs.
	jobsToWatch = 60
	// It weighs slowdowns by the powers of slowdownRatio, up to slowdownSteps either way.
	slowdownRatio, slowdownSteps = 1.4, 8
	// A site changes at changeRate a second. A size that the fit itself allows is taken up at plausibleRate.
	changeRate, plausibleRate = 0.002, 0.02
	// A change that has lasted t seconds ends at a rate of 1/t, and at most 1/shortestSpell.
	// So a site that is shunned is tried again, less and less often.
	shortestSpell = 20.0
	// A mean speed this near to 1 is only the filter's own noise.
	ignoredDrift = 0.1
	// firmChance is when a change is taken for real.
	firmChance = 0.95
	// A change becomes the site's nature after quickAdoption seconds, or slowAdoption if it is a slowdown of over
	// graveSlowdown: those mostly pass, and the old fit is then wanted at once.
	quickAdoption, slowAdoption, graveSlowdown = 5.0, 45.0, 1.8
	// It takes jobsToAdopt, which fade over asideMemory seconds. Of the old evidence, carriedJobs are kept.
	jobsToAdopt, asideMemory, carriedJobs = 20.0, 15.0, 300.0
	// For this many seconds after a change has passed, the jobs that end are still its victims.
	aftermath = 3.0
)

// state is a way in which a site may differ from its fit.
type state struct{ slowdown, growth float64 }

// states begins with no change.
var states = func() []state {
	all := []state{{1, 1}}
	for step := 1.0; step <= slowdownSteps; step++ {
		all = append(all, state{math.Pow(slowdownRatio, step), 1}, state{math.Pow(slowdownRatio, -step), 1})
	}
	for _, growth := range []float64{0.25, 0.5, 0.75} {
		all = append(all, state{1, growth})
	}
	return all
}()

// change is the filter of one site.
type change struct {
	chances []float64 // by state; nil until it begins
	// spell is for how many seconds the site has seemed changed, and firm for how many of those surely so.
	spell, firm float64
	// aside holds the spell's evidence, and shaken the seconds of aftermath that are left.
	aside  evidence
	shaken float64
	// relapse is the slowdown that has been adopted, and sinceRelapse how long ago it began.
	relapse, sinceRelapse float64
	// seems is the likeliest change while there is a spell. Its growth is a size, not a factor.
	seems state
}

// slowdown is the present one, if that is firm, and otherwise 1.
func (c *change) slowdown() float64 {
	if c.firm == 0 {
		return 1
	}
	return c.seems.slowdown
}

// size is the present one, likewise.
func (c *change) size(s *site) float64 {
	if c.firm == 0 {
		return s.fit.watchedSize()
	}
	return c.seems.growth
}

// watchedSize is that of no change. Where only a lower bound is known, it is the one that plans test.
func (f *fit) watchedSize() float64 {
	if f.atLeast {
		return f.hopeful
	}
	return f.size
}

func (f *fit) sizeIn(st state) float64 { return max(1, math.Round(st.growth*f.watchedSize())) }

// allows says that a state is no change at all, for all that the fit knows.
func (f *fit) allows(st state) bool {
	size := f.sizeIn(st)
	return st.slowdown == 1 && size >= f.low
}

// outlook is the mean speed and the factor on the size, over the states.
func (c *change) outlook(f *fit) (speed, growth float64) {
	if c.chances == nil {
		return 1, 1
	}
	for i, st := range states {
		speed += c.chances[i] / st.slowdown
		if f.allows(st) {
			st.growth = 1
		}
		growth += c.chances[i] * st.growth
	}
	if math.Abs(speed-1) < ignoredDrift {
		speed = 1
	}
	return speed, growth
}

// advance takes a window into the site's evidence or keeps it aside. It says whether a change was adopted.
func (c *change) advance(s *site, window []observation, elapsed float64) (adopted bool) {
	if c.chances == nil {
		if s.fit.jobs < jobsToWatch {
			s.keep(window)
			return false
		}
		c.chances = make([]float64, len(states))
		c.chances[0] = 1
	}
	// Where jobs are long, so are the windows that say anything, and a change is as rare in them as in any other.
	c.drift(s, elapsed/max(1, s.fit.lumpSeconds))
	c.weigh(s, window)
	chance := c.judge(s)
	if chance > 0.5 {
		c.aside.fade(math.Exp(-elapsed / max(asideMemory, asideMemory*s.fit.meanSeconds*c.seems.slowdown)))
		for i := range window {
			c.aside.add(&window[i].cell, window[i].weight())
		}
		if c.spell += max(elapsed, minWindow); chance > firmChance {
			c.firm += elapsed
		}
		return chance > firmChance && c.adopt(s)
	}
	if c.firm == 0 {
		s.evidence.merge(c.aside) // Leaving out the windows that were slow by chance would bias the fit.
	} else {
		c.shaken = aftermath * max(1, s.fit.lumpSeconds)
	}
	c.spell, c.firm, c.aside = 0, 0, evidence{}
	if c.shaken -= elapsed; c.shaken <= 0 {
		s.keep(window)
	}
	return false
}

func (c *change) drift(s *site, elapsed float64) {
	recovered := -1
	if c.sinceRelapse += elapsed; c.relapse > 1 {
		step := min(math.Round(math.Log(c.relapse)/math.Log(slowdownRatio)), slowdownSteps)
		recovered = slices.Index(states, state{math.Pow(slowdownRatio, -step), 1})
	}
	leaving := func(rate float64) float64 { return -math.Expm1(-rate * elapsed) }
	stays := 1 - leaving(1/max(shortestSpell, c.spell))
	changed := 0.0
	for i := 1; i < len(states); i++ {
		rate := changeRate / float64(len(states))
		switch {
		case !s.seenByDoors && states[i].growth != 1:
			continue
		case i == recovered:
			c.chances[i] += c.chances[0] * leaving(1/max(shortestSpell, c.sinceRelapse))
			changed += c.chances[i]
			continue
		case s.fit.allows(states[i]):
			rate = plausibleRate
		}
		c.chances[i] = stays*c.chances[i] + leaving(rate)
		changed += c.chances[i]
	}
	c.chances[0] = max(1-changed, leaving(1/max(shortestSpell, c.spell)))
	normalize(c.chances)
}

// weigh takes the work done in a window for a Poisson count of lumps, whose mean is the servers' busy time.
func (c *change) weigh(s *site, window []observation) {
	done := 0.0
	for i := range window {
		done += window[i].trust() * window[i].done * window[i].service.seconds
	}
	// Heavy tails make long runs of slow windows, which would pass for change under the dispersion alone.
	unit := s.workUnit() * s.fit.dispersion
	scores := make([]float64, len(states))
	for i, st := range states {
		busy, size := leastSeconds, s.fit.sizeIn(st)
		for j := range window {
			busy += window[j].trust() * window[j].busy(size, st.slowdown)
		}
		scores[i] = math.Log(c.chances[i]) + (done*math.Log(busy)-busy)/unit
	}
	best := slices.Max(scores)
	for i := range scores {
		c.chances[i] = math.Exp(scores[i] - best)
	}
	normalize(c.chances)
}

// judge returns the chance that the site has changed, and notes how: in speed or in size, whichever is likelier.
func (c *change) judge(s *site) float64 {
	var retimed, logSlowdown, resized, logSize float64
	for i, st := range states {
		switch chance := c.chances[i]; {
		case st.slowdown != 1:
			retimed, logSlowdown = retimed+chance, logSlowdown+chance*math.Log(st.slowdown)
		case !s.fit.allows(st):
			resized, logSize = resized+chance, logSize+chance*math.Log(s.fit.sizeIn(st))
		}
	}
	if c.seems = (state{1, s.fit.watchedSize()}); retimed > resized {
		c.seems.slowdown = math.Exp(logSlowdown / retimed)
	} else if resized > 0 {
		c.seems.growth = math.Round(math.Exp(logSize / resized))
	}
	return retimed + resized
}

// adopt makes a change that has lasted the site's nature. What is kept of the old evidence is made to agree with it.
func (c *change) adopt(s *site) bool {
	wait := quickAdoption
	if c.seems.slowdown > graveSlowdown {
		wait = slowAdoption
	}
	if c.firm < wait || c.aside.jobs() < jobsToAdopt {
		return false
	}
	was := s.fit.watchedSize()
	if c.seems.growth != was {
		s.evidence.remove(func(old *cell) bool { return old.level > min(was, c.seems.growth) })
	}
	for i := range s.evidence.cells {
		s.evidence.cells[i].retime(was, c.seems.slowdown)
	}
	s.evidence.fade(min(1, carriedJobs/max(s.evidence.jobs(), 1)))
	s.evidence.merge(c.aside)
	for _, v := range s.services {
		v.seconds *= c.seems.slowdown
	}
	relapse, since := max(c.relapse, 1)*c.seems.slowdown, c.sinceRelapse
	if c.seems.slowdown > graveSlowdown {
		since = c.spell
	}
	if *c = (change{}); relapse > graveSlowdown {
		c.relapse, c.sinceRelapse = relapse, since
	}
	return true
}
