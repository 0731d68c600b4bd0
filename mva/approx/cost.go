package approx

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/sluice-lb/sluice/mva"
)

// Steps are shares of the room that a load has. They balance truncation against the iterations' noise.
const (
	gradientStep = 1e-4
	hessianStep  = 1e-3
)

// Cost is [mva.Solver.Cost] for this network, and also reports whether every solution converged.
// The gradient and the Hessian, which may be nil, are in the entries of the load. Unless package
// mva can solve the network they are finite differences: a gradient, good to about
// seven digits, takes two solutions an entry, and a Hessian, good to two, one for each pair.
func (n *Network) Cost(load []float64, weights mva.Weights, gradient, hessian []float64) (cost float64, converged bool, err error) {
	size := len(load)
	if gradient != nil && len(gradient) != size || hessian != nil && len(hessian) != size*size ||
		weights.Chains != nil && len(weights.Chains) != len(n.spec.Chains) {
		return 0, false, fmt.Errorf("the weights, gradient or Hessian do not fit %d chains and %d loads", len(n.spec.Chains), size)
	}
	if n.exact != nil && len(n.streams) == 0 && len(n.populated) == len(n.spec.Chains) {
		solver := exactSolvers.Get().(*mva.Solver)
		solver.Checkpoint = n.base.checkpoint
		defer exactSolvers.Put(solver)
		cost, err = solver.Cost(n.exact, load, weights, gradient, hessian)
		return cost, err == nil, err
	}
	solution, err := n.Solve(load)
	if err != nil {
		return 0, false, err
	}
	d := differences{Network: n, load: load, weights: weights, cost: solution.cost(load, weights), converged: solution.Converged}
	// Pools and priorities can fill before any centre does, so a step may prove too long.
	for shrink := 1.0; (gradient != nil || hessian != nil) && shrink > 1e-7; shrink /= 30 {
		d.err, d.room = nil, n.room(load, solution, shrink)
		d.gradient(gradient)
		if hessian != nil {
			d.hessian(hessian)
		}
		if !errors.Is(d.err, mva.ErrOverloaded) {
			break
		}
	}
	return d.cost, d.converged, d.err
}

func (s *Solution) cost(load []float64, weights mva.Weights) float64 {
	cost := 0.0
	for j, c := range s.Centres {
		if load[j] > 0 {
			cost += weights.Open * load[j] * c.Stretch
		}
	}
	for _, class := range s.Classes {
		if class.Throughput > 0 {
			cost += weights.Open * class.Throughput * class.ResponseTime
		}
	}
	for k, weight := range weights.Chains {
		cost += weight * s.Chains[k].ResponseTime
	}
	return cost
}

// room returns, for each entry of a load that has a solution, the scale on which the cost bends.
func (n *Network) room(load []float64, s *Solution, shrink float64) []float64 {
	p, _ := n.under(load)
	headrooms := n.headrooms(p, load)
	room := make([]float64, len(load))
	for j := range headrooms {
		// A long queue of closed jobs can move elsewhere within a small change of load.
		c := s.Centres[j]
		headrooms[j] = shrink * min(headrooms[j], 1+math.Sqrt(c.Busy)) / min(20, math.Sqrt(1+max(0, c.Mean-c.Busy)))
		room[j] = headrooms[j] / n.base.stations[j].open[0].demand
	}
	for c, class := range n.spec.Classes {
		least := math.Inf(1)
		limit := func(j int, demand float64) { least = min(least, headrooms[j]/demand) }
		for _, at := range n.streams[c] {
			limit(at.station, n.base.stations[at.station].open[at.index].demand)
		}
		eachHeldDemand(class.Holds, 1, limit)
		if len(class.Holds) > 0 {
			least = min(least, shrink/s.Classes[c].ResponseTime)
		}
		if math.IsInf(least, 1) {
			least = 1
		}
		room[len(headrooms)+c] = least
	}
	return room
}

type differences struct {
	*Network
	load, room []float64
	weights    mva.Weights
	cost       float64
	converged  bool
	err        error
}

// rise returns the change in cost when entries i and j of the load move by shares of their room.
func (d *differences) rise(i int, byI float64, j int, byJ float64) float64 {
	load := slices.Clone(d.load)
	load[i] += byI * d.room[i]
	load[j] += byJ * d.room[j]
	s, err := d.Solve(load)
	if err != nil {
		d.err = err
		return 0
	}
	d.converged = d.converged && s.Converged
	return s.cost(load, d.weights) - d.cost
}

func (d *differences) gradient(gradient []float64) {
	for i := range gradient {
		rise := func(steps float64) float64 { return d.rise(i, steps*gradientStep, i, 0) }
		if step := gradientStep * d.room[i]; d.load[i] >= step {
			gradient[i] = (rise(1) - rise(-1)) / (2 * step)
		} else {
			gradient[i] = (4*rise(1) - rise(2)) / (2 * step)
		}
	}
}

func (d *differences) hessian(hessian []float64) {
	size := len(d.load)
	alone := make([]float64, size)
	for i := range size {
		alone[i] = d.rise(i, hessianStep, i, 0)
		for j := range i + 1 {
			second := (d.rise(i, hessianStep, j, hessianStep) - alone[i] - alone[j]) / (hessianStep * hessianStep * d.room[i] * d.room[j])
			hessian[i*size+j], hessian[j*size+i] = second, second
		}
	}
}
