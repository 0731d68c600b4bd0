package model

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/sluice-lb/sluice/flowdev"
	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/fleet/layereddef"
	"github.com/sluice-lb/sluice/internal/numeric/differences"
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

// describeLayeredSite also returns the names of the entries that serve classes.
func describeLayeredSite(f *compiledFleet, s *station) (l *layeredSite, names []string) {
	l = &layeredSite{model: layereddef.Model(s.site.GetLayered()), entryOf: map[[2]int]int{}}

	for _, j := range s.jobs(f.model) {
		class := f.model.GetClasses()[j.class]
		name, _ := layereddef.EntryFor(s.site.GetLayered(), class.GetName(), fleet.Tasks(class)[j.task].GetName())
		if !slices.Contains(names, name) {
			names = append(names, name)
		}
		l.entryOf[[2]int{j.class, j.task}] = slices.Index(names, name)
	}
	l.entries = len(names)
	return l, names
}

func newLayeredSite(f *compiledFleet, s *station) (_ queueing, err error) {
	l, names := describeLayeredSite(f, s)
	l.service, err = layered.NewWatchedService(f.watch, l.model, names)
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
	if l, isLayered := s.method.(*layeredSite); isLayered {
		return l.service.Limits()[coordinate-l.entries].Name
	}
	return s.resources[coordinate].GetName()
}

func (l *layeredSite) nominal() []float64                       { return nil }
func (l *layeredSite) moments([]float64) ([]mva.Moments, error) { return nil, nil }

func (l *layeredSite) traits() traits {
	return traits{methods: []string{layereddef.Method}, work: l.solutionWork() * differences.Evaluations(l.entries)}
}

// solutionWork estimates the arithmetic in one solution. In each sweep every entry is traced
// through the tasks above it, and every queue is summed over its servers.
func (l *layeredSite) solutionWork() float64 {
	const perTask, perEntryPair, perServer = 2e4, 500, 500
	var entries, servers float64
	for _, task := range l.model.Tasks {
		entries, servers = entries+float64(len(task.Entries)), servers+float64(max(0, task.Threads))
	}
	for _, processor := range l.model.Processors {
		servers += float64(processor.Cores)
	}
	return perTask*float64(len(l.model.Tasks)) + perEntryPair*entries*entries + perServer*servers
}

// limitsWork estimates that of finding the service's limits, which probes some mixes for each entry.
func (l *layeredSite) limitsWork() float64 {
	const floodsPerEntry = 30
	return floodsPerEntry * float64(l.entries) * l.solutionWork()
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
