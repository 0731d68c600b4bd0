package approx

import (
	"fmt"
	"math"

	"github.com/sluice-lb/sluice/mva"
)

// Solution is the steady state of a network.
type Solution struct {
	Method Method
	Exact  bool
	// Converged is false if an iteration ran out of sweeps. The figures are then its last ones.
	Converged bool
	Centres   []CentreResult
	// Chains is zero for a chain with no jobs. Jobs counts those that hold tokens too.
	Chains []mva.ChainResult
	// Classes has each class's arrival rate as its throughput. Its response time is defined at a rate of zero too.
	Classes []mva.ChainResult
	Pools   []PoolResult
}

// CentreResult is the steady state of one centre.
type CentreResult struct {
	// Busy is the demand served per second: the mean number of busy servers.
	Busy float64
	// Mean is the number of jobs present, open and closed together.
	Mean float64
	// Stretch is the plain open load's mean time here over its demand.
	Stretch float64
}

// Solve returns the steady state under a load, or [mva.ErrOverloaded] if there is none.
func (n *Network) Solve(load []float64) (*Solution, error) {
	p, err := n.under(load)
	if err != nil {
		return nil, err
	}
	centres := len(n.spec.Centres)
	var a *answer
	var held *holding
	if n.pools == nil {
		a = n.plan.solve(p)
	} else if a, held, err = n.pools.solve(p, load[centres:]); err != nil {
		return nil, err
	}
	s := &Solution{
		Method: n.Method(), Exact: n.plan.exact, Converged: a.converged, Centres: make([]CentreResult, centres),
		Chains: newResults(len(n.spec.Chains), centres), Classes: newResults(len(n.streams), centres), Pools: make([]PoolResult, len(n.spec.Pools)),
	}
	for j := range s.Centres {
		stretch := a.stretch[j][0] * n.base.stations[j].open[0].demand
		if s.Centres[j] = (CentreResult{Busy: load[j], Stretch: stretch}); load[j] > 0 {
			s.Centres[j].Mean = load[j] * stretch
		}
	}
	for i, k := range n.populated {
		s.Chains[k].Throughput = a.throughput[i]
		for at, u := range p.chains[i].uses {
			if u.station < centres {
				s.add(&s.Chains[k], u.station, n.spec.Chains[k].Demands[u.station], a.residence[i][at])
			}
		}
	}
	for c, streams := range n.streams {
		s.Classes[c].Throughput = load[centres+c]
		for _, at := range streams {
			residence := n.base.stations[at.station].open[at.index].demand * a.stretch[at.station][at.index]
			s.add(&s.Classes[c], at.station, n.spec.Classes[c].Demands[at.station], residence)
		}
	}
	if held != nil {
		held.report(s)
	}
	return s.checked()
}

func newResults(count, centres int) []mva.ChainResult {
	results := make([]mva.ChainResult, count)
	for i := range results {
		results[i].Jobs = make([]float64, centres)
	}
	return results
}

// add accounts for a chain's or class's time at a centre.
func (s *Solution) add(r *mva.ChainResult, centre int, demand, residence float64) {
	r.ResponseTime += residence
	if r.Throughput > 0 {
		r.Jobs[centre] += r.Throughput * residence
		s.Centres[centre].Mean += r.Throughput * residence
		s.Centres[centre].Busy += r.Throughput * demand
	}
}

func (s *Solution) checked() (*Solution, error) {
	for _, c := range s.Centres {
		if math.IsInf(c.Mean, 1) {
			return nil, mva.ErrOverloaded
		}
		if math.IsNaN(c.Mean + c.Stretch) {
			return nil, fmt.Errorf("the %s method lost all precision on this network", s.Method)
		}
	}
	return s, nil
}

// Moments returns the first three moments of each centre's queue length, or nil if they are not known exactly.
func (n *Network) Moments(load []float64) ([]mva.Moments, error) {
	p, err := n.under(load)
	if err != nil || n.exact == nil {
		return nil, err
	}
	return (&mva.Solver{Checkpoint: p.checkpoint}).Moments(n.exact, p.loads())
}
