package flowdev

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

const (
	// patience is how many steps without a better flow mean a stall.
	patience = 25
	// Drag is the least curvature of an arc. These are in units of its node's price over its node's flow.
	leastDrag, mostDrag = 1e-10, 1e-4
)

// outcome is a feasible flow and how good it is known to be.
type outcome struct {
	*point
	tolls  []float64
	gap    float64
	status Status
}

// descent is one run downhill to a local optimum.
type descent struct {
	*newton
	*evaluator
	at, next     *point
	step, trial  *step
	paths, spare *paths
	savings      float64
	iterations   int
	// lastLength is that of the previous step, and tryExact says to use negative curvature in the next.
	lastLength float64
	tryExact   bool
	// stuck counts the steps since the mean product fell well below lowestMean.
	stuck        int
	lowestMean   float64
	relativeDrag float64
	// longest is, by row, the step length that a resource allows the arcs that use it.
	longest []float64
}

// newDescent starts from an evaluated point that has flow on every arc. The caller sets the premiums.
func newDescent(n *newton, e *evaluator, at *point) *descent {
	g := n.graph
	d := &descent{newton: n, evaluator: e, at: at, paths: g.newPaths(), spare: g.newPaths(), lastLength: 1, relativeDrag: leastDrag}
	d.next, d.step, d.trial = e.newPoint(g, make([]float64, g.arcs())), d.newStep(), d.newStep()
	d.longest = slices.Repeat([]float64{1}, g.rows())
	d.measure()
	mean := math.Abs(at.cost) / float64(g.arcs())
	for v, distance := range d.paths.distance {
		from, to := g.first[v], g.first[v+1]
		if from == to {
			continue
		}
		d.potential[v] = distance
		// An arc that feeds a thousand others needs their barrier, or it meets its bound long before they do.
		through := floats.Sum(at.flow[from:to])
		weight := 1.0
		if stake := through * math.Abs(distance) / float64(to-from); stake > mean && mean > 0 {
			weight = min(stake/mean, float64(g.arcs()))
		}
		for arc := from; arc < to; arc++ {
			d.weight[arc] = weight
			d.pairs += weight - 1
		}
	}
	return d
}

func (d *descent) measure() { d.savings = d.graph.savings(d.at, d.toll, d.paths) }

func (d *descent) gap() float64 { return relative(d.savings, d.at.cost) }

func (d *descent) snapshot(status Status) *outcome {
	return &outcome{point: d.at.clone(), tolls: slices.Clone(d.toll), gap: d.gap(), status: status}
}

// run descends until the gap is met, and otherwise returns the best flow that it saw.
func (d *descent) run(gap float64, maxIterations int) *outcome {
	best := d.snapshot(Stalled)
	for idle := 0; idle < patience; idle++ {
		if d.gap() <= gap {
			return d.snapshot(Converged)
		}
		if d.improvesOn(best) {
			best, idle = d.snapshot(Stalled), 0
		}
		switch {
		case d.ctx.Err() == nil && d.iterations >= maxIterations:
			best.status = IterationLimit
		case d.ctx.Err() == nil && d.improve(gap):
			continue
		case d.ctx.Err() != nil:
			best.status = Deadline
		}
		break
	}
	return best
}

// improvesOn compares costs or, once they differ only by rounding, gaps.
func (d *descent) improvesOn(best *outcome) bool {
	if math.Abs(d.at.cost-best.cost) > 1e-12*math.Abs(best.cost) {
		return d.at.cost < best.cost
	}
	return d.gap() < best.gap
}

// improve takes one step, and reports false if rounding or the deadline allows none.
// Nothing checks the watch once the point has moved, so a step that is cut short leaves the last one whole.
func (d *descent) improve(gap float64) (improved bool) {
	d.watch.Optional(func() { improved = d.takeStep(gap) })
	return improved
}

func (d *descent) takeStep(gap float64) bool {
	d.iterations++
	d.setDrag()
	exact := d.tryExact && d.factorize(d.at, d.evaluator, true)
	if !exact {
		d.factorize(d.at, d.evaluator, false)
	}
	mean := d.meanProduct(d.at, nil, 0, 0)
	target := d.aimStep(mean, gap)
	length := d.boldSearch(target)
	if length == 0 {
		// With no negative curvature and no corrector the step is certain to lead downhill.
		if exact {
			d.factorize(d.at, d.evaluator, false)
		}
		target = max(target, mean/2)
		d.direction(d.step, aim{target: target})
		if length = d.safeSearch(target); length == 0 {
			return false
		}
	}
	d.advanceDuals(target)
	before := d.savings
	d.measure()
	// Raised curvature makes long steps gain little.
	crawling := length > 0.4 && d.savings > before/5 && d.savings < before
	d.lastLength, d.tryExact = length, d.indefinite && (exact || crawling)
	return true
}

// aimStep sets the next step and returns its target.
func (d *descent) aimStep(mean, gap float64) float64 {
	if d.stuck++; d.lowestMean == 0 || mean < 0.7*d.lowestMean {
		d.stuck, d.lowestMean = 0, mean
	}
	least := d.leastShrink(mean, gap)
	if d.stuck < 4 {
		return d.plan(d.step, d.trial, d.at, least, 0.5, d.direction)
	}
	// The corrector can lead round in a circle.
	target := mean * min(max(least, 0.3), 1)
	d.direction(d.step, aim{target: target})
	return target
}

// leastShrink returns the least share of the mean product that the next target may be.
// A low target, far from where the last one would have led, jams the flow against its bounds.
func (d *descent) leastShrink(mean, gap float64) float64 {
	if d.lastLength < 0.3 {
		return 0.8
	}
	needless := 1e-4 * gap * math.Abs(d.at.cost) * min(1, mean*d.pairs/d.savings)
	if d.savings < 10*mean*d.pairs {
		return max(1e-3*d.savings, needless) / (mean * d.pairs)
	}
	// Near saturation the barrier alone makes large savings. On course, the savings with every toll counted are just the sum of the products.
	prices := floats.AddTo(make([]float64, len(d.toll)), d.at.gradient, d.toll)
	d.findPaths(d.spare, prices, 1)
	astray := floats.Dot(d.at.flow, d.spare.excess)
	return max(1e-3*astray, needless) / (mean * d.pairs)
}

func (d *descent) setDrag() {
	// Rounding can hide a nearly full limit from the system altogether. More drag brings it back.
	if d.stuck > 5 && d.lastLength == 1 {
		d.relativeDrag = min(30*d.relativeDrag, mostDrag)
	} else if d.stuck == 0 || d.lastLength < 1 {
		d.relativeDrag = max(d.relativeDrag/10, leastDrag)
	}
	for v, distance := range d.paths.distance {
		from, to := d.first[v], d.first[v+1]
		drag := d.relativeDrag * math.Abs(distance) / floats.Sum(d.at.flow[from:to])
		for arc := from; arc < to; arc++ {
			d.drag[arc] = drag
		}
	}
}

func (d *descent) direction(s *step, a aim) {
	d.solve(s, d.at, 1, a)
	d.expand(s, d.at, a, nil)
}

// advanceDuals moves every dual variable as far as it can go on its own. They only shape the next step.
func (d *descent) advanceDuals(target float64) {
	for arc, flow := range d.at.flow {
		d.premium[arc] = moved(d.premium[arc], d.step.premium[arc], d.weight[arc]*target, flow)
	}
	for j, slack := range d.at.slack {
		d.toll[j] = moved(d.toll[j], d.step.toll[j], slackWeight*target, slack)
	}
	floats.Add(d.potential, d.step.solution[:d.nodes])
}
