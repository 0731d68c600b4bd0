package approx

import (
	"math"
	"slices"

	"github.com/sluice-lb/sluice/mva"
)

// holding is the state of the pools under one load. Its slices have an entry for each hold or pool.
type holding struct {
	*pools
	p     *problem
	rates []float64
	// Of each hold: takings a second, the time held, the time to get a token, and the attempts that fail.
	flow, time, wait, retries []float64
	// throughput and held are each pool's totals.
	throughput, held []float64
	// residence is each hold's time at each centre.
	residence [][]float64
	overfull  bool
}

func (ps *pools) newHolding(p *problem, rates []float64) *holding {
	holds := func() []float64 { return make([]float64, len(ps.holds)) }
	h := &holding{
		pools: ps, p: p, rates: rates, flow: holds(), time: holds(), wait: holds(), retries: holds(),
		throughput: make([]float64, len(ps.station)), held: make([]float64, len(ps.station)),
	}
	for range ps.holds {
		h.residence = append(h.residence, make([]float64, len(ps.spec.Centres)))
	}
	return h
}

// start returns the iterated vector, as if nothing queued: the holding
// times, the chains' throughputs, and the attempts that each hold takes.
func (h *holding) start() []float64 {
	x := make([]float64, len(h.holds))
	for i, held := range h.holds {
		eachHeldDemand([]Hold{held.Hold}, 1/held.Times, func(_ int, demand float64) { x[i] += demand })
	}
	for _, k := range h.populated {
		c := h.spec.Chains[k]
		cycle := c.ThinkTime + sum(c.Demands)
		eachHeldDemand(c.Holds, 1, func(_ int, demand float64) { cycle += demand })
		x = append(x, 1/cycle)
	}
	return append(x, slices.Repeat([]float64{1}, len(h.holds))...)
}

func (ps *pools) solve(p *problem, rates []float64) (*answer, *holding, error) {
	h := ps.newHolding(p, rates)
	var a *answer
	settled := iteration{outerTolerance, 1000, 0.4}.runNested(h.start(), func(x, next []float64) bool {
		h.apply(x)
		a = ps.plan.solve(p)
		h.measure(a, next)
		return a.converged
	})
	a.converged = settled
	for pool := range ps.station {
		if !h.overfull && h.isOpen(pool) {
			a.converged = h.refineOpen(pool) && a.converged
		}
	}
	if h.overfull {
		return nil, nil, mva.ErrOverloaded
	}
	return a, h, nil
}

// apply sets the pools' stations and chains from holding times and throughputs.
func (h *holding) apply(x []float64) {
	copy(h.time, x)
	for i, attempts := range x[len(x)-len(h.holds):] {
		h.retries[i] = max(0, attempts-1)
	}
	clear(h.throughput)
	clear(h.held)
	for i, held := range h.holds {
		switch {
		case held.parent >= 0:
			h.flow[i] = h.flow[held.parent]
		case held.class >= 0:
			// A trace of flow keeps the mix defined for a class that has no arrivals.
			h.flow[i] = h.rates[held.class] + 1e-14/h.time[i]
		default:
			h.flow[i] = x[len(h.holds)+held.chain]
		}
		h.flow[i] *= held.Times
		h.throughput[held.Pool] += h.flow[i]
		h.held[held.Pool] += h.flow[i] * h.time[i]
	}
	for k := range h.p.chains {
		c := &h.p.chains[k]
		c.think = h.base.chains[k].think
		for i, u := range c.uses {
			if k >= len(h.populated) || u.station >= len(h.spec.Centres) {
				c.uses[i] = use{station: u.station, priority: math.MinInt}
			}
		}
	}
	for pool, k := range h.chain {
		if k >= 0 {
			h.p.chains[k].think = h.idleTime(pool)
		}
	}
	for i := range h.holds {
		h.p.checkpoint()
		h.applyHold(i)
	}
	h.limitOpenLoad()
}

func (h *holding) idleTime(pool int) float64 {
	return max(0, h.p.chains[h.chain[pool]].population-h.held[pool]) / h.throughput[pool]
}

// mix adds a share of other's visits to a use.
func (u *use) mix(other use, share float64) {
	demand, visits := share*other.demand, share*other.demand/other.service
	if u.demand > 0 {
		visits += u.demand / u.service
	}
	u.residual += (other.residual - u.residual) * demand / (u.demand + demand)
	u.demand += demand
	u.service, u.priority = u.demand/visits, max(u.priority, other.priority)
}

func (h *holding) applyHold(i int) {
	held := &h.holds[i]
	tokens, j := h.chain[held.Pool], h.station[held.Pool]
	for centre, demand := range held.Demands {
		if demand > 0 {
			own := h.newUse(Work{SCVs: held.work.SCVs, Priority: held.work.Priority}, centre, demand, false)
			h.p.use(visitor{tokens, h.p.useOf(tokens, centre)}).mix(own, h.flow[i]/h.throughput[held.Pool])
		}
	}
	taking := use{station: j, demand: h.time[i], service: h.time[i], residual: h.time[i]}
	if held.taker.chain < 0 {
		taking.demand *= h.flow[i]
		h.p.stations[j].open[held.taker.use] = taking
		return
	}
	times := held.Times
	if held.parent >= 0 {
		times = h.flow[i] / h.throughput[h.holds[held.parent].Pool]
	}
	h.p.use(held.taker).mix(taking, times)
	h.p.chains[held.taker.chain].think += times * h.retries[i] * h.spec.Pools[held.Pool].RetryDelay
}

