package mixed

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/sluice-lb/sluice/mva"
	"github.com/sluice-lb/sluice/mva/approx"
)

// Solution is the steady state of a network.
type Solution struct {
	// Times has one entry for each coordinate. A movable job's response time is the sum of its uses times these.
	Times   []float64
	Centres []CentreResult
	Chains  []ChainResult
	Pools   []PoolResult
	// Streams holds each stream's response time.
	Streams []float64
	// OpenJobs is the mean number of open jobs present.
	OpenJobs float64
	// Converged is false if an iteration did not settle.
	Converged bool
}

// CentreResult is the steady state of one centre.
type CentreResult struct {
	// Busy is the work done a second, and Yielding the part of it that has a priority below 0.
	Busy, Yielding float64
	// Mean is the number of jobs present.
	Mean float64
	// Stretch is the time over the demand of an open job of priority 0 that takes no pool, and Wait what each visit adds.
	Stretch, Wait float64
}

// ChainResult is the steady state of one closed chain. It is zero for a chain with no jobs.
type ChainResult struct {
	Throughput float64
	// ResponseTime is the cycle time less the think time.
	ResponseTime float64
	// Residence is the time per cycle at each centre.
	Residence []float64
}

// PoolResult is the steady state of one pool.
type PoolResult struct {
	// Held is the mean number of tokens in use, and Wait the mean time to get one.
	Held, Wait float64
	// Saturation is the open work that takes the pool, over the most that it can pass. From [Saturated] on
	// there is no steady state, and the other figures only say, ever more steeply, that it is too much.
	Saturation float64
}

// state is a load in the form that the formulas take.
type state struct {
	// inner is the load less the base and the kinds' parts of the centres' loads, so each entry can move alone.
	inner []float64
	// lowest is the least priority of the streams that are running.
	lowest int
}

func (s state) rate(k kind) float64 {
	switch {
	case k.coordinate != absent:
		return s.inner[k.coordinate]
	case k.Priority < s.lowest:
		return 0
	}
	return k.Rate
}

func (n *Network) idleState(lowest int) state {
	return state{make([]float64, len(n.coordinates)), lowest}
}

func (n *Network) stateOf(load []float64) (state, error) {
	inner := slices.Clone(load)
	for i, c := range n.coordinates {
		if !(load[i] < c.Capacity) {
			return state{}, mva.ErrOverloaded
		}
		inner[i] -= c.Base
	}
	for _, k := range n.kinds[len(n.spec.Streams):] {
		floats.AddScaled(inner[:len(n.centres)], -load[k.coordinate], k.Demands)
	}
	for i := range inner {
		inner[i] = max(0, inner[i])
	}
	return state{inner, math.MinInt}, nil
}

// Solve returns the steady state under a load, or [mva.ErrOverloaded].
func (n *Network) Solve(load []float64) (*Solution, error) {
	at, err := n.stateOf(load)
	if err != nil {
		return nil, err
	}
	return n.solve(at)
}

// evaluation is one solution in the making.
type evaluation struct {
	*Network
	state
	Solution
	solved *approx.Solution
	// response is each kind's response time.
	response []float64
}

func (n *Network) solve(at state) (*Solution, error) {
	solved, err := n.core.Solve(n.coreLoad(at))
	if err != nil {
		return nil, err
	}
	return n.complete(at, solved)
}

// complete adds to the core's solution what the core leaves out.
func (n *Network) complete(at state, solved *approx.Solution) (*Solution, error) {
	e := &evaluation{Network: n, state: at, solved: solved}
	e.readCore()
	for j := range n.centres {
		n.checkpoint()
		c := &n.centres[j]
		if c.PerClass {
			e.separateWait(j)
		}
		if c.fails() || c.bursty {
			e.addOpenWaits(j)
		}
	}
	e.limitOpenPools()
	for k := range e.Chains {
		n.checkpoint()
		e.addChain(k)
	}
	e.addOpenWork()
	if n.yielding != nil {
		return &e.Solution, e.addYieldingChains()
	}
	return &e.Solution, nil
}

