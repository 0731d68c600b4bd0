package model

import (
	"math"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/flowdev"
	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/mva"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

var (
	solvers      = sync.Pool{New: func() any { return new(mva.Solver) }}
	exactMethods = []string{"mva"}
)

// productForm solves a station exactly, with analytic derivatives.
type productForm struct {
	station     *station
	network     *mva.Network
	bounds      []flowdev.Resource
	throughputs []float64
	checkpoint  func()
}

// newProductForm builds the network. Every background entry is a chain, with no jobs if it is open.
func newProductForm(s *station, checkpoint func()) (*productForm, error) {
	p := &productForm{station: s, checkpoint: checkpoint, bounds: make([]flowdev.Resource, len(s.resources))}
	centres := make([]mva.Centre, len(s.resources))
	for j, resource := range s.resources {
		centres[j].Servers, p.bounds[j].Capacity = fleet.Servers(resource), fleet.Capacity(resource)
	}
	chains := make([]mva.Chain, len(s.site.GetBackground()))
	for k, work := range s.site.GetBackground() {
		chains[k] = mva.Chain{Population: int(work.GetPopulation()), ThinkTime: work.GetThinkTime(), Demands: s.serviceTimes(work.GetDemands())}
		for j, time := range chains[k].Demands {
			p.bounds[j].Base += work.GetRate() * time
		}
	}
	var err error
	p.network, err = mva.NewNetwork(centres, chains)
	return p, err
}

func (p *productForm) borrowSolver() *mva.Solver {
	solver := solvers.Get().(*mva.Solver)
	solver.Checkpoint = p.checkpoint
	return solver
}

func (p *productForm) findNominal() (err error) {
	solver := p.borrowSolver()
	defer solvers.Put(solver)
	p.throughputs, err = solver.Throughputs(p.network, make([]float64, len(p.bounds)))
	return err
}

func (p *productForm) coordinates() []flowdev.Resource   { return p.bounds }
func (p *productForm) extraUses(job, func(int, float64)) {}
func (p *productForm) nominal() []float64                { return p.throughputs }

func (p *productForm) traits() traits {
	return traits{methods: exactMethods, exact: true, productForm: true, convex: p.network.Convex(), work: p.network.Work()}
}

func (p *productForm) cost(load []float64, weights mva.Weights, gradient, hessian []float64) (float64, error) {
	solver := p.borrowSolver()
	defer solvers.Put(solver)
	return solver.Cost(p.network, load, weights, gradient, hessian)
}

func (p *productForm) moments(load []float64) ([]mva.Moments, error) {
	return (&mva.Solver{Checkpoint: p.checkpoint}).Moments(p.network, load)
}

func (p *productForm) solve(load []float64) (*steadyState, error) {
	solver := p.borrowSolver()
	defer solvers.Put(solver)
	solution, err := solver.Solve(p.network, load)
	if err != nil {
		return nil, err
	}
	s := p.station
	state := newSteadyState(len(load), len(load))
	for j, centre := range solution.Centres {
		state.times[j], state.pressing[j] = centre.Stretch, min(1, centre.Busy/p.bounds[j].Capacity)
		state.resources[j] = &sluicev1.ResourceResult{
			Name: s.resources[j].GetName(), Utilization: state.pressing[j],
			QueueMean: centre.Mean, QueueStdDev: proto.Float64(math.Sqrt(centre.Variance)),
		}
	}
	for k, work := range s.site.GetBackground() {
		chain := solution.Chains[k]
		result := &sluicev1.BackgroundResult{Name: work.GetName(), Throughput: chain.Throughput, ResponseTime: chain.ResponseTime}
		if work.Rate != nil {
			result.Throughput = work.GetRate()
			for j, time := range s.serviceTimes(work.GetDemands()) {
				result.ResponseTime += time * state.times[j]
			}
		}
		state.background = append(state.background, result)
	}
	return state, nil
}
