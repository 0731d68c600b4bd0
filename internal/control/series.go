package control

import (
	"math"
	"slices"
)

const (
	// maxWindows is how many reports are pooled while nothing changes.
	maxWindows = 30
	// A step is sought in the newest windows. One odd window is not a step.
	minStepWindows, maxStepWindows = 2, 6
	// stepScore is how many standard errors make a step. At 100 jobs a window, a rate that
	// rises by two fifths clears it in two windows. A false step costs two or three tables, and every
	// site and class has its chance of one with every report, so that chance must be tiny.
	stepScore = 5
	// spikeScore is how many standard errors from all the others make one window a spike.
	spikeScore = 5
	// minJobs is the fewest jobs whose mean is believed: 22% standard error for exponential times.
	minJobs = 20
)

// sample is one window: jobs over seconds for a rate, seconds over jobs for a demand.
type sample struct {
	amount, weight float64
	// byResource splits the amount of a demand.
	byResource []resourceTime
	// spike marks a window that stands alone, far from the others.
	spike bool
}

// resourceTime is kept in slices, since every report walks all of its site's windows and maps are slow to walk.
type resourceTime struct {
	resource string
	seconds  float64
}

// series estimates a ratio from the windows since it last changed. Pooling tames the noise, and
// dropping the windows before a step keeps the pool from hiding that step.
type series []sample

func (s series) total() (sum sample) {
	for _, window := range s {
		sum.amount += window.amount
		sum.weight += window.weight
	}
	return sum
}

func (s series) mean() float64 {
	sum := s.total()
	return sum.amount / sum.weight
}

// steady leaves out the spike, if there is one.
func (s series) steady() series {
	if i := slices.IndexFunc(s, func(window sample) bool { return window.spike }); i >= 0 && len(s) > 1 {
		return slices.Concat(s[:i], s[i+1:])
	}
	return s
}

// markSpike marks at most one window. Bursts that recur are part of the load, and each hides the others.
func (s series) markSpike(leastVariance func(mean float64) float64) {
	mean, oddest, oddness := s.mean(), 0, 0.0
	for i := range s {
		s[i].spike = false
		if scatter := s[i : i+1].scatter(mean); scatter > oddness {
			oddest, oddness = i, scatter
		}
	}
	if len(s) > minStepWindows+1 {
		others := slices.Concat(s[:oddest], s[oddest+1:])
		s[oddest].spike = stepBetween(others, s[oddest:oddest+1], leastVariance(others.mean())) > spikeScore
	}
}

// addRate takes arrivals to be at least as noisy as a Poisson stream.
func (s *series) addRate(window sample) {
	s.add(window, 0, func(mean float64) float64 { return mean })
}

// addDemand takes service times to be at least as noisy as exponential ones.
func (s *series) addDemand(window sample) {
	s.add(window, minJobs, func(mean float64) float64 { return mean * mean })
}

// add appends a window. After a step it keeps only what came since, if that weighs minWeight.
// leastVariance gives the variance of one unit of weight, should the windows show less.
func (s *series) add(window sample, minWeight float64, leastVariance func(mean float64) float64) {
	all := append(*s, window)
	drop, best := max(0, len(all)-maxWindows), float64(stepScore)
	floor := leastVariance(all.steady().mean())
	for recent := minStepWindows; recent <= min(maxStepWindows, len(all)-1); recent++ {
		at := len(all) - recent
		if score := stepBetween(all[:at].steady(), all[at:], floor); score > best && all[at:].total().weight >= minWeight {
			drop, best = at, score
		}
	}
	*s = slices.Delete(all, 0, drop)
	s.markSpike(leastVariance)
}

// stepBetween is the two-sample t statistic, or 0 unless every later window sides with the later mean.
func stepBetween(before, after series, leastVariance float64) float64 {
	was, is := before.mean(), after.mean()
	for _, window := range after {
		if value := window.amount / window.weight; math.Abs(value-is) >= math.Abs(value-was) {
			return 0
		}
	}
	variance := max(leastVariance, (before.scatter(was)+after.scatter(is))/float64(len(before)+len(after)-2))
	return math.Abs(is-was) / math.Sqrt(variance*(1/before.total().weight+1/after.total().weight))
}

func (s series) scatter(mean float64) (sum float64) {
	for _, window := range s {
		deviation := window.amount/window.weight - mean
		sum += window.weight * deviation * deviation
	}
	return sum
}

// relativeVariance is the squared standard error of the mean, over the squared mean.
func (s series) relativeVariance() float64 {
	if len(s) < 2 {
		return 0
	}
	mean := s.mean()
	return s.scatter(mean) / float64(len(s)-1) / s.total().weight / (mean * mean)
}

// pooled sums a demand's windows, resource by resource.
func (s series) pooled() sample {
	sum := s.total()
	for _, window := range s {
		for i, part := range window.byResource {
			// Windows nearly always list the same resources in the same order.
			if i >= len(sum.byResource) || sum.byResource[i].resource != part.resource {
				i = slices.IndexFunc(sum.byResource, func(known resourceTime) bool { return known.resource == part.resource })
			}
			if i < 0 {
				sum.byResource = append(sum.byResource, part)
			} else {
				sum.byResource[i].seconds += part.seconds
			}
		}
	}
	return sum
}
