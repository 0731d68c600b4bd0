package approx

import (
	"math"
	"slices"
)

const (
	// openLevels is how far beyond the closed jobs a stand-in's rates go. The last holds from there on.
	openLevels = 24
	// paddingLevels keeps those rates clear of the end of the lone queue's room,
	// where jobs pile up behind several servers that are all in a slow phase.
	paddingLevels = 200
)

// standIn is a load-dependent exponential station in place of an FCFS one.
type standIn struct {
	station  int
	visitors []visitor
	// at is where its rates start in the iterated vector. After them come the
	// factors on the demands of its visitors and of its streams.
	at, levels int
	// service is the mean over all visits.
	service float64
	// swamped reports that the last rate had to be raised to carry the open load.
	swamped bool
}

func marieWork(p *problem) float64 {
	if p.isProductForm() || len(p.formulas()) > 0 {
		return math.Inf(1)
	}
	_, jobs, _ := p.size()
	work, levels := convolutionWork(p), jobs+openLevels
	for _, s := range p.stations {
		if s.irregular && s.servers >= maxPhaseStates {
			return math.Inf(1)
		}
		if s.irregular {
			work += levels * (30*levels + math.Pow(float64(min(maxPhaseStates, 8*s.servers)), 3))
			work += paddingLevels * 2 * math.Pow(float64(s.servers+1), 3)
		}
	}
	return work * typicalSweeps
}

// solveMarie finds stand-ins that, fed as the rest of the network feeds them, have the
// queue length distribution that the real service times would give.
func solveMarie(p *problem) *answer {
	surrogate := p.clone()
	var standIns []standIn
	var x []float64
	for j, visitors := range p.visitors() {
		if s := &surrogate.stations[j]; s.irregular {
			in := standIn{station: j, visitors: visitors, at: len(x), levels: openLevels + s.servers}
			for _, v := range visitors {
				in.levels += int(p.chains[v.chain].population)
			}
			for n := range in.levels {
				x = append(x, float64(min(n+1, s.servers)))
			}
			x[len(x)-1] -= s.load() // The last rate is kept as its excess over the open load.
			x = append(x, slices.Repeat([]float64{1}, len(visitors)+len(s.open))...)
			standIns, s.irregular = append(standIns, in), false
		}
	}
	c := newConvolution(surrogate)
	var a *answer
	settled := iteration{outerTolerance, 300, 1}.run(x, func(x, next []float64) {
		for _, in := range standIns {
			s := &surrogate.stations[in.station]
			s.servers, s.rates = 0, slices.Clone(x[in.at:in.at+in.levels])
			factors := x[in.at+in.levels:]
			for i, v := range in.visitors {
				surrogate.use(v).demand = p.use(v).demand * factors[i]
			}
			for i, u := range p.stations[in.station].open {
				s.open[i].demand = u.demand * factors[len(in.visitors)+i]
			}
			s.rates[in.levels-1] += s.load()
		}
		a = c.solve()
		for i := range standIns {
			standIns[i].refit(p, c, a, next[standIns[i].at:])
		}
	})
	for _, in := range standIns {
		for i, u := range p.stations[in.station].open {
			a.stretch[in.station][i] = 1 + max(0, a.stretch[in.station][i]-1)*in.service/u.service
		}
	}
	a.converged = settled && !slices.ContainsFunc(standIns, func(in standIn) bool { return in.swamped })
	return a
}

func (in *standIn) refit(p *problem, c *convolution, a *answer, next []float64) {
	s := &p.stations[in.station]
	var busy, visits, remaining float64
	add := func(u use, load float64) {
		busy, visits, remaining = busy+load, visits+load/u.service, remaining+load*u.residual
	}
	for _, u := range s.open {
		add(u, u.demand)
	}
	for _, v := range in.visitors {
		add(*p.use(v), a.throughput[v.chain]*p.use(v).demand)
	}
	in.service = busy / visits
	// A trace of open load defines the rates that an open arrival would meet.
	load := c.stations[in.station].load() + 1e-12
	scv, levels := 2*remaining/busy/in.service-1, in.levels+1
	if math.IsNaN(scv) {
		next[0] = scv // The iteration has run out of range, and this ends it.
		return
	}
	if s.servers > 1 && scv > 1 {
		levels += paddingLevels
	}
	arrivals := arrivalRates(c.rest[in.station][:in.levels-openLevels-s.servers+1], c.busy[in.station], load, levels, p.checkpoint)
	copy(next, departureRates(arrivals, s.servers, scv, p.checkpoint)[:in.levels])
	excess, least := next[in.levels-1]-load, 1e-3*(float64(s.servers)-s.load())/(1+scv)
	next[in.levels-1], in.swamped = max(excess, least), excess < least
	// Under FCFS every class waits alike, whereas the stand-in stretches each in proportion to its demand.
	factor := func(u use, stretch float64) float64 {
		return (in.service + (u.service-in.service)/max(1, stretch)) / u.service
	}
	for i, v := range in.visitors {
		next[in.levels+i] = factor(*p.use(v), a.residence[v.chain][v.use]/c.use(v).demand)
	}
	for i, u := range s.open {
		next[in.levels+len(in.visitors)+i] = factor(u, a.stretch[in.station][i])
	}
}

// arrivalRates returns the load offered to a station when it holds each number of jobs, open and closed together.
func arrivalRates(rest []float64, busy, load float64, levels int, checkpoint func()) []float64 {
	// The weight of n jobs is the sum over m of C(n,m) load^(n-m) busy^m rest[m], which Pascal's rule builds.
	// ratios[m] is the quotient of neighbours in the current row.
	ratios := make([]float64, len(rest))
	for m := range len(rest) - 1 {
		ratios[m] = busy * max(rest[m+1], 1e-280) / max(rest[m], 1e-280)
	}
	rates := make([]float64, levels)
	for n := range rates {
		checkpoint()
		rates[n] = load + ratios[0]
		for m := range len(ratios) - 1 {
			ratios[m] *= (load + ratios[m+1]) / (load + ratios[m])
		}
	}
	return rates
}
