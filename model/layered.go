package model

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/sluice-lb/sluice/flowdev"
	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/fleet/layereddef"
	"github.com/sluice-lb/sluice/mva"
	"github.com/sluice-lb/sluice/mva/layered"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// layeredSite predicts a site that is a stack of services. It has no resources. Its coordinates are
// the rates of the entries that serve classes, and then the shares used of the service's linear limits.
type layeredSite struct {
	model   *layered.Model
	service *layered.Service
	entries int
	// entryOf is by class and task.
	entryOf map[[2]int]int
}

func newLayeredSite(f *compiledFleet, s *station) (queueing, error) {
	l := &layeredSite{model: layereddef.Model(s.site.GetLayered()), entryOf: map[[2]int]int{}}
	var names []string
	for _, j := range s.jobs(f.model) {
		class := f.model.GetClasses()[j.class]
		name, _ := layereddef.EntryFor(s.site.GetLayered(), class.GetName(), fleet.Tasks(class)[j.task].GetName())
		if !slices.Contains(names, name) {
			names = append(names, name)
		}
		l.entryOf[[2]int{j.class, j.task}] = slices.Index(names, name)
	}
	var err error
	l.entries = len(names)
	l.service, err = layered.NewService(l.model, names)
	return l, unsolvable(err)
}

func (l *layeredSite) coordinates() []flowdev.Resource {
	rates := slices.Repeat([]flowdev.Resource{{Capacity: math.Inf(1)}}, l.entries)
	return append(rates, slices.Repeat([]flowdev.Resource{{Capacity: 1, Bound: flowdev.Limit}}, len(l.service.Limits()))...)
}

func (l *layeredSite) extraUses(j job, use func(coordinate int, amount float64)) {
	entry := l.entryOf[[2]int{j.class, j.task}]
	use(entry, 1)
	for i, limit := range l.service.Limits() {
		if limit.Use[entry] > 0 {
			use(l.entries+i, limit.Use[entry])
		}
	}
}

// nameOf names what is full when a coordinate of the station is.
func (s *station) nameOf(coordinate int) string {
	if l, isLayered := s.queueing.(*layeredSite); isLayered {
		return l.service.Limits()[coordinate-l.entries].Name
	}
	return s.resources[coordinate].GetName()
}

func (l *layeredSite) nominal() []float64                       { return nil }
func (l *layeredSite) moments([]float64) ([]mva.Moments, error) { return nil, nil }

func (l *layeredSite) traits() traits {
	const perTaskAndSolution = 2e4
	solutions := (l.entries + 1) * (l.entries + 2) / 2
	return traits{methods: []string{layereddef.Method}, work: perTaskAndSolution * float64(solutions*len(l.model.Tasks))}
}

func (l *layeredSite) cost(load []float64, weights mva.Weights, gradient, hessian []float64) (float64, error) {
	n := l.entries
	clear(gradient)
	clear(hessian)
	var slopes, curvatures []float64
	if gradient != nil {
		slopes = gradient[:n]
	}
	if hessian != nil {
		curvatures = make([]float64, n*n)
	}
	jobs, err := l.service.Jobs(load[:n], slopes, curvatures)
	floats.Scale(weights.Open, slopes)
	for i, curvature := range curvatures {
		hessian[i/n*len(load)+i%n] = weights.Open * curvature
	}
	return weights.Open * jobs, err
}

// solve reports processors as resources, and tasks with a limited number of threads as pools.
func (l *layeredSite) solve(load []float64) (*steadyState, error) {
	solution, times, err := l.service.Solve(load[:l.entries])
	if err != nil {
		return nil, err
	}
	state := newSteadyState(len(load), 0)
	copy(state.times, times)
	// The solver lends an idle entry a trace of work, which is not worth showing.
	shown := func(x float64) float64 {
		if x < 1e-12 {
			return 0
		}
		return x
	}
	for p, usage := range solution.Processors {
		state.resources = append(state.resources, &sluicev1.ResourceResult{
			Name: l.model.Processors[p].Name, Utilization: shown(usage.Utilization), QueueMean: shown(usage.Busy + usage.Throughput*usage.Wait),
		})
	}
	for t, usage := range solution.Tasks {
		if task := l.model.Tasks[t]; task.Threads != layered.Unlimited {
			state.pools = append(state.pools, &sluicev1.PoolResult{Name: task.Name, Utilization: shown(usage.Utilization), WaitTime: shown(usage.Wait)})
		}
	}
	return state, nil
}
