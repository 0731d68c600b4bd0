package mixed

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

// part is a centre or a pool within an outermost pool, as that pool's takers see it.
type part struct {
	// One of centre and pool is absent.
	centre, pool int
	checkpoint   func()
	// weights[n] is the product-form weight of n takers here. It ends where the rest is negligible.
	weights []float64
	// marginal holds the chances of 0, 1, ... takers here, and jobs is their mean, less those that wait for a token.
	marginal []float64
	jobs     float64

	// At a centre: the takers' load, the load of others that they cannot preempt, and the closed jobs beside them.
	load, foreign, closed float64
	rates                 rates
	stretches             stretches

	// In a pool: what it holds, and the weights of 0 to tokens holders.
	parts   []*part
	tokens  int
	inside  []float64
	waiting float64
}

func (e *evaluation) newPoolPart(pool int, load []float64, most int) *part {
	declared := &e.spec.Pools[pool]
	p := &part{centre: absent, pool: pool, checkpoint: e.spec.Options.Checkpoint, tokens: min(most, declared.Tokens)}
	for _, j := range declared.Centres {
		if load[j] > 0 {
			p.parts = append(p.parts, e.newCentrePart(j, load[j], p.tokens))
		}
	}
	for _, inner := range declared.Inner {
		if nested := e.newPoolPart(inner, load, p.tokens); nested.parts != nil {
			p.parts = append(p.parts, nested)
		}
	}
	return p
}

func (e *evaluation) newCentrePart(j int, load float64, most int) *part {
	p := &part{centre: j, pool: absent, checkpoint: e.spec.Options.Checkpoint, load: load, rates: e.centres[j].rates}
	if p.rates == nil {
		return p
	}
	p.foreign = max(0, e.pressureAt(j, 0).open-load) + e.pressureAt(j, 1).closed
	p.foreign = min(p.foreign, (p.rates.capacity()-load)*(1-1e-12))
	for k, chain := range e.spec.Chains {
		if chain.Priority == 0 {
			p.closed += e.solved.Chains[k].Jobs[j]
		}
	}
	p.stretches = p.newStretches(p.foreign, most+1)
	return p
}

// stretches gives the stretch of an arrival that finds some takers, beside an open load and a fixed number of closed jobs.
type stretches struct {
	head             []float64
	headroom, closed float64
}

func (p *part) newStretches(load float64, count int) stretches {
	return stretches{p.rates.stretches(load, count+int(p.closed)+1, p.checkpoint), p.rates.capacity() - load, p.closed}
}

func (s stretches) at(takers int) float64 {
	if s.headroom == 0 {
		return 1
	}
	whole := func(found int) float64 {
		if found < len(s.head) {
			return s.head[found]
		}
		return float64(found+1) / s.headroom
	}
	found, fraction := math.Modf(s.closed)
	return (1-fraction)*whole(takers+int(found)) + fraction*whole(takers+int(found)+1)
}

func (p *part) eachCentre(visit func(*part)) {
	if p.centre != absent {
		visit(p)
	}
	for _, inner := range p.parts {
		inner.eachCentre(visit)
	}
}

// unqueued is the number of takers that would be here if none met another.
func (p *part) unqueued() (jobs float64) {
	p.eachCentre(func(c *part) { jobs += c.load * c.stretches.at(0) })
	return jobs
}

// unhindered is 1 if a full pool's holders never meet, and falls as they hinder one another.
func (p *part) unhindered() float64 {
	share := p.inside[1] / p.inside[0] / float64(p.tokens) / p.ratio()
	if !(share < 1) {
		return 1
	}
	return share * share
}

// weigh finds the weights of up to most takers, under their load times tilt.
func (p *part) weigh(tilt float64, most int) {
	if p.centre != absent {
		p.weights = series(most, func(n int) float64 { return tilt * p.load * p.stretches.at(n) / float64(n+1) })
		return
	}
	for _, inner := range p.parts {
		inner.weigh(tilt, p.tokens)
	}
	p.inside = p.product(nil)
	p.weights = p.inside
	if ratio := p.ratio(); most > p.tokens && ratio > 0 {
		first := slices.IndexFunc(p.inside, func(w float64) bool { return w > 0 })
		p.weights = series(most, func(n int) float64 {
			switch {
			case n < first:
				return rescaleAbove
			case n < p.tokens:
				return p.inside[n+1] / p.inside[n]
			}
			return ratio
		})
	}
}

