package plot

import (
	"math"
	"strconv"
)

// axis maps values to pixels, between round numbers.
type axis struct {
	low, high float64 // in steps
	step      float64
	from, to  float64 // the pixels of low and high
}

func newAxis(values []float64, from, to float64) axis {
	low, high := math.Inf(1), math.Inf(-1)
	for _, value := range values {
		if finite(value) {
			low, high = min(low, value), max(high, value)
		}
	}
	if low > high {
		low, high = 0, 1
	}
	if size := max(math.Abs(low), math.Abs(high)); high-low <= max(1e-9*size, 1e-300) {
		high = low + max(size, 1)
	}
	rough := high/6 - low/6
	step := math.Pow(10, math.Floor(math.Log10(rough)))
	for _, multiple := range []float64{1, 2, 5, 10} {
		if multiple*step >= rough || multiple == 10 {
			step *= multiple
			break
		}
	}
	return axis{math.Floor(low/step + 1e-9), math.Ceil(high/step - 1e-9), step, from, to}
}

func (a axis) pixel(value float64) float64 {
	return a.from + (a.to-a.from)*(value/a.step-a.low)/(a.high-a.low)
}

func (a axis) ticks(yield func(pixel float64, label string) bool) {
	for i := range int(a.high-a.low) + 1 {
		value := (a.low + float64(i)) * a.step
		if !yield(a.pixel(value), strconv.FormatFloat(value, 'g', 10, 64)) {
			return
		}
	}
}

func finite(x float64) bool { return !math.IsNaN(x) && !math.IsInf(x, 0) }
