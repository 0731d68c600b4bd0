package flowdev

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

const (
	// manyArcs is the size from which it pays to lay out a smaller system part of the way down.
	manyArcs = 2000
	// Once the products sum to faint times the cost, prices move by well under clearlyDear.
	faint, clearlyDear = 5e-4, 0.025
)

// finish runs a descent to the gap, and then empties the arcs that only the barrier keeps in use.
func (s *search) finish(d *descent, gap float64) *outcome {
	defer func() { s.iterations += d.iterations }()
	if d.arcs() > manyArcs {
		// Once the barrier is faint most arcs are clearly too dear, and the last steps go faster without them.
		if few := d.approach(gap, s.MaxIterations); few != nil {
			found := d.widened(few, few.settle(gap/2, s.MaxIterations))
			if found.gap <= gap {
				return found
			}
			if d.ctx.Err() != nil && found.cost < d.at.cost {
				found.status = Deadline
				return found
			}
		}
	}
	return d.settle(gap, s.MaxIterations)
}

func (d *descent) settle(gap float64, maxIterations int) *outcome {
	found := d.run(gap, maxIterations)
	// A looser gap leaves it unclear which arcs are unused, so a failure is tried again from closer in.
	for closer := gap; found.status == Converged; {
		if used := d.narrowed(0); used != nil {
			if emptied := d.widened(used, used.run(gap/2, used.iterations+8)); emptied.gap <= gap {
				return emptied
			}
		}
		if closer = min(closer, d.gap()) / 30; closer < gap/1e4 || d.run(closer, maxIterations).status != Converged {
			break
		}
	}
	return found
}

// approach descends until the barrier is faint and then narrows the descent, if it can.
func (d *descent) approach(gap float64, maxIterations int) *descent {
	for d.iterations < min(maxIterations, 4*patience) && d.ctx.Err() == nil && d.gap() > gap {
		// A warm start is faint from the outset, before its premiums mean anything.
		settled := d.iterations > 2 && d.lastLength == 1 && d.gap() < 10*faint
		if settled && d.meanProduct(d.at, nil, 0, 0)*d.pairs < faint*math.Abs(d.at.cost) {
			return d.narrowed(clearlyDear)
		}
		if !d.improve(gap) {
			break
		}
	}
	return nil
}

// narrowed continues the descent on the arcs whose share has outlasted their premium, and those whose
// premium is within reach, as a share of their node's price. It returns nil if the flow then does not fit,
// if a reach leaves too many arcs to save time, or if the deadline passes.
func (d *descent) narrowed(reach float64) (few *descent) {
	d.watch.Optional(func() { few = d.narrow(reach) })
	return few
}

func (d *descent) narrow(reach float64) *descent {
	flow := slices.Clone(d.at.flow)
	typical := math.Abs(d.at.cost) / floats.Sum(d.Supply)
	for v, distance := range d.paths.distance {
		from, to := d.first[v], d.first[v+1]
		through := floats.Sum(flow[from:to])
		for arc := from; arc < to; arc++ {
			if premium := d.premium[arc] / (math.Abs(distance) + 1e-6*typical); premium > max(reach, 10*flow[arc]/through) {
				flow[arc] = 0
			}
		}
	}
	d.completeFlow(flow, d.paths)
	flow = d.scatter(flow)
	keep := make([]bool, len(flow))
	for arc, f := range flow {
		keep[arc] = f > 0
	}
	g := newGraph(d.watch, d.Problem, keep)
	at := d.newPoint(g, g.gather(flow))
	if reach > 0 && 3*g.arcs() > 2*d.arcs() || !d.evaluate(g, at, true) {
		return nil
	}
	few := newDescent(newNewton(g, nil), d.evaluator, at)
	few.iterations, few.tryExact, few.premium = d.iterations, d.tryExact, g.gather(d.scatter(d.premium))
	if reach > 0 {
		few.pairs -= floats.Sum(few.weight)
		few.weight = g.gather(d.scatter(d.weight))
		few.pairs += floats.Sum(few.weight)
	}
	copy(few.toll, d.toll)
	few.measure()
	return few
}

// widened returns an outcome of a narrowed descent as one of d, with the gap that it has there.
func (d *descent) widened(few *descent, found *outcome) *outcome {
	d.iterations = few.iterations
	found.flow, found.status = d.gather(few.scatter(found.flow)), Converged
	found.gap = relative(d.graph.savings(found.point, found.tolls, d.spare), found.cost)
	return found
}
