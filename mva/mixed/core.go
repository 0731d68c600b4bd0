package mixed

import (
	"cmp"

	"github.com/sluice-lb/sluice/mva/approx"
)

// mostMeanRates is the largest pool of failing servers that chains see server by server.
// The work of that grows with the square of their number.
const mostMeanRates = 256

// coreSpec is the network as package approx sees it, with the kinds as its classes.
func (n *Network) coreSpec() approx.Spec {
	var spec approx.Spec
	for j := range n.centres {
		spec.Centres = append(spec.Centres, n.centres[j].coreCentre())
	}
	for _, pool := range n.spec.Pools {
		spec.Pools = append(spec.Pools, approx.Pool{Tokens: pool.Tokens, RetryDelay: pool.Retry})
	}
	for _, k := range n.kinds {
		spec.Classes = append(spec.Classes, n.coreWork(k.Demands, nil, k.Priority))
	}
	for _, chain := range n.spec.Chains {
		work := n.coreWork(chain.Demands, chain.Visits, chain.Priority)
		for _, take := range chain.Takes {
			if hold, holds := n.coreHold(take.Pool, work.Demands, take.Share); holds {
				hold.Times = take.Share
				work.Holds = append(work.Holds, hold)
			}
		}
		spec.Chains = append(spec.Chains, approx.Chain{Population: float64(chain.Population), ThinkTime: chain.ThinkTime, Work: work})
	}
	return spec
}

// coreCentre also sets the centre's speed. Failing servers become slow ones, unless chains
// can be given the mean rates, which know that a job moves to a server that works.
func (c *centre) coreCentre() approx.Centre {
	c.speed = 1
	movesOn := c.fails() && !c.Restart && c.Servers > 1
	switch {
	case c.Curve != nil:
		return approx.Centre{Rates: c.Curve}
	case c.Propagation > 0:
		frame := c.withoutOverhead(c.visit, 1)
		c.speed = c.visit / frame
		return approx.Centre{Servers: 1, FCFS: true, SCV: &c.SCV, ServiceTime: frame, Propagation: c.Propagation}
	case movesOn && c.hasClosed && c.Servers <= mostMeanRates && c.residual() == 1 && !c.PerClass && !c.ranked:
		c.service = c.newService()
		return approx.Centre{Rates: c.rates}
	}
	c.speed = c.availability()
	core := approx.Centre{Servers: c.Servers, Preemptive: c.ranked, ServiceTime: c.visit / c.speed}
	if core.FCFS = c.FCFS && (c.SCV != 1 || c.PerClass || c.ranked); core.FCFS {
		core.SCV = &c.SCV
	}
	return core
}

func (n *Network) coreWork(demands, visits []float64, priority int) approx.Work {
	work := approx.Work{Demands: make([]float64, len(demands)), Visits: make([]float64, len(demands)), Priority: priority}
	copy(work.Visits, visits)
	for j, demand := range demands {
		c := &n.centres[j]
		work.Demands[j] = demand / c.speed
		if c.FCFS && !c.PerClass {
			work.Visits[j] = demand / c.visit
		} else if c.Propagation > 0 {
			work.Demands[j] = c.withoutOverhead(demand, cmp.Or(work.Visits[j], 1))
		}
	}
	return work
}

// withoutOverhead leaves the time to send some frames, since the core adds the overhead itself.
func (c *centre) withoutOverhead(demand, frames float64) float64 {
	return max(demand-frames*ChannelOverhead*c.Propagation, 1e-12*demand)
}

// coreHold moves the demands that a pool holds out of free, and reports whether there were any.
func (n *Network) coreHold(pool int, free []float64, share float64) (hold approx.Hold, holds bool) {
	hold = approx.Hold{Pool: pool, Demands: make([]float64, len(free))}
	for _, j := range n.spec.Pools[pool].Centres {
		if free[j] > 0 {
			hold.Demands[j], free[j], holds = free[j]/share, 0, true
		}
	}
	for _, inner := range n.spec.Pools[pool].Inner {
		if nested, used := n.coreHold(inner, free, share); used {
			hold.Holds, holds = append(hold.Holds, nested), true
		}
	}
	return hold, holds
}

func (n *Network) coreLoad(at state) []float64 {
	load := make([]float64, 0, len(n.centres)+len(n.kinds))
	for j := range n.centres {
		load = append(load, at.inner[j]/n.centres[j].speed)
	}
	for _, k := range n.kinds {
		load = append(load, at.rate(k))
	}
	return load
}
