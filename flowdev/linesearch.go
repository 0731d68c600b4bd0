package flowdev

import (
	"math"

	"gonum.org/v1/gonum/floats"
)

const (
	// overshootShare is how much of a step's movement may lie beyond arcs' bounds.
	overshootShare = 0.05
	// saturationApproach is the share of its slack that a resource may lose in
	// one step. The quadratic model knows little of the cost near saturation.
	saturationApproach = 0.6
	limitApproach      = 0.995
)

// boldSearch moves along the step and lets each arc and resource stop at its own bound.
// Stopping all at the first bound would let one among thousands hold back the rest.
// It returns the length of the step, or 0 if no useful length lowers the merit.
func (d *descent) boldSearch(target float64) float64 {
	shortest := 1.0
	for j, resource := range d.Resources {
		approach := limitApproach
		if resource.Bound == Saturation {
			approach = saturationApproach
		}
		d.longest[d.nodes+j] = approach / max(approach, -d.step.slack[j]/d.at.slack[j])
		shortest = min(shortest, d.longest[d.nodes+j])
	}
	return d.backtrack(target, d.boldLength(), 0.02, func(length float64) {
		for arc, flow := range d.at.flow {
			own := length
			if shortest < length {
				rows, _ := d.column(arc)
				for _, row := range rows {
					if d.longest[row] < own {
						own = d.longest[row]
					}
				}
			}
			d.next.flow[arc] = moved(flow, own*d.step.flow[arc], d.weight[arc]*target, d.premium[arc]+d.step.premium[arc])
		}
	})
}

func (d *descent) boldLength() float64 {
	for length := 1.0; ; length *= 0.7 {
		d.watch.Check()
		movement, overshoot := 0.0, 0.0
		for v, distance := range d.paths.distance {
			for arc := d.first[v]; arc < d.first[v+1]; arc++ {
				change := length * d.step.flow[arc]
				movement += math.Abs(change * distance)
				if beyond := -change - d.at.flow[arc]; beyond > 0 {
					overshoot += beyond * math.Abs(distance)
				}
			}
		}
		if !(overshoot > overshootShare*movement) || length < 1e-3 {
			return length
		}
	}
}

// moved returns one of a pair of variables after its change. If that would take it to
// its bound it stops where its product with the other meets the target.
func moved(value, change, target, other float64) float64 {
	next, least := value+change, value/10
	if next >= least {
		return next
	}
	if target < least*other {
		least = target / other
	}
	return max(next, least)
}

// safeSearch moves straight along the step.
func (d *descent) safeSearch(target float64) float64 {
	length, _ := d.reach(d.step, d.at, 0.1)
	return d.backtrack(target, length, 1e-9*length, func(length float64) {
		floats.AddScaledTo(d.next.flow, d.at.flow, length, d.step.flow)
	})
}

// backtrack halves the length until the flow that propose puts in d.next lowers the merit, and moves there.
func (d *descent) backtrack(target, length, shortest float64, propose func(length float64)) float64 {
	rounding := 1e-13 * (math.Abs(d.at.cost) + math.Abs(floats.Dot(d.at.load, d.at.gradient)))
	acceptable := d.merit(d.at, target) + rounding
	for ; length > shortest; length /= 2 {
		propose(length)
		d.distribute(d.next.flow)
		if d.evaluate(d.graph, d.next, true) && d.merit(d.next, target) <= acceptable {
			d.at, d.next = d.next, d.at
			return length
		}
	}
	return 0
}

// merit is the cost plus a logarithmic barrier at every bound.
func (d *descent) merit(at *point, target float64) float64 {
	barrier := slackWeight * sumOfLogs(at.slack)
	for v := range d.nodes {
		if from, to := d.first[v], d.first[v+1]; from < to {
			barrier += d.weight[from] * sumOfLogs(at.flow[from:to])
		}
	}
	return at.cost - target*barrier
}

// sumOfLogs skips infinities. It multiplies where it safely can, as logarithms are slow.
func sumOfLogs(values []float64) float64 {
	sum, product := 0.0, 1.0
	for _, value := range values {
		if value <= math.MaxFloat64 {
			product *= value
		}
		if product > 1e150 || product < 1e-150 {
			sum, product = sum+math.Log(product), 1
		}
	}
	return sum + math.Log(product)
}
