package observe

import (
	"errors"
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/measure/estimate"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

var errInseparable = errors.New("the load has not yet varied enough to tell this class from the rest; declared demands apply")

// learner gathers one resource's readings into observations, and reports the demands that they imply.
type learner struct {
	period    float64
	estimator estimate.Estimator
	result    estimate.Result
	gathering estimate.Observation
	spoiled   bool // some of the busy time since the last counts is unknown
}

// add takes the busy seconds since the last reading. resource is as declared.
// An observation begins and ends only where counts do, so that the two cover the same time.
func (l *learner) add(r *reading, busy float64, known bool, resource *sluicev1.Resource, prior estimate.Resource) {
	l.spoiled = l.spoiled || !known
	l.gathering.Seconds += r.elapsed
	l.gathering.Busy += busy
	jobs := r.counts.jobs
	switch {
	case r.counts.broken || jobs != nil && l.spoiled:
		l.gathering, l.spoiled = estimate.Observation{}, false
		return
	case jobs == nil:
		return
	case l.gathering.Counts == nil:
		l.gathering.Counts = make([]float64, len(jobs))
	}
	floats.Add(l.gathering.Counts, jobs)
	if l.gathering.Seconds < l.period {
		return
	}
	for _, class := range r.counts.classes {
		declared, ok := class.GetDeclaredDemands()[resource.GetName()]
		if !ok && len(class.GetDeclaredDemands()) == 0 {
			declared = math.NaN()
		}
		prior.Declared = append(prior.Declared, declared/fleet.Speed(resource))
	}
	prior.Declared = append(prior.Declared, 0) // failures, until they prove to cost something
	l.result, l.gathering = l.estimator.Add(l.gathering, prior), estimate.Observation{}
}

// report adds the estimates. resource is as declared.
func (l *learner) report(r *reading, resource *sluicev1.Resource) {
	speed := fleet.Speed(resource)
	for i, class := range r.counts.classes {
		if l.result.Demands == nil || !l.result.Demands[i].Seen {
			continue
		}
		demand := l.result.Demands[i]
		if class.EstimatedDemands == nil {
			class.EstimatedDemands = map[string]*sluicev1.DemandEstimate{}
		}
		class.EstimatedDemands[resource.GetName()] = &sluicev1.DemandEstimate{
			Seconds: demand.Seconds * speed, StandardError: demand.StandardError * speed, Separable: demand.Separable,
		}
		trouble := errInseparable
		if demand.Separable {
			trouble = nil
		}
		r.troubles.note(fmt.Sprintf("demand of %s on %s", describe(class.GetClass(), class.GetTask()), resource.GetName()), trouble)
	}
}

// smoothSeconds is over how long a load is averaged.
const smoothSeconds = 15

// average is a recent mean of busy servers.
type average struct{ busy, seconds float64 }

func (a *average) add(busy, seconds float64) {
	keep := math.Exp(-seconds / smoothSeconds)
	a.busy, a.seconds = keep*a.busy+busy, keep*a.seconds+seconds
}

// mean is never negative, though the differences of counters that tick apart can be.
func (a *average) mean() float64 {
	if a.seconds == 0 {
		return 0
	}
	return max(0, a.busy/a.seconds)
}