// ratio is the load over the throughput with every token out, or 0 if that state is beyond reach.
func (p *part) ratio() float64 {
	if len(p.inside) <= p.tokens || p.inside[p.tokens-1] == 0 {
		return 0
	}
	return p.inside[p.tokens] / p.inside[p.tokens-1]
}

// series returns terms from 0 up to last with the given ratios, scaled to a peak of 1. It stops once they are negligible.
func series(last int, ratio func(n int) float64) []float64 {
	terms, peak := []float64{0}, 0.0
	for n := 0; n < last && (n < 2 || terms[n] > peak+math.Log(negligible)); n++ {
		terms = append(terms, terms[n]+math.Log(ratio(n)))
		peak = max(peak, terms[n+1])
	}
	for n := range terms {
		terms[n] = math.Exp(terms[n] - peak)
	}
	return terms
}

// product convolves the weights of a pool's parts, but for one.
func (p *part) product(without *part) []float64 {
	product := []float64{1}
	for _, inner := range p.parts {
		if inner == without {
			continue
		}
		p.checkpoint()
		next := make([]float64, min(len(product)+len(inner.weights)-1, p.tokens+1))
		for n, weight := range product {
			terms := min(len(inner.weights), len(next)-n)
			floats.AddScaled(next[n:n+terms], weight, inner.weights[:terms])
		}
		product = next
	}
	return product
}

// chances returns those of 0, 1, ... tokens being out, under the weighed load times a factor.
func (p *part) chances(factor, saturation float64) []float64 {
	chances, peak := make([]float64, len(p.inside)), math.Inf(-1)
	for n, weight := range p.inside {
		chances[n] = math.Log(weight) + float64(n)*math.Log(factor)
		peak = max(peak, chances[n])
	}
	for n := range chances {
		chances[n] = math.Exp(chances[n] - peak)
	}
	if len(chances) > p.tokens {
		chances[p.tokens] /= 1 - saturation
	}
	floats.Scale(1/floats.Sum(chances), chances)
	return chances
}

// spread finds where the takers are, given the chances of 0, 1, ... of them in this part.
func (p *part) spread(chances []float64) {
	p.marginal, p.jobs, p.waiting = chances, 0, 0
	holders := make([]float64, len(p.inside))
	for n, chance := range chances {
		if p.pool != absent {
			p.waiting += chance * float64(max(0, n-p.tokens))
			n = min(n, len(holders)-1)
			holders[n] += chance
		}
		p.jobs += chance * float64(n)
	}
	for _, inner := range p.parts {
		inner.spread(p.marginalOf(inner, holders))
	}
}

// marginalOf returns the chances of 0, 1, ... takers in one of a pool's parts, from those in all together.
func (p *part) marginalOf(inner *part, holders []float64) []float64 {
	rest, marginal := p.product(inner), make([]float64, min(len(inner.weights), len(holders)))
	for n, chance := range holders {
		if chance == 0 || p.inside[n] == 0 {
			continue
		}
		p.checkpoint()
		for here := max(0, n-len(rest)+1); here <= n && here < len(marginal); here++ {
			marginal[here] += chance * (inner.weights[here] * rest[n-here] / p.inside[n])
		}
	}
	return marginal
}

// shareDelay gives each centre its part in the time between departures from a pool with so many
// jobs in it: the share of the last job that it would hold.
func (p *part) shareDelay(jobs int, share float64, shares []float64) {
	if p.centre != absent {
		shares[p.centre] = share
		return
	}
	jobs = min(jobs, len(p.inside)-1)
	last := make([]float64, jobs+1)
	last[jobs], last[jobs-1] = 1, -1
	for _, inner := range p.parts {
		added := 0.0
		for here, change := range p.marginalOf(inner, last) {
			added += float64(here) * change
		}
		inner.shareDelay(jobs, share*max(0, added), shares)
	}
}