func (e *evaluation) readCore() {
	e.Solution = Solution{
		Times: make([]float64, len(e.coordinates)), Centres: make([]CentreResult, len(e.centres)),
		Chains: make([]ChainResult, len(e.spec.Chains)), Pools: make([]PoolResult, len(e.spec.Pools)), Converged: e.solved.Converged,
	}
	for j, solved := range e.solved.Centres {
		e.Centres[j] = CentreResult{Mean: solved.Mean, Stretch: solved.Stretch / e.centres[j].speed}
	}
	e.response = make([]float64, len(e.kinds))
	for i, class := range e.solved.Classes {
		e.response[i] = class.ResponseTime
	}
	for p, pool := range e.solved.Pools {
		e.Pools[p] = PoolResult{Held: pool.Held, Wait: pool.Waiting / max(pool.Throughput, negligible)}
	}
}

// stretchKindsFrom adds to the stretch at a centre of the plain load, and of the kinds from the given one on.
func (e *evaluation) stretchKindsFrom(first, j int, by float64) {
	e.Centres[j].Stretch += by
	e.Centres[j].Mean += by * e.inner[j]
	for i := first; i < len(e.kinds); i++ {
		e.delayKind(i, j, by*e.kinds[i].Demands[j])
	}
}

func (e *evaluation) delayKind(i, j int, time float64) {
	e.response[i] += time
	e.Centres[j].Mean += time * e.rate(e.kinds[i])
}

func (e *evaluation) addBusy(demands []float64, rate float64, priority int) {
	for j, demand := range demands {
		e.Centres[j].Busy += rate * demand
		if priority < 0 {
			e.Centres[j].Yielding += rate * demand
		}
	}
}

func (e *evaluation) addChain(k int) {
	chain, solved := &e.spec.Chains[k], &e.solved.Chains[k]
	if chain.Population == 0 {
		return
	}
	e.recordChain(k, chain, solved, func(j int) float64 { return e.closedWait(k, j) })
	for j, time := range e.Chains[k].Residence {
		e.Centres[j].Mean += e.Chains[k].Throughput*time - solved.Jobs[j]
	}
}

// recordChain lengthens a chain's cycle by the waits that its solver could not see.
func (e *evaluation) recordChain(k int, chain *Chain, solved *mva.ChainResult, waitAt func(centre int) float64) {
	result := ChainResult{ResponseTime: solved.ResponseTime, Residence: make([]float64, len(e.centres))}
	for j, jobs := range solved.Jobs {
		wait := waitAt(j)
		result.Residence[j], result.ResponseTime = jobs/solved.Throughput+wait, result.ResponseTime+wait
	}
	result.Throughput = float64(chain.Population) / (result.ResponseTime + chain.ThinkTime)
	e.Chains[k] = result
	e.addBusy(chain.Demands, result.Throughput, chain.Priority)
}

// addOpenWork turns the open work's times into Times and totals.
func (e *evaluation) addOpenWork() {
	for j := range e.centres {
		e.Times[j] = e.Centres[j].Stretch
		e.OpenJobs += e.inner[j] * e.Times[j]
		e.Centres[j].Busy += e.inner[j]
	}
	for i, k := range e.kinds {
		if rate := e.rate(k); rate > 0 {
			e.OpenJobs += rate * e.response[i]
			e.addBusy(k.Demands, rate, k.Priority)
		}
		if k.coordinate != absent {
			e.Times[k.coordinate] = e.response[i] - floats.Dot(k.Demands, e.Times[:len(e.centres)])
		}
	}
	e.Streams = e.response[:len(e.spec.Streams)]
	for j := range e.centres {
		c, wait, rate := &e.centres[j], e.Centres[j].Wait, 0.0
		if c.rate != absent {
			e.Times[c.rate], rate = wait, e.inner[c.rate]
		} else if c.most > 0 {
			e.Times[j], rate = e.Times[j]+wait/c.least, e.movedLoad(j)/c.least
		}
		e.OpenJobs += rate * wait
		e.Centres[j].Mean += rate * wait
	}
}

// movedLoad is the load of all movable work at a centre.
func (e *evaluation) movedLoad(j int) float64 {
	load := e.inner[j]
	for _, k := range e.kinds[len(e.spec.Streams):] {
		load += e.rate(k) * k.Demands[j]
	}
	return load
}
