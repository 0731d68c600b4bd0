package mixed

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

// limit is the effect of one outermost pool on the open work that takes it.
type limit struct {
	root *part
	// own and others multiply the queueing at each centre, for the takers and for the rest.
	own, others []float64
	// retries is the attempts that fail for each job.
	saturation, retries float64
	// The weights are those of the load times tilt, which makes it fit, lest they underflow.
	tilt float64
}

func (e *evaluation) newLimit(pool int) *limit {
	mean := e.pools[pool].mean
	load := floats.ScaleTo(make([]float64, len(mean)), trace/floats.Sum(mean), mean)
	for _, k := range e.kinds {
		if k.takes(pool) {
			floats.AddScaled(load, e.rate(k), k.Demands)
		}
	}
	ones := slices.Repeat([]float64{1}, len(e.centres))
	l := &limit{root: e.newPoolPart(pool, load, e.spec.Pools[pool].Tokens), own: ones, others: slices.Clone(ones)}
	l.tilt = min(1, float64(l.root.tokens)/l.root.unqueued())
	l.root.weigh(l.tilt, l.root.tokens)
	l.saturation = l.root.ratio() / l.tilt
	// A load beyond saturation is described by the most that fits, with a wait that goes on growing.
	fits := min(1, Saturated/l.saturation)
	chances := l.root.chances(fits/l.tilt, fits*l.saturation)
	l.root.spread(chances)
	if len(chances) > l.root.tokens && chances[l.root.tokens] > 0 {
		u, beyond := fits*l.saturation, 1+max(0, l.saturation-Saturated)/(1-Saturated)
		l.root.waiting = beyond * chances[l.root.tokens] * u / (1 - u) * (1 + e.holdingSCV(l.root, load)) / 2
		if e.spec.Pools[pool].Retry > 0 {
			l.retries = beyond * retriesOf(chances, u)
		}
	}
	l.root.eachCentre(func(p *part) { l.compare(p, fits) })
	return l
}

// compare sets a centre's factors from the jobs there with the pool and without.
func (l *limit) compare(p *part, fits float64) {
	if p.rates == nil {
		return
	}
	const noise = 1e-9
	lone, load := 1/p.rates[0], fits*p.load
	free := math.Abs(p.newStretches(p.foreign+load, 1).at(0)-lone) + noise
	l.own[p.centre] = (math.Abs(p.jobs/load-lone) + noise) / free
	// To other work, the pool's jobs stand as closed ones would.
	met := 0.0
	for jobs, chance := range p.marginal {
		met += chance * p.stretches.at(jobs)
	}
	l.others[p.centre] = (math.Abs(met-lone) + noise) / free
}

// holdingSCV estimates the variability of the time between a full pool's departures. Holders that never meet
// pass at their own pace, which is exact for one token. The others pass at that of the queues where they
// gather, and as in Chandy and Sauer's composite queue each counts by the square of its part in that time.
func (e *evaluation) holdingSCV(root *part, load []float64) float64 {
	shares, takers := make([]float64, len(e.centres)), e.pools[root.pool].takers
	root.shareDelay(root.tokens, 1, shares)
	var mean, square float64
	for _, s := range takers {
		var time, variance float64
		for j, share := range shares {
			if share > 0 {
				here := share * s.Demands[j] / load[j]
				time, variance = time+here, variance+here*here*e.centres[j].scvWithin(root.tokens)
			}
		}
		mean, square = mean+s.Rate*time, square+s.Rate*(time*time+variance)
	}
	gathered := 1.0
	for j, share := range shares {
		if c := &e.centres[j]; share > 0 && c.PerClass {
			gathered += share * share * ((1+c.SCV)*spreadAt(j, takers) - 2)
		} else {
			gathered += share * share * (c.scvWithin(root.tokens) - 1)
		}
	}
	free := root.unhindered()
	return max(0, free*(square/(mean*mean)-1)+(1-free)*gathered)
}

// scvWithin is the variability that counts in a pool. Sharing is blind to it, if there are jobs enough to share.
func (c *centre) scvWithin(tokens int) float64 {
	if c.FCFS || tokens <= c.Servers || c.isDelay() {
		return c.SCV
	}
	return 1
}

// spreadAt is the mean square of the demands that come to a centre, over the square of their mean.
func spreadAt(j int, takers []Stream) float64 {
	var rate, load, second float64
	for _, s := range takers {
		if demand := s.Demands[j]; demand > 0 {
			rate, load, second = rate+s.Rate, load+s.Rate*demand, second+s.Rate*demand*demand
		}
	}
	return rate * second / (load * load)
}

// retriesOf follows Lam's model of finite buffers: attempts are Poisson, at the rate of which
// the wanted load gets through. chances are those of a pool whose jobs queue, at saturation u.
func retriesOf(chances []float64, u float64) float64 {
	last := len(chances) - 1
	// failures returns the attempts that fail for each that does not, at 1+extra times the wanted rate.
	failures := func(extra float64) float64 {
		room := 0.0
		for _, chance := range chances[:last] {
			room = (room + chance) / (1 + extra)
		}
		return chances[last] * (1 - u) / room
	}
	// Failures grow with the attempts, but in the end only u times as fast.
	low, high := 0.0, failures(0)
	for failures(high) > high {
		low, high = high, 2*high
	}
	for range 52 {
		if middle := (low + high) / 2; failures(middle) > middle {
			low = middle
		} else {
			high = middle
		}
	}
	return high
}
