package mixed

import (
	"math"
	"slices"

	"github.com/sluice-lb/sluice/internal/numeric/differences"
	"github.com/sluice-lb/sluice/mva"
	"github.com/sluice-lb/sluice/mva/approx"
)

// Cost is [mva.Solver.Cost] for this network, with derivatives in its coordinates by finite differences.
func (n *Network) Cost(load []float64, weights mva.Weights, gradient, hessian []float64) (float64, error) {
	at, err := n.stateOf(load)
	if err != nil {
		return 0, err
	}
	solve := n.rememberingSolver()
	solution, err := solve(at)
	if err != nil {
		return 0, err
	}
	cost := solution.Cost(weights)
	err = differences.Differentiate(func(inner []float64) (float64, error) {
		near, err := solve(state{inner, at.lowest})
		if err != nil {
			return 0, err
		}
		return near.Cost(weights), nil
	}, differences.Point{X: at.inner, Value: cost, Scales: n.scales(load, solution)}, gradient, hessian)
	n.toCoordinates(gradient, 1)
	for i := 0; hessian != nil && i < len(load); i++ {
		n.toCoordinates(hessian[i*len(load):], 1)
	}
	for i := 0; hessian != nil && i < len(load); i++ {
		n.toCoordinates(hessian[i:], len(load))
	}
	return cost, err
}

// rememberingSolver solves the core only once for states that differ in what it does not see.
func (n *Network) rememberingSolver() func(state) (*Solution, error) {
	var loads [][]float64
	var solutions []*approx.Solution
	return func(at state) (*Solution, error) {
		load := n.coreLoad(at)
		i := slices.IndexFunc(loads, func(known []float64) bool { return slices.Equal(known, load) })
		if i >= 0 {
			return n.complete(at, solutions[i])
		}
		solved, err := n.core.Solve(load)
		if err != nil {
			return nil, err
		}
		if len(loads) < mostRemembered {
			loads, solutions = append(loads, load), append(solutions, solved)
		}
		return n.complete(at, solved)
	}
}

const mostRemembered = 100

// Cost weighs the open jobs present and the chains' response times.
func (s *Solution) Cost(weights mva.Weights) float64 {
	cost := weights.Open * s.OpenJobs
	for k, weight := range weights.Chains {
		cost += weight * s.Chains[k].ResponseTime
	}
	return cost
}

// toCoordinates applies the chain rule to derivatives that lie a stride apart. More of a kind
// at the same load means less plain load.
func (n *Network) toCoordinates(derivatives []float64, stride int) {
	for _, k := range n.kinds[len(n.spec.Streams):] {
		for j, demand := range k.Demands {
			derivatives[k.coordinate*stride] -= demand * derivatives[j*stride]
		}
	}
}

// scales returns the change in each inner coordinate over which the cost may bend, or 0 if it never moves.
func (n *Network) scales(load []float64, at *Solution) []float64 {
	closeness := 1.0
	for _, pool := range at.Pools {
		closeness = min(closeness, max(math.Abs(1-pool.Saturation), 1-Saturated))
	}
	scales, byLoad := make([]float64, len(load)), make([]float64, len(n.centres))
	for j := range n.centres {
		c := &n.centres[j]
		byLoad[j] = closeness * min(n.coordinates[j].Capacity-load[j], c.unit()*(1+math.Sqrt(load[j]/c.unit())))
		if c.plain {
			scales[j] = byLoad[j]
		}
		if c.rate != absent {
			scales[c.rate] = c.Capacity() / c.typical
		}
		for _, b := range c.bursts {
			scales[b.coordinate] = c.Capacity()
		}
	}
	for _, l := range n.lanes {
		if l.rate != absent {
			scales[l.rate] = n.centres[l.centre].Capacity() / n.centres[l.centre].typical
		}
	}
	for p, pool := range n.pools {
		// The jobs that wait for a token depend on the loads alone. Only retries come with every job.
		if retry := n.spec.Pools[p].Retry; pool.rate != absent && retry > 0 {
			scales[pool.rate] = 1/retry + load[pool.rate]
		}
	}
	for _, k := range n.kinds[len(n.spec.Streams):] {
		scales[k.coordinate] = math.Inf(1)
		for j, demand := range k.Demands {
			scales[k.coordinate] = min(scales[k.coordinate], byLoad[j]/demand)
		}
	}
	return scales
}

// unit is the load of one busy server.
func (c *centre) unit() float64 {
	if c.Curve != nil {
		return c.Curve[0]
	}
	return 1
}
