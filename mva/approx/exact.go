package approx

import (
	"math"
	"sync"

	"github.com/sluice-lb/sluice/mva"
)

var exactSolvers = sync.Pool{New: func() any { return new(mva.Solver) }}

// exactNetwork returns the problem in the form of package mva, or nil if that cannot take it.
func (p *problem) exactNetwork() *mva.Network {
	if states, _, _ := p.size(); states > 1e9 || !p.isProductForm() || !p.isWhole() || p.isLoadDependent() {
		return nil
	}
	centres, chains := make([]mva.Centre, len(p.stations)), make([]mva.Chain, len(p.chains))
	for j, s := range p.stations {
		centres[j].Servers = s.servers
	}
	for k, c := range p.chains {
		chains[k] = mva.Chain{Population: int(c.population), ThinkTime: c.think, Demands: make([]float64, len(centres))}
		for _, u := range c.uses {
			chains[k].Demands[u.station] = u.demand
		}
	}
	network, _ := mva.NewNetwork(centres, chains) // The network is nil if it is too large.
	return network
}

func (p *problem) loads() []float64 {
	loads := make([]float64, len(p.stations))
	for j := range loads {
		loads[j] = p.stations[j].load()
	}
	return loads
}

func exactWork(p *problem) float64 {
	if network := p.exactNetwork(); network != nil {
		return network.Work()
	}
	if p.isProductForm() && p.isLoadDependent() {
		return convolutionWork(p)
	}
	return math.Inf(1)
}

func solveExact(p *problem) *answer {
	if p.isLoadDependent() {
		return newConvolution(p).solve()
	}
	solver := exactSolvers.Get().(*mva.Solver)
	solver.Checkpoint = p.checkpoint
	defer exactSolvers.Put(solver)
	a, network := newAnswer(p), p.exactNetwork()
	if a.converged = network != nil; !a.converged {
		return a
	}
	solution, err := solver.Means(network, p.loads())
	if a.converged = err == nil; !a.converged {
		return a
	}
	for j := range p.stations {
		fill(a.stretch[j], solution.Centres[j].Stretch)
	}
	for k, c := range p.chains {
		a.throughput[k] = solution.Chains[k].Throughput
		for i, u := range c.uses {
			a.residence[k][i] = solution.Chains[k].Jobs[u.station] / a.throughput[k]
		}
	}
	return a
}
