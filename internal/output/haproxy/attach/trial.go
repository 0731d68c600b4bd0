package attach

import (
	"fmt"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"
)

const (
	// washOut is the share of a block that is not measured, while the queues that the other arm left run down.
	washOut    = 0.25
	confidence = 0.95
	// leastPairs is the fewest from which an interval is given.
	leastPairs = 3
	// mostPairs bounds the memory of a trial, which then measures no further.
	mostPairs = 100_000
)

// The arms of a trial.
const (
	original = iota
	withSluice
)

// trial alternates the two arms in pairs of blocks, in an order that is drawn for each pair. Requests in one block
// share their queues and are far from independent, so the pair is the unit from which the interval comes.
type trial struct {
	block  float64 // seconds
	random *rand.Rand
	pairs  []pair
}

type pair struct {
	// The blocks run from began to turned, and from then to ended. A time that has not come is 0.
	began, turned, ended float64
	first                int
	// void is for a pair in which the log was incomplete, or HAProxy was reloaded or out of reach.
	void bool
	arms [2]Arm
}

// Arm sums up the requests that came under one kind of settings, whatever became of them.
type Arm struct {
	Requests, Failures float64
	// Seconds include the wait at the door.
	Seconds float64
}

// Mean is the latency, in seconds.
func (a Arm) Mean() float64 { return a.Seconds / max(a.Requests, 1) }

// FailureRatio is the share of the requests that failed.
func (a Arm) FailureRatio() float64 { return a.Failures / max(a.Requests, 1) }

// advance returns the arm that is due. A pair begins only when Sluice has settings to try, and then runs to its
// end whatever becomes of them: dropping the pairs in which Sluice gave up would flatter it.
func (t *trial) advance(now float64, ready bool) int {
	if p := t.running(); p != nil {
		if p.turned == 0 && now-p.began >= t.block {
			p.turned = now
		}
		if p.turned == 0 {
			return p.first
		} else if now-p.turned < t.block {
			return 1 - p.first
		}
		p.ended = now
	}
	if !ready || len(t.pairs) >= mostPairs {
		return original
	}
	t.pairs = append(t.pairs, pair{began: now, first: t.random.IntN(2)})
	return t.running().first
}

func (t *trial) running() *pair {
	if n := len(t.pairs); n > 0 && t.pairs[n-1].ended == 0 {
		return &t.pairs[n-1]
	}
	return nil
}

// spoil voids the pairs that ran at any time since the one given.
func (t *trial) spoil(since float64) {
	for i := len(t.pairs) - 1; i >= 0 && (t.pairs[i].ended == 0 || t.pairs[i].ended > since); i-- {
		t.pairs[i].void = true
	}
}

// add counts a request in the block in which it came, however late it ends.
func (t *trial) add(came, seconds float64, failed bool) {
	i := len(t.pairs) - 1
	for i >= 0 && t.pairs[i].began > came {
		i--
	}
	if i < 0 || t.pairs[i].ended != 0 && came >= t.pairs[i].ended {
		return
	}
	p := &t.pairs[i]
	arm, began := p.first, p.began
	if p.turned != 0 && came >= p.turned {
		arm, began = 1-p.first, p.turned
	}
	if came-began < washOut*t.block {
		return
	}
	p.arms[arm].Requests++
	p.arms[arm].Seconds += seconds
	if failed {
		p.arms[arm].Failures++
	}
}

// Interval is an estimate, and its 95% confidence interval.
type Interval struct{ Estimate, Low, High float64 }

// TrialResult is what a trial has measured so far.
type TrialResult struct {
	Pairs            int
	Original, Sluice Arm
	// Bounded says that there are pairs enough for the intervals.
	Bounded bool
	// Gain is the share of the mean latency that Sluice saves. ExtraFailures is what it adds to the share that fail.
	Gain, ExtraFailures Interval
}

