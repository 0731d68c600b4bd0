package flowdev

import (
	"math"

	"github.com/sluice-lb/sluice/internal/contain"
)

// invertCurvature inverts a block's symmetric matrix, and reports whether it was indefinite.
// With exact set it returns the number of negative eigenvalues. Otherwise it first raises the
// diagonal until there are none, so that a Newton step goes downhill. scale gives each row's natural unit.
func invertCurvature(inverse, matrix, scale []float64, exact bool, watch *contain.Watch) (negatives int, indefinite bool) {
	n := len(scale)
	// The least boost keeps the inverse of a singular matrix within the precision of the system.
	for boost := 1e-9; ; boost = max(1e-3, 4*boost) {
		copy(inverse, matrix)
		for i := range n {
			for j, entry := range matrix[i*n : (i+1)*n] {
				if ratio := scale[j] / scale[i]; ratio > 0 && ratio <= math.MaxFloat64 {
					entry *= ratio
				}
				inverse[i*n+i] += boost * math.Abs(entry)
			}
		}
		negatives, ok := invert(inverse, n, watch)
		indefinite = indefinite || negatives > 0
		// A boost of 2 makes the diagonal dominate, so only a NaN fails beyond it.
		if ok && (negatives == 0 || exact) || boost > 2 {
			return negatives, indefinite
		}
	}
}

// invert works in place by Gauss-Jordan elimination, and counts the negative
// pivots. The matrices are too small to repay a LAPACK call.
func invert(a []float64, n int, watch *contain.Watch) (negatives int, ok bool) {
	const pivotsPerCheck = 8
	for k := range n {
		if (k+1)%pivotsPerCheck == 0 {
			watch.Check()
		}
		pivotRow := a[k*n : (k+1)*n]
		if pivotRow[k] < 0 {
			negatives++
		} else if !(pivotRow[k] > 0) {
			return negatives, false
		}
		perPivot := 1 / pivotRow[k]
		pivotRow[k] = 1
		for j := range pivotRow {
			pivotRow[j] *= perPivot
		}
		for i := range n {
			if i == k {
				continue
			}
			row := a[i*n : (i+1)*n]
			factor := row[k]
			row[k] = 0
			for j, entry := range pivotRow {
				row[j] -= factor * entry
			}
		}
	}
	return negatives, true
}
