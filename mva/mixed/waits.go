package mixed

import (
	"math"

	"github.com/sluice-lb/sluice/mva"
)

// pressure is the work at a centre that a job of some priority cannot preempt.
type pressure struct {
	// open and closed are loads.
	open, closed float64
	// burst is the variance of work a second beyond that of Poisson arrivals, in the centre's burstUnit.
	burst float64
}

func (e *evaluation) pressureAt(j, priority int) (p pressure) {
	if priority <= 0 {
		p.open = e.movedLoad(j)
		for _, b := range e.centres[j].bursts {
			p.burst += b.weight * e.inner[b.coordinate] * e.inner[b.coordinate]
		}
	}
	for _, k := range e.kinds[:len(e.spec.Streams)] {
		if load := e.rate(k) * k.Demands[j]; load > 0 && k.Priority >= priority {
			p.open, p.burst = p.open+load, p.burst+load*k.Demands[j]*k.Burstiness/e.centres[j].burstUnit(k.Demands[j])
		}
	}
	for k, chain := range e.spec.Chains {
		if chain.Priority >= priority {
			p.closed += e.solved.Chains[k].Throughput * chain.Demands[j]
		}
	}
	return p
}

// addOpenWaits adds what failures and bursts cost the open work at a centre.
func (e *evaluation) addOpenWaits(j int) {
	c := &e.centres[j]
	if c.fails() && c.speed < 1 && !c.Restart && c.Servers > 1 && !c.hasClosed {
		e.stretchKindsFrom(0, j, c.gainFromMovingOn(e.pressureAt(j, math.MinInt).open))
	}
	for i, s := range e.spec.Streams {
		if s.Demands[j] > 0 {
			e.checkpoint()
			p := e.pressureAt(j, s.Priority)
			e.delayKind(i, j, c.burstDelay(p)*c.burstUnit(s.Demands[j])+c.freeServersUnder(p).backlog(p.open, c.typical))
		}
	}
	p := e.pressureAt(j, 0)
	e.Centres[j].Wait += c.freeServersUnder(p).backlog(p.open, c.typical)
	if c.PerClass {
		e.Centres[j].Wait += c.burstDelay(p)
	} else {
		e.stretchKindsFrom(len(e.spec.Streams), j, c.burstDelay(p))
	}
}

// gainFromMovingOn is the stretch of servers that fail, and whose jobs move on, less that of servers that are merely slow.
func (c *centre) gainFromMovingOn(load float64) float64 {
	load = max(load, negligible)
	return 1/c.rates[0] - 1/c.speed + c.rates.queueing(load) - c.slowRates.queueing(load)
}

// burstUnit is what a job's delay from bursts is in proportion to: nothing if it waits once for its turn, and otherwise its demand.
func (c *centre) burstUnit(demand float64) float64 {
	if c.PerClass {
		return 1
	}
	return demand
}

// burstDelay is the delay per burstUnit from the variance of arrivals, which in the diffusion limit adds to that of service.
func (c *centre) burstDelay(p pressure) float64 {
	if p.burst == 0 {
		return 0
	}
	capacity := c.rates.capacity()
	busy := min(max(p.open+p.closed, negligible), capacity*(1-1e-9))
	// This is the chance that all servers are busy, over the room that the open work leaves.
	blocked := c.rates.contention(busy) * (capacity - busy) / (capacity - p.open)
	wait := blocked * p.burst / (2 * busy)
	if !c.FCFS {
		// Sharing keeps long jobs from adding to the effect of bursts.
		wait *= 2 / (1 + c.SCV)
	}
	return wait
}

func (c *centre) freeServersUnder(p pressure) freeServers {
	if !c.Restart || !c.stalls() {
		return c.free
	}
	occupied := min(1, max(p.open+p.closed, negligible)/c.Capacity())
	return binomial(c.Servers, occupied*c.MTTR/(c.MTBF+c.MTTR), c.MTTR)
}

// closedWait is what failures and bursts add to a chain's time at a centre.
func (e *evaluation) closedWait(k, j int) float64 {
	c, chain, solved := &e.centres[j], &e.spec.Chains[k], &e.solved.Chains[k]
	if chain.Demands[j] == 0 || !c.stalls() && !c.bursty {
		return 0
	}
	p, population := e.pressureAt(j, chain.Priority), float64(chain.Population)
	// A rare visitor bears all that an open job would, and chains that fill the centre anyway lose nothing.
	wait := chain.visits(j) * c.burstUnit(chain.Demands[j]/chain.visits(j)) * c.burstDelay(p) * max(0, 1-p.closed/(c.rates.capacity()-p.open))
	wait = max(wait, chain.Demands[j]/c.rates[0]-solved.Jobs[j]/solved.Throughput)
	// A job never waits for a failure that it caused.
	p.closed -= solved.Throughput * chain.Demands[j] / population
	return wait + chain.outageWait(solved, j, c, c.freeServersUnder(p), p.open)
}

// outageWait is a chain's wait for servers that are out of its reach, beside an open load. A job last
// left with a server at hand, so its wait builds up over the time that it was away.
func (c *Chain) outageWait(solved *mva.ChainResult, j int, at *centre, free freeServers, load float64) float64 {
	backlog := free.backlog(load, at.typical)
	if backlog == 0 {
		return 0
	}
	away := max(0, float64(c.Population)-solved.Jobs[j]) / solved.Throughput / c.visits(j)
	return c.visits(j) * backlog * away / (away + free.memory/float64(at.Servers))
}
