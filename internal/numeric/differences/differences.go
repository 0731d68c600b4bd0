// Package differences differentiates a cost numerically, for queueing methods that give only values.
// Unlike gonum's diff/fd it takes a step for each coordinate, and never makes a load negative.
package differences

import (
	"cmp"
	"slices"
)

// step, as a share of a scale, leaves a gradient seven good digits and a Hessian three,
// even if the cost comes from an iteration that stops at eleven.
const step = 2e-4

// Point is where a cost is differentiated.
type Point struct {
	// X has no negative entry, and Value is the cost there.
	X     []float64
	Value float64
	// Scales holds the change in each coordinate over which the cost may bend, such as the room
	// below a capacity. A coordinate whose scale is 0 is left alone, and its derivatives are 0.
	Scales []float64
}

// Evaluations is how many costs a Hessian takes, the Point's own included.
func Evaluations(coordinates int) float64 { return float64((coordinates + 1) * (coordinates + 2) / 2) }

// Differentiate fills gradient and, unless it is nil, hessian by rows. It returns the cost's first error.
func Differentiate(cost func(x []float64) (float64, error), at Point, gradient, hessian []float64) (failure error) {
	n, x := len(at.X), slices.Clone(at.X)
	change := func(i int, by float64) float64 {
		x[i] = at.X[i] + by
		value, err := cost(x)
		x[i], failure = at.X[i], cmp.Or(failure, err)
		return value - at.Value
	}
	clear(gradient)
	clear(hessian)
	steps, ups := make([]float64, n), make([]float64, n)
	for i, from := range at.X {
		// This step is one that rounding leaves alone.
		h := (from + step*at.Scales[i]) - from
		if !(h > 0) {
			continue
		}
		steps[i], ups[i] = h, change(i, h)
		var bend float64
		if from >= h {
			bend = ups[i] + change(i, -h)
		} else {
			bend = change(i, 2*h) - 2*ups[i]
		}
		gradient[i] = (ups[i] - bend/2) / h
		if hessian == nil {
			continue
		}
		hessian[i*n+i] = bend / (h * h)
		for j := range i {
			if steps[j] > 0 {
				x[j] += steps[j]
				hessian[i*n+j] = (change(i, h) - ups[i] - ups[j]) / (h * steps[j])
				hessian[j*n+i], x[j] = hessian[i*n+j], at.X[j]
			}
		}
	}
	return failure
}
