package approx

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

// problem is a network under one load, in the form that the methods work on.
type problem struct {
	stations   []station
	chains     []chain
	checkpoint func()
}

type station struct {
	servers          int
	rates            []float64
	fcfs, preemptive bool
	propagation      float64
	// irregular marks a station that breaks product form.
	irregular bool
	// open lists the open streams, the plain load first.
	open []use
}

// use is a chain's or an open stream's business at one station.
type use struct {
	station int
	// demand is per cycle for a chain, and per second (a load) for a stream.
	demand float64
	// service is the mean time of a visit, and residual the mean that is left of one in progress.
	service, residual float64
	priority          int
	// burst is what irregular arrivals add to the residual.
	burst float64
}

type chain struct {
	population, think float64
	uses              []use
}

// answer is the solution of a problem.
type answer struct {
	throughput []float64
	// residence is each chain's time per cycle for each of its uses.
	residence [][]float64
	// stretch is each station's time over demand for each of its streams.
	stretch   [][]float64
	converged bool
}

func newAnswer(p *problem) *answer {
	a := &answer{
		throughput: make([]float64, len(p.chains)), residence: make([][]float64, len(p.chains)),
		stretch: make([][]float64, len(p.stations)), converged: true,
	}
	for k, c := range p.chains {
		a.residence[k] = make([]float64, len(c.uses))
	}
	for j, s := range p.stations {
		a.stretch[j] = make([]float64, len(s.open))
	}
	return a
}

func (a *answer) hasNaN() bool {
	return floats.HasNaN(a.throughput) || slices.ContainsFunc(a.residence, floats.HasNaN) || slices.ContainsFunc(a.stretch, floats.HasNaN)
}

func fill(v []float64, x float64) {
	for i := range v {
		v[i] = x
	}
}

func (s *station) isDelay() bool { return s.servers == 0 && len(s.rates) == 0 }

// capacity is the open load that fills the station.
func (s *station) capacity() float64 {
	switch {
	case len(s.rates) > 0:
		return s.rates[len(s.rates)-1]
	case s.servers == 0:
		return math.Inf(1)
	}
	return float64(s.servers)
}

func (s *station) load() float64 {
	load := 0.0
	for _, u := range s.open {
		load += u.demand
	}
	return load
}

func (p *problem) clone() *problem {
	c := &problem{slices.Clone(p.stations), slices.Clone(p.chains), p.checkpoint}
	for j := range c.stations {
		c.stations[j].open = slices.Clone(c.stations[j].open)
	}
	for k := range c.chains {
		c.chains[k].uses = slices.Clone(c.chains[k].uses)
	}
	return c
}

// visitor locates a use among the chains.
type visitor struct{ chain, use int }

func (p *problem) visitors() [][]visitor {
	visitors := make([][]visitor, len(p.stations))
	for k, c := range p.chains {
		for i, u := range c.uses {
			visitors[u.station] = append(visitors[u.station], visitor{k, i})
		}
	}
	return visitors
}

func (p *problem) use(v visitor) *use { return &p.chains[v.chain].uses[v.use] }

// size returns the number of population vectors, of jobs and of uses.
func (p *problem) size() (states, jobs, uses float64) {
	states = 1
	for _, c := range p.chains {
		states *= c.population + 1
		jobs += c.population
		uses += float64(len(c.uses))
	}
	return states, jobs, uses
}

func (p *problem) isWhole() bool {
	return !slices.ContainsFunc(p.chains, func(c chain) bool { return c.population != math.Floor(c.population) })
}

func (p *problem) isProductForm() bool {
	return !slices.ContainsFunc(p.stations, func(s station) bool { return s.irregular })
}

func (p *problem) isLoadDependent() bool {
	return slices.ContainsFunc(p.stations, func(s station) bool { return len(s.rates) > 0 })
}

// anyUse reports whether a chain or a stream at an irregular station passes the test.
func (p *problem) anyUse(test func(use) bool) bool {
	irregular := func(u use) bool { return p.stations[u.station].irregular && test(u) }
	return slices.ContainsFunc(p.chains, func(c chain) bool { return slices.ContainsFunc(c.uses, irregular) }) ||
		slices.ContainsFunc(p.stations, func(s station) bool { return s.irregular && slices.ContainsFunc(s.open, test) })
}

func differ(a, b float64) bool { return math.Abs(a-b) > 1e-12*max(a, b) }

func (u use) isNotExponential() bool { return differ(u.residual, u.service) }

// Subnetwork is a set of centres and the chains that are local to them, by index.
type Subnetwork struct{ Centres, Chains []int }

// extract returns a subnetwork as a problem of its own. Time spent elsewhere is left out.
func (p *problem) extract(sub Subnetwork) *problem {
	part := &problem{checkpoint: p.checkpoint}
	for _, j := range sub.Centres {
		part.stations = append(part.stations, p.stations[j])
	}
	for _, k := range sub.Chains {
		p.checkpoint()
		c := chain{population: p.chains[k].population, think: p.chains[k].think}
		for _, u := range p.chains[k].uses {
			if u.station = slices.Index(sub.Centres, u.station); u.station >= 0 {
				c.uses = append(c.uses, u)
			}
		}
		part.chains = append(part.chains, c)
	}
	return part
}

// insert copies a subnetwork's answer into that of the whole problem.
func (a *answer) insert(p *problem, sub Subnetwork, part *answer) {
	a.converged = a.converged && part.converged
	for i, j := range sub.Centres {
		copy(a.stretch[j], part.stretch[i])
	}
	for i, k := range sub.Chains {
		p.checkpoint()
		a.throughput[k] = part.throughput[i]
		inside := part.residence[i]
		for n, u := range p.chains[k].uses {
			if slices.Contains(sub.Centres, u.station) {
				a.residence[k][n], inside = inside[0], inside[1:]
			}
		}
	}
}
