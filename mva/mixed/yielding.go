package mixed

import (
	"slices"

	"github.com/sluice-lb/sluice/mva/approx"
)

// Chains of low priority, such as a niced batch job, change nothing for the work above them. So they
// are solved afterwards, in a network of their own whose centres work with the servers that are left.
// That keeps the work above exact, and the cost smooth where the chains fill what is left.

// mostYieldingServers is the longest list of rates that the core accepts.
const mostYieldingServers = 2000

// canSetAside reports whether the work of low priority is all chains, at centres that the rates describe.
func (s *Spec) canSetAside() (can bool) {
	for _, chain := range s.Chains {
		for j := 0; chain.Priority < 0 && chain.Population > 0 && j < len(s.Centres); j++ {
			c := &s.Centres[j]
			if chain.Demands[j] > 0 && (c.PerClass || c.Restart || c.Servers > mostYieldingServers) {
				return false
			}
			can = true
		}
	}
	return can && !slices.ContainsFunc(s.Streams, func(s Stream) bool { return s.Priority < 0 && s.Rate > 0 })
}

// setAside moves the chains of low priority out of the spec, where they remain without jobs.
func (n *Network) setAside() {
	n.spec.Chains = slices.Clone(n.spec.Chains)
	for k, chain := range n.spec.Chains {
		if chain.Priority < 0 && chain.Population > 0 {
			n.yielding, n.spec.Chains[k].Population = append(n.yielding, yieldingChain{chain, k}), 0
		}
	}
}

type yieldingChain struct {
	Chain
	index int
}

// newYieldingCore returns the network of the chains set aside, given the work above them at each centre.
func (n *Network) newYieldingCore(above []CentreResult) (*approx.Network, []freeServers, error) {
	free := make([]freeServers, len(n.centres))
	core, err := approx.NewNetwork(n.yieldingSpec(func(j, jobs int) []float64 {
		free[j] = n.centres[j].leftBy(above[j].Busy)
		rates := free[j].meanRates()
		return rates[:min(jobs, len(rates))]
	}), n.spec.Options)
	return core, free, err
}

// yieldingSpec describes the chains set aside, given the rates of each centre that they use, for up to so many jobs.
func (n *Network) yieldingSpec(ratesAt func(centre, jobs int) []float64) (spec approx.Spec) {
	jobs := 0
	for _, chain := range n.yielding {
		jobs += chain.Population
		spec.Chains = append(spec.Chains, approx.Chain{Population: float64(chain.Population), ThinkTime: chain.ThinkTime, Work: approx.Work{Demands: chain.Demands}})
	}
	spec.Centres = make([]approx.Centre, len(n.centres))
	for j := range n.centres {
		if c := &n.centres[j]; !c.isDelay() && slices.ContainsFunc(n.yielding, func(y yieldingChain) bool { return y.Demands[j] > 0 }) {
			n.checkpoint()
			spec.Centres[j].Rates = ratesAt(j, jobs)
		}
	}
	return spec
}

// leftBy returns the servers that are neither broken nor taken by some load, which is taken to be Poisson.
func (c *centre) leftBy(load float64) freeServers {
	load = min(max(load, 1e-12), c.rates.capacity()*(1-1e-12))
	working := c.free
	if working.chances == nil {
		working = freeServers{least: c.Servers, chances: []float64{1}, mean: float64(c.Servers)}
	}
	left := freeServers{chances: make([]float64, working.least+len(working.chances)), mean: working.mean - load}
	for jobs, chance := range c.rates.occupancy(load) {
		for i := 0; chance > 0 && i < len(working.chances); i++ {
			left.chances[max(0, working.least+i-jobs)] += chance * working.chances[i]
		}
	}
	// In the long run what is left varies as much as failures and the arriving work do together.
	left.memory = (working.memory*working.variance() + load*c.typical*(1+c.SCV)/2) / left.variance()
	return left
}

func (f freeServers) variance() (variance float64) {
	for i, chance := range f.chances {
		offset := float64(f.least+i) - f.mean
		variance += chance * offset * offset
	}
	return variance
}

func (e *evaluation) addYieldingChains() error {
	core, free, err := e.newYieldingCore(e.Centres)
	if err != nil {
		return err
	}
	solved, err := core.Solve(make([]float64, len(e.centres)))
	if err != nil {
		return err
	}
	e.Converged = e.Converged && solved.Converged
	for i, chain := range e.yielding {
		own := &solved.Chains[i]
		e.recordChain(chain.index, &chain.Chain, own, func(j int) float64 {
			if chain.Demands[j] == 0 {
				return 0
			}
			return chain.outageWait(own, j, &e.centres[j], free[j], 0)
		})
		for j, time := range e.Chains[chain.index].Residence {
			e.Centres[j].Mean += e.Chains[chain.index].Throughput * time
		}
	}
	return nil
}
