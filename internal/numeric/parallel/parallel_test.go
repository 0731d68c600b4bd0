package parallel

import (
	"slices"
	"testing"
)

func TestRangesCoverEachIndexOnce(t *testing.T) {
	for _, n := range []int{0, 1, 2, 33, 1001} {
		for _, work := range []float64{0, 1e9} {
			visits := make([]int, n)
			Ranges(n, work, func(from, to int) {
				for i := from; i < to; i++ {
					visits[i]++
				}
			})
			if !slices.Equal(visits, slices.Repeat([]int{1}, n)) {
				t.Errorf("n = %d, work = %g: visits %v", n, work, visits)
			}
		}
	}
}
