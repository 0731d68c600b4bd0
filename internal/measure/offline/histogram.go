package offline

import "math"

// histogram counts times by their power of two, from a microsecond up.
type histogram struct {
	counts [48]int
	total  int
}

const leastExponent = -20

func (h *histogram) add(seconds float64) {
	_, exponent := math.Frexp(max(seconds, math.Ldexp(1, leastExponent-1)))
	h.counts[min(exponent-leastExponent, len(h.counts)-1)]++
	h.total++
}

// quantile is too large by at most a factor of two.
func (h *histogram) quantile(q float64) float64 {
	seen := 0
	for i, count := range h.counts {
		if seen += count; float64(seen) >= q*float64(h.total) {
			return math.Ldexp(1, i+leastExponent)
		}
	}
	return math.Inf(1)
}