// limitOpenLoad keeps a pool's station solvable while the holding times are too long for it.
func (h *holding) limitOpenLoad() {
	h.overfull = false
	for _, j := range h.station {
		if j < 0 {
			continue
		}
		s := &h.p.stations[j]
		if excess := s.load() / (s.capacity() * (1 - 1e-9)); excess > 1 {
			h.overfull = true
			for i := range s.open {
				s.open[i].demand /= excess
			}
		}
	}
}

// measure reads new holding times and throughputs from the problem's answer.
func (h *holding) measure(a *answer, next []float64) {
	clear(next)
	for i, held := range slices.Backward(h.holds) {
		h.p.checkpoint()
		tokens := h.chain[held.Pool]
		for at, u := range h.p.chains[tokens].uses {
			if u.station >= len(held.Demands) || held.Demands[u.station] == 0 {
				continue
			}
			demand, residence := held.Demands[u.station], a.residence[tokens][at]
			h.residence[i][u.station] = demand * residence / u.demand
			if s := &h.p.stations[u.station]; s.fcfs {
				// Holders wait alike, whatever they ask for.
				own := h.newUse(Work{}, u.station, demand, false).demand
				h.residence[i][u.station] = own + u.service*(residence/u.demand-1)
			}
			next[i] += h.residence[i][u.station]
		}
		if j := h.station[held.Pool]; held.taker.chain < 0 {
			h.wait[i] = h.time[i] * max(0, a.stretch[j][held.taker.use]-1)
		} else {
			u := h.p.use(held.taker)
			h.wait[i] = u.service * max(0, a.residence[held.taker.chain][held.taker.use]/u.demand-1)
		}
		h.wait[i] += h.retries[i] * h.spec.Pools[held.Pool].RetryDelay
		next[len(next)-len(h.holds)+i] = h.attempts(i, a)
		if held.parent >= 0 {
			next[held.parent] += held.Times * (h.wait[i] + next[i])
		}
	}
	copy(next[len(h.holds):], a.throughput[:len(h.populated)])
}

// attempts returns the tries that a taking needs. As in Lam's model of finite buffers, the attempts
// are taken to be Poisson, at the rate of which Erlang's loss formula lets the wanted load through.
func (h *holding) attempts(i int, a *answer) float64 {
	held := &h.holds[i]
	j := h.station[held.Pool]
	s := &h.p.stations[j]
	if h.spec.Pools[held.Pool].RetryDelay == 0 || s.isDelay() {
		return 1
	}
	carried := s.load()
	for k, c := range h.p.chains {
		for _, u := range c.uses {
			if u.station == j && k == held.taker.chain {
				carried += a.throughput[k] * u.demand * (1 - 1/max(1, c.population))
			} else if u.station == j {
				carried += a.throughput[k] * u.demand * thinning(h.p, k, u, a.throughput[k])
			}
		}
	}
	return attemptsFor(min(carried, s.capacity()*(1-1e-9)), s.servers, func(n int) float64 { return float64(n) })
}

// attemptsFor returns offered over carried flow in a loss system with the given rates of departure.
func attemptsFor(carried float64, tokens int, rate func(held int) float64) float64 {
	// The carried flow is concave in the offered flow, so Newton's steps rise to the root.
	offered := carried
	for range 100 {
		blocked, passed, idle := 1.0, 0.0, 0.0
		for n := 1; n <= tokens; n++ {
			total := rate(n) + offered*blocked
			blocked, passed = offered*blocked/total, rate(n)/total
			idle = (idle + 1) * passed
		}
		step := (carried - offered*passed) / (passed - blocked*idle)
		if !(step > 1e-14*offered) || math.IsInf(step, 1) {
			return 1 / passed
		}
		offered += step
	}
	return offered / carried
}

func (h *holding) report(s *Solution) {
	times := make([]float64, len(h.holds))
	for i, held := range h.holds {
		times[i] = held.Times
		if held.parent >= 0 {
			times[i] *= times[held.parent]
		}
		var r *mva.ChainResult
		if held.class >= 0 {
			r = &s.Classes[held.class]
		} else {
			r = &s.Chains[h.populated[held.chain]]
		}
		r.ResponseTime += times[i] * h.wait[i]
		for j, demand := range held.Demands {
			s.add(r, j, times[i]*demand, times[i]*h.residence[i][j])
		}
		pool, flow := &s.Pools[held.Pool], times[i]*r.Throughput
		pool.Throughput += flow
		pool.Held += flow * h.time[i]
		pool.Waiting += flow * h.wait[i]
		pool.Retries += flow * h.retries[i]
	}
}
