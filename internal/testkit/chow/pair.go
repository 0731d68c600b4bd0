package chow

import "math"

// Pair is two processors.
type Pair struct {
	Arrivals float64
	// Rates has the faster first.
	Rates [2]float64
	// Channel is the rate at which a job crosses to the shorter queue while they differ by two or more.
	Channel float64
}

// Rule gives the chance that a job goes to the first processor, at two queue lengths.
type Rule func(first, second int) float64

// AtRandom tosses a coin.
func AtRandom(_, _ int) float64 { return 0.5 }

// Discouraged takes the first processor less often as its queue grows.
func Discouraged(first, _ int) float64 { return 1 / float64(first+1) }

// least takes the lower of two costs. A tie goes to the faster processor, or to either of equals.
func (p Pair) least(first, second float64) float64 {
	tied := math.Abs(first-second) <= 1e-12*first
	switch {
	case tied && p.Rates[0] == p.Rates[1]:
		return 0.5
	case tied || first < second:
		return 1
	}
	return 0
}

// ShorterQueue is a Rule.
func (p Pair) ShorterQueue(first, second int) float64 {
	return p.least(float64(first), float64(second))
}

// MinResponseTime is the Rule that is best for the job itself.
func (p Pair) MinResponseTime(first, second int) float64 {
	return p.least(float64(first+1)/p.Rates[0], float64(second+1)/p.Rates[1])
}

// MaxThroughput is the Rule under which the job is most likely to end before the next arrives.
func (p Pair) MaxThroughput(first, second int) float64 {
	return p.least(float64(first+1)*math.Log1p(p.Arrivals/p.Rates[0]), float64(second+1)*math.Log1p(p.Arrivals/p.Rates[1]))
}

// MinSystemTime returns the Rule that leaves the least expected time to empty both queues.
func (p Pair) MinSystemTime() Rule {
	known := map[[3]int]float64{}
	// added is the expected time for which a job put at one processor is the only one left. Unlike a
	// difference of two emptying times, it keeps its digits when they are long.
	var added func(at, first, second int) float64
	added = func(at, first, second int) float64 {
		key, lengths := [3]int{at, first, second}, [2]int{first, second}
		if lengths[1-at] == 0 {
			return 1 / p.Rates[at]
		}
		if _, found := known[key]; !found {
			sum := 0.0
			if first > 0 {
				sum += p.Rates[0] * added(at, first-1, second)
			}
			if second > 0 {
				sum += p.Rates[1] * added(at, first, second-1)
			}
			known[key] = sum / (p.Rates[0] + p.Rates[1])
		}
		return known[key]
	}
	return func(first, second int) float64 { return p.least(added(0, first, second), added(1, first, second)) }
}

// Solve eliminates the chain on a grid of queue lengths up to limits. A job for a full queue takes
// the other, and is lost only if both are full.
func (p Pair) Solve(rule Rule, limits [2]int) float64 {
	width := limits[1] + 1
	c := newChain((limits[0]+1)*width, width)
	for state := range c.rates {
		first, second := state/width, state%width
		toFirst := rule(first, second)
		if first == limits[0] {
			toFirst = 0
		} else if second == limits[1] {
			toFirst = 1
		}
		for _, move := range []struct {
			possible bool
			step     int
			rate     float64
		}{
			{first < limits[0], width, p.Arrivals * toFirst}, {second < limits[1], 1, p.Arrivals * (1 - toFirst)},
			{first > 0, -width, p.Rates[0]}, {second > 0, -1, p.Rates[1]},
			{first >= second+2 && second < limits[1], 1 - width, p.Channel}, {second >= first+2 && first < limits[0], width - 1, p.Channel},
		} {
			if move.possible {
				*c.rate(state, state+move.step) += move.rate
			}
		}
	}
	jobs := 0.0
	for state, chance := range c.stationary() {
		jobs += chance * float64(state/width+state%width)
	}
	return jobs / p.Arrivals
}
