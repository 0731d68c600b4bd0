package layered

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/sluice-lb/sluice/internal/contain"
)

// ErrUnsettled reports rates at which a [Service] found no steady state.
var ErrUnsettled = errors.New("the layered model has no steady state at these rates")

// Service is a model whose only work is Poisson requests to some of its entries, at rates that an optimizer
// chooses. Each rate is spread evenly over the entry's replicas. It is safe for concurrent use.
type Service struct {
	model   *checker
	entries []string
	limits  []Limit
	// most is each entry's highest rate, were it alone.
	most  []float64
	watch *contain.Watch
}

// NewService checks a model, which must have no reference tasks or rates of its own, and finds its limits.
// It keeps the model, which must not change afterwards.
func NewService(m *Model, entries []string) (*Service, error) {
	return NewWatchedService(nil, m, entries)
}

// NewWatchedService is [NewService] for this module's own solver, which can halt the service's work.
func NewWatchedService(watch *contain.Watch, m *Model, entries []string) (*Service, error) {
	s := &Service{watch: watch, model: check(m), entries: slices.Clone(entries)}
	if len(s.model.faults) > 0 {
		return nil, &InvalidError{s.model.faults}
	}
	for _, task := range m.Tasks {
		if task.Reference || slices.ContainsFunc(task.Entries, func(e Entry) bool { return e.Rate > 0 }) {
			return nil, fmt.Errorf("task %q brings work of its own", task.Name)
		}
	}
	for i, name := range entries {
		if _, known := s.model.entries[name]; !known || slices.Index(entries, name) < i {
			return nil, fmt.Errorf("entry %q is unknown or named twice", name)
		}
	}
	s.findLimits()
	return s, nil
}

// offer is a graph with the visits from outside in the service's order.
type offer struct {
	*graph
	visits []*visit
}

func (s *Service) newOffer() offer {
	o := offer{graph: newGraph(s.watch, s.model, s.entries)}
	o.findHoldingTimes()
	o.setScales()
	for _, name := range s.entries {
		at := s.model.entries[name]
		o.visits = append(o.visits, o.declared[at.task].entries[at.entry].outside)
	}
	return o
}

func (o offer) setRates(rates []float64) {
	for i, v := range o.visits {
		v.count = rates[i] / v.at.replicas
	}
}

// jobs settles from x, which it updates, and returns the mean number of requests not yet answered.
func (o offer) jobs(rates, x []float64) (float64, error) {
	o.setRates(rates)
	// Differences need all the digits there are, but a few less are still a steady state.
	if _, change := o.settle(x, 1e-13, 500); !(change < 1e-6) {
		return 0, ErrUnsettled
	}
	jobs := 0.0
	for i, v := range o.visits {
		jobs += rates[i] * v.response().mean
	}
	return jobs, nil
}

// traceRates raises zero rates a little, so that an unused entry has the times that its first request would see.
func (s *Service) traceRates(rates []float64) []float64 {
	raised := make([]float64, len(s.entries))
	for i := range raised {
		raised[i] = max(0, rates[i]) + 1e-14*s.most[i]
	}
	return raised
}

// Solve returns the steady state at rates within the limits, and each entry's response time to those requests.
func (s *Service) Solve(rates []float64) (solution *Solution, responseTimes []float64, err error) {
	o := s.newOffer()
	if _, err := o.jobs(s.traceRates(rates), make([]float64, o.unknowns())); err != nil {
		return nil, nil, err
	}
	for _, v := range o.visits {
		responseTimes = append(responseTimes, v.response().mean)
	}
	solution = o.solution()
	solution.Converged = true
	return solution, responseTimes, nil
}

// Jobs returns the mean number of requests not yet answered, at rates within the limits. If gradient is
// not nil it receives the derivative in each rate, which is a request's marginal delay. If hessian is not
// nil too, it receives the second derivatives, by rows. Both are finite differences.
func (s *Service) Jobs(rates, gradient, hessian []float64) (float64, error) {
	o, rates := s.newOffer(), s.traceRates(rates)
	settled := make([]float64, o.unknowns())
	jobs, err := o.jobs(rates, settled)
	if err != nil || gradient == nil {
		return jobs, err
	}
	// Steps go forwards, since a rate may be zero, and shrink with the room left, as the curvature grows.
	room := 1.0
	for _, limit := range s.limits {
		room = min(room, 1-safeShare*floats.Dot(limit.Use, rates))
	}
	n := len(rates)
	steps, once := make([]float64, n), make([]float64, n)
	floats.ScaleTo(steps, 1e-4*math.Max(room, 1-safeShare), s.most)
	rise := func(entries ...int) float64 {
		moved := slices.Clone(rates)
		for _, i := range entries {
			moved[i] += steps[i]
		}
		more, failure := o.jobs(moved, slices.Clone(settled))
		if failure != nil {
			err = failure
		}
		return more - jobs
	}
	for i := range n {
		once[i] = rise(i)
		twice := rise(i, i)
		gradient[i] = (4*once[i] - twice) / (2 * steps[i])
		if hessian == nil {
			continue
		}
		hessian[i*n+i] = (twice - 2*once[i]) / (steps[i] * steps[i])
		for j := range i {
			hessian[i*n+j] = (rise(i, j) - once[i] - once[j]) / (steps[i] * steps[j])
			hessian[j*n+i] = hessian[i*n+j]
		}
	}
	return jobs, err
}