// result covers the pairs that ended by a time, which should leave their requests time to end too.
func (t *trial) result(endedBy float64) (r TrialResult) {
	var counted []pair
	var sums [2]Arm
	for _, p := range t.pairs {
		if p.void || p.ended == 0 || p.ended > endedBy || p.arms[original].Requests == 0 || p.arms[withSluice].Requests == 0 {
			continue
		}
		counted = append(counted, p)
		for i, arm := range p.arms {
			sums[i] = Arm{sums[i].Requests + arm.Requests, sums[i].Failures + arm.Failures, sums[i].Seconds + arm.Seconds}
		}
	}
	r.Pairs, r.Original, r.Sluice = len(counted), sums[original], sums[withSluice]
	if r.Original.Seconds == 0 || r.Sluice.Seconds == 0 {
		return r
	}
	ratio := r.Sluice.Mean() / r.Original.Mean()
	r.Gain.Estimate, r.ExtraFailures.Estimate = 1-ratio, r.Sluice.FailureRatio()-r.Original.FailureRatio()
	if r.Pairs < leastPairs {
		return r
	}
	// factor turns a variance among the pairs into the square of a margin for their mean.
	n := float64(r.Pairs)
	factor := math.Pow(distuv.StudentsT{Sigma: 1, Nu: n - 1}.Quantile((1+confidence)/2), 2) / n
	failures := linearize(counted, sums, func(arm Arm) float64 { return arm.Failures })
	margin := math.Sqrt(factor * stat.Variance(floats.SubTo(make([]float64, r.Pairs), failures[withSluice], failures[original]), nil))
	r.ExtraFailures.Low, r.ExtraFailures.High = r.ExtraFailures.Estimate-margin, r.ExtraFailures.Estimate+margin
	means := linearize(counted, sums, func(arm Arm) float64 { return arm.Seconds })
	if least, most, bounded := fieller(means[withSluice], means[original], factor); bounded {
		r.Bounded, r.Gain.Low, r.Gain.High = true, 1-most, 1-max(least, 0)
	}
	return r
}

// linearize gives each block a value, such that an arm's values average to its amount per request and vary as
// that does, however unequal the blocks' traffic. It is the delta method for a ratio of sums.
func linearize(pairs []pair, sums [2]Arm, amount func(Arm) float64) (values [2][]float64) {
	for arm, sum := range sums {
		perRequest, usualRequests := amount(sum)/sum.Requests, sum.Requests/float64(len(pairs))
		for _, p := range pairs {
			values[arm] = append(values[arm], perRequest+(amount(p.arms[arm])-perRequest*p.arms[arm].Requests)/usualRequests)
		}
	}
	return values
}

// fieller bounds the ratios r for which a paired t-test accepts that x - r*y has a mean of 0. Each r is tested
// with its own variance, which keeps the coverage when a few blocks are far slower than the rest.
func fieller(x, y []float64, factor float64) (least, most float64, bounded bool) {
	meanX, varianceX := stat.MeanVariance(x, nil)
	meanY, varianceY := stat.MeanVariance(y, nil)
	// The bounds are the roots of a*r*r - 2*b*r + c.
	a, b, c := meanY*meanY-factor*varianceY, meanX*meanY-factor*stat.Covariance(x, y, nil), meanX*meanX-factor*varianceX
	if a <= 0 {
		return 0, 0, false
	}
	root := math.Sqrt(max(b*b-a*c, 0))
	return (b - root) / a, (b + root) / a, true
}

// Verdict says no more than the intervals bear out.
func (r TrialResult) Verdict() string {
	switch {
	case r.Pairs < leastPairs:
		return fmt.Sprintf("too short to tell: an interval needs %d pairs of blocks", leastPairs)
	case r.ExtraFailures.Low > 0:
		return "more requests fail with Sluice"
	case !r.Bounded:
		return "too short to tell: the blocks differ too much for so few"
	case r.Gain.High < 0:
		return "slower with Sluice"
	case r.Gain.Low <= 0:
		return "no difference shown"
	// A request that fails quickly shortens the mean, by up to its share.
	case r.Gain.Low <= r.ExtraFailures.High:
		return "no difference shown that failures could not explain"
	}
	return "faster with Sluice"
}
