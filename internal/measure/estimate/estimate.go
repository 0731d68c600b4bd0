// Package estimate infers service demands from totals.
//
// By the utilization law, the time for which a resource is busy during an interval is
//
//	busy = sum over classes of demand × completions + background × seconds
//
// whatever the queueing. Over intervals in which the counts differ, that is a regression, which is
// solved with no coefficient below zero (Lawson and Hanson, "Solving Least Squares Problems").
// The counts have to differ: if two classes always come in the same ratio, or a class always comes
// at the same rate, many answers fit equally well. The standard errors show when that is so.
package estimate

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

const (
	// memory is how many observations are kept: half an hour's worth at 5 s each.
	memory = 360
	// minFreedom is how many observations beyond the number of terms it takes to trust the errors.
	minFreedom = 8
	// A demand is separable once its standard error is this share of it.
	separableError = 0.1
	// A class is separable too if this share of the resource is all that its load is in doubt by,
	// and the estimate is as small. It takes so long to tell that a class does not use a disk.
	negligibleLoad = 0.002
	// After shiftRun observations in a row that miss on one side by shiftErrors standard errors,
	// the service is taken to have changed, and what came before them is dropped.
	shiftRun, shiftErrors = 3, 4
	// recentSeconds is over how long loads are averaged.
	recentSeconds = 30
	// full is the utilization at which busy time no longer follows the counts.
	full = 0.95
)

// Observation is one interval at one resource.
type Observation struct {
	Seconds float64
	// Busy is the server-seconds used.
	Busy float64
	// Counts is the completions of each kind of job.
	Counts []float64
}

// Resource is what is known about a resource beforehand.
type Resource struct {
	// Servers is how many server-seconds it has each second. It may be fractional, and is 0 for no limit.
	Servers float64
	// Declared is the demand of each kind of job, in server-seconds, or NaN where none is declared.
	Declared []float64
	// Population is that of a closed chain whose time is mixed into Busy, or 0.
	Population int
}

// Demand is an estimate for one kind of job.
type Demand struct {
	// Seen says that there is an estimate, which takes at least one job.
	Seen bool
	// Seconds is server-seconds per job. Unless Separable, it is the declared demand or, with none,
	// an even share of the time that is left over.
	Seconds, StandardError float64
	// Separable says that the observations tell this kind from the others and from the background.
	Separable bool
}

// Result divides a resource's load.
type Result struct {
	Demands []Demand
	// Background is the mean number of servers that are busy of late with none of the counted jobs.
	Background float64
}

// Estimator follows one resource. The zero value is ready to use.
type Estimator struct {
	history []Observation
	fit     *fit
	misses  int // observations in a row that the fit missed, negative for those below it
	// held is each kind's last separable estimate. It outlasts a spell of steady load, or of none.
	held map[int]Demand
}

// Add takes in an observation and estimates afresh. Every observation has the same kinds of job.
func (e *Estimator) Add(o Observation, resource Resource) Result {
	e.history = append(e.history[max(0, len(e.history)+1-memory):], o)
	if e.shifted(o) {
		e.history, e.misses = e.history[len(e.history)-shiftRun:], 0
	}
	// A fit that is missing stays until the misses end or prove a shift; it would absorb them otherwise.
	if e.misses == 0 {
		e.fit = regress(e.history)
		e.hold(resource)
	}
	return e.divide(resource)
}

func (e *Estimator) shifted(o Observation) bool {
	switch miss := e.fit.miss(o); {
	case miss > shiftErrors:
		e.misses = max(e.misses, 0) + 1
	case miss < -shiftErrors:
		e.misses = min(e.misses, 0) - 1
	default:
		e.misses = 0
	}
	// Misses on alternate sides are noise, which the fit has to learn of.
	if previous := len(e.history) - 2; e.misses*e.misses == 1 && math.Abs(e.fit.miss(e.history[previous])) > shiftErrors {
		e.misses = 0
	}
	return e.misses*e.misses >= shiftRun*shiftRun
}

// hold keeps the estimates that are separable, and drops older ones that the fit contradicts.
func (e *Estimator) hold(resource Resource) {
	if e.fit == nil {
		return
	}
	if e.held == nil {
		e.held = map[int]Demand{}
	}
	busy, rates := means(e.history, math.Inf(1))
	if resource.Servers > 0 && busy >= full*resource.Servers {
		return
	}
	scale, ok := yieldFactor(resource, floats.Dot(e.fit.demands, rates), busy)
	if !ok {
		return
	}
	for kind, rate := range rates {
		now := Demand{Seen: true, Seconds: scale * e.fit.demands[kind], StandardError: scale * e.fit.errors[kind], Separable: true}
		old, isHeld := e.held[kind]
		agree := math.Abs(now.Seconds-old.Seconds) <= 3*math.Hypot(now.StandardError, old.StandardError)
		negligible := max(now.Seconds, now.StandardError)*rate <= negligibleLoad*max(resource.Servers, busy) && rate*e.fit.seconds >= 1000
		switch {
		case rate == 0:
		case isHeld && agree && now.StandardError > 2*old.StandardError: // the telling observations have aged out
		case now.StandardError <= separableError*now.Seconds || negligible:
			e.held[kind] = now
		case isHeld && !agree:
			delete(e.held, kind)
		}
	}
}

// divide shares out the recent load: first by the separable demands, then by the declared ones,
// then evenly among the jobs that have neither. What is left is background.
func (e *Estimator) divide(resource Resource) Result {
	busy, rates := means(e.history, recentSeconds)
	_, everRates := means(e.history, math.Inf(1))
	var heldLoad float64
	for kind, rate := range rates {
		heldLoad += e.held[kind].Seconds * rate
	}
	// Jobs cannot have used more time than there was: the service has become cheaper.
	if e.fit == nil && heldLoad > (1+3*separableError)*busy {
		clear(e.held)
		heldLoad = 0
	}

	result := Result{Demands: make([]Demand, len(rates)), Background: busy - heldLoad}
	var unknown []int
	var unknownRate float64
	for kind, rate := range rates {
		switch held, declared := e.held[kind], resource.Declared[kind]; {
		case held.Seen:
			result.Demands[kind] = held
		case everRates[kind] == 0:
		case !math.IsNaN(declared):
			result.Demands[kind] = e.doubtful(kind, declared)
			result.Background -= declared * rate
		case rate > 0:
			unknown, unknownRate = append(unknown, kind), unknownRate+rate
		}
	}
	result.Background = max(0, result.Background)
	for _, kind := range unknown {
		result.Demands[kind] = e.doubtful(kind, result.Background/unknownRate)
	}
	if unknown != nil {
		result.Background = 0
	}
	return result
}

// doubtful gives a guess the error that the observations leave, up to all the time that there was.
func (e *Estimator) doubtful(kind int, seconds float64) Demand {
	busy, rates := means(e.history, math.Inf(1))
	doubt := max(seconds, busy/rates[kind])
	if e.fit != nil {
		doubt = min(doubt, math.Hypot(e.fit.errors[kind], e.fit.demands[kind]-seconds))
	}
	return Demand{Seen: true, Seconds: seconds, StandardError: doubt}
}

// means returns the busy servers and the rates over the latest observations that cover a span.
func means(history []Observation, span float64) (busy float64, rates []float64) {
	var seconds float64
	rates = make([]float64, len(history[0].Counts))
	for _, o := range slices.Backward(history) {
		floats.Add(rates, o.Counts)
		if busy, seconds = busy+o.Busy, seconds+o.Seconds; seconds >= span {
			break
		}
	}
	floats.Scale(1/seconds, rates)
	return busy / seconds, rates
}
