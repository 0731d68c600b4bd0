package main

import (
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/sluice-lb/sluice/mva/approx"
)

// model is a network with its load.
type model struct {
	spec approx.Spec
	// plain is the load on each centre, or nil, and rates those of the classes.
	plain, rates []float64
	// remote is set for one of several identical sites, which whole then spells out.
	remote [][]float64
	whole  *model
}

func (m model) load() []float64 {
	load := make([]float64, len(m.spec.Centres))
	copy(load, m.plain)
	return append(load, m.rates...)
}

type dice struct{ *rand.Rand }

func (d dice) between(low, high float64) float64 { return low + (high-low)*d.Float64() }
func (d dice) spread(low, high float64) float64  { return low * math.Pow(high/low, d.Float64()) }
func (d dice) count(low, high int) int           { return low + d.IntN(high-low+1) }
func (d dice) coin() bool                        { return d.IntN(2) == 0 }

// populate gives the chains 6 to 50 jobs in all, at most 15 each, and few enough states for an exact solution.
func (d dice) populate(chains []approx.Chain) {
	for {
		jobs, states, most := 0.0, 1.0, d.count(2, 15)
		for k := range chains {
			chains[k].Population = float64(d.count(1, most))
			jobs, states = jobs+chains[k].Population, states*(chains[k].Population+1)
		}
		if jobs >= 6 && jobs <= 50 && states <= 30_000 {
			return
		}
	}
}

func emptyChains(count, centres int) []approx.Chain {
	chains := make([]approx.Chain, count)
	for k := range chains {
		chains[k].Demands = make([]float64, centres)
	}
	return chains
}

func singleServers(count int) []approx.Centre {
	centres := make([]approx.Centre, count)
	for j := range centres {
		centres[j].Servers = 1
	}
	return centres
}

// sites has a CPU and a disk at each site, and one channel. The ranges are the thesis's for LOCUS.
func (d dice) sites(sites, chains int) approx.Spec {
	spec := approx.Spec{Centres: singleServers(2*sites + 1), Chains: emptyChains(chains, 2*sites+1)}
	message := d.between(1e3, 1e4) * 8 / d.between(1e6, 1e7)
	for k := range spec.Chains {
		c, home := &spec.Chains[k], k%sites
		cycles, cpu, disk, foreign := d.between(1, 10), d.between(0.001, 0.1), d.between(0.035, 0.15), d.between(0.1, 0.9)
		other := (home + d.count(1, sites-1)) % sites
		c.ThinkTime, c.Population = d.spread(1, 20), float64(d.count(1, 10))
		c.Demands[2*home], c.Demands[2*home+1] = cycles*cpu, cycles*disk*(1-foreign)
		c.Demands[2*other], c.Demands[2*other+1] = cycles*foreign*1.5*cpu, cycles*disk*foreign
		c.Demands[2*sites] = 2 * cycles * foreign * message
	}
	return spec
}

// circuits has window-controlled chains, each with a source and a few links of a ring.
func (d dice) circuits(chains int) approx.Spec {
	links := d.count(4, 8)
	spec := approx.Spec{Centres: singleServers(links + chains), Chains: emptyChains(chains, links+chains)}
	packet, times := d.between(250, 2000)*8, make([]float64, links)
	for j := range times {
		times[j] = packet / d.between(20e3, 100e3)
	}
	for k, c := range spec.Chains {
		first := d.IntN(links)
		for hop := range d.count(1, 3) {
			c.Demands[(first+hop)%links] = times[(first+hop)%links]
		}
		c.Demands[links+k] = times[first] * d.spread(1, 7)
	}
	return spec
}

// unstructured has chains that visit centres at random, with no locality at all.
func (d dice) unstructured(chains int) approx.Spec {
	centres := d.count(5, 10)
	spec := approx.Spec{Centres: singleServers(centres), Chains: emptyChains(chains, centres)}
	for k := range spec.Chains {
		c := &spec.Chains[k]
		for _, j := range d.Perm(centres)[:d.count(2, centres)] {
			c.Demands[j] = d.spread(0.1, 5)
		}
		if d.coin() {
			c.ThinkTime = d.spread(1, 20)
		}
	}
	return spec
}

func (d dice) anyShape(chains int) model {
	var spec approx.Spec
	switch d.IntN(3) {
	case 0:
		spec = d.sites(d.count(2, min(chains, 4)), chains)
	case 1:
		spec = d.circuits(chains)
	default:
		spec = d.unstructured(chains)
	}
	d.populate(spec.Chains)
	return model{spec: spec}
}

// thesisSingle follows the thesis's first set of experiments.
func thesisSingle(d dice) model { return d.anyShape(d.count(3, 9)) }

// thesisMulti follows its second. Half of the wider centres are slower in proportion, so that they still queue.
func thesisMulti(d dice) model {
	m := d.anyShape(d.count(3, 6))
	for _, j := range d.Perm(len(m.spec.Centres))[:d.count(2, 5)] {
		m.spec.Centres[j].Servers = d.count(2, 15)
		if d.coin() {
			for _, c := range m.spec.Chains {
				c.Demands[j] *= float64(m.spec.Centres[j].Servers)
			}
		}
	}
	return m
}

func (d dice) withPlainLoad(m model) model {
	for _, c := range m.spec.Centres {
		capacity := float64(c.Servers)
		if c.Rates != nil {
			capacity = c.Rates[len(c.Rates)-1]
		}
		m.plain = append(m.plain, capacity*d.between(0, 0.8))
	}
	return m
}

func mixed(d dice) model { return d.withPlainLoad(thesisMulti(d)) }

// widePools has one or two large chains at 16 to 256 servers, loaded around the knee.
func widePools(d dice) model {
	centres := d.count(1, 3)
	m := model{spec: approx.Spec{Centres: make([]approx.Centre, centres), Chains: emptyChains(d.count(1, 2), centres)}}
	for k := range m.spec.Chains {
		m.spec.Chains[k].Population, m.spec.Chains[k].ThinkTime = math.Round(d.spread(30, 300)), d.spread(0.5, 5)
	}
	for j := range centres {
		servers := math.Round(d.spread(16, 256))
		m.spec.Centres[j].Servers = int(servers)
		for _, c := range m.spec.Chains {
			c.Demands[j] = d.spread(0.3, 3) * servers * c.ThinkTime / c.Population / float64(len(m.spec.Chains))
		}
	}
	return d.withPlainLoad(m)
}

// curves has load-dependent centres that follow the universal scalability law.
func curves(d dice) model {
	m := model{spec: d.unstructured(d.count(2, 3))}
	d.populate(m.spec.Chains)
	for j := range d.count(1, 3) {
		serial, crosstalk := d.between(0.02, 0.5), d.between(0, 0.01)
		m.spec.Centres[j].Servers = 0
		for i := range d.count(2, 16) {
			n := float64(i + 1)
			m.spec.Centres[j].Rates = append(m.spec.Centres[j].Rates, n/(1+(n-1)*(serial+crosstalk*n)))
		}
	}
	return d.withPlainLoad(m)
}

// identicalSites has five to eight sites, whose remote work is spread evenly over the others.
func identicalSites(d dice) model {
	sites, site := d.count(5, 8), d.sites(2, 1).Chains[0]
	site.Population = float64(d.count(1, int(math.Pow(20_000, 1/float64(sites)))-1))
	site.ThinkTime /= 10 // So few jobs would otherwise hardly queue.
	whole := approx.Spec{Centres: singleServers(2 * sites), Chains: emptyChains(sites, 2*sites)}
	for k := range whole.Chains {
		c := &whole.Chains[k]
		c.Population, c.ThinkTime = site.Population, site.ThinkTime
		for j := range c.Demands {
			c.Demands[j] = site.Demands[2+j%2] / float64(sites-1)
		}
		copy(c.Demands[2*k:], site.Demands[:2])
	}
	remote := [][]float64{site.Demands[2:4]}
	site.Demands = site.Demands[:2]
	return model{spec: approx.Spec{Centres: singleServers(2), Chains: []approx.Chain{site}}, remote: remote, whole: &model{spec: whole}}
}

// small has few enough jobs to simulate: 2 to 4 centres, of which a third have 2 to 4 servers.
func (d dice) small(chains int) model {
	centres := d.count(2, 4)
	spec := approx.Spec{Centres: singleServers(centres), Chains: emptyChains(chains, centres)}
	for j := range centres {
		if d.IntN(3) == 0 {
			spec.Centres[j].Servers = d.count(2, 4)
		}
	}
	for k := range spec.Chains {
		c := &spec.Chains[k]
		c.Population = float64(d.count(1, 12/chains))
		for j, centre := range spec.Centres {
			c.Demands[j] = d.spread(0.2, 2) * float64(centre.Servers)
		}
		if d.coin() {
			c.ThinkTime = d.spread(1, 20)
		}
	}
	return model{spec: spec}
}

func productForm(d dice) model { return d.small(d.count(1, 3)) }

// withClass adds an open class that takes 10 to 60% of its busiest centre.
func (d dice) withClass(m model) model {
	class, busiest := approx.Work{Demands: make([]float64, len(m.spec.Centres))}, 0.0
	for j := range class.Demands {
		class.Demands[j] = d.spread(0.2, 2)
		busiest = max(busiest, class.Demands[j])
	}
	for j, c := range m.spec.Centres {
		class.Demands[j] *= float64(c.Servers)
	}
	m.spec.Classes, m.rates = append(m.spec.Classes, class), append(m.rates, d.between(0.1, 0.6)/busiest)
	return m
}

// scv goes up to Chandy and Sauer's 25. One in four is below 1.
func (d dice) scv() *float64 {
	if d.IntN(4) == 0 {
		return new(d.between(0, 1))
	}
	return new(d.spread(1, 25))
}

func (d dice) withFCFS(m model, scv func() *float64) model {
	for j := range m.spec.Centres {
		if j == 0 || d.coin() {
			m.spec.Centres[j].FCFS, m.spec.Centres[j].SCV = true, scv()
		}
	}
	return m
}

func variableService(d dice) model { return d.withFCFS(d.small(1), d.scv) }

func variableChains(d dice) model { return d.withFCFS(d.small(d.count(2, 3)), d.scv) }

func variableMixed(d dice) model { return d.withFCFS(d.withClass(d.small(d.count(1, 2))), d.scv) }

func classService(d dice) model {
	m := d.small(d.count(2, 3))
	m.spec.Chains[0].Demands[0] *= d.spread(1, 5)
	if d.coin() {
		m = d.withClass(m)
	}
	return d.withFCFS(m, func() *float64 { return nil })
}

func priorities(d dice) model {
	m := d.small(d.count(1, 2))
	if len(m.spec.Chains) == 1 || d.coin() {
		m = d.withClass(m)
		m.spec.Classes[0].Priority = 2
	}
	// With no think time a chain could starve those below it, which a simulation cannot measure.
	if first := &m.spec.Chains[0]; len(m.spec.Chains) > 1 {
		first.Priority, first.ThinkTime = 1, first.Population*first.Demands[0]/float64(m.spec.Centres[0].Servers)*d.between(1, 4)
	}
	m.spec.Centres[0].Preemptive, m.spec.Centres[0].FCFS = true, d.coin()
	return m
}

// dedicatedPools follows the thesis's memory partitions: a CPU and disks, used while holding a token.
func dedicatedPools(d dice) model {
	centres := d.count(2, 5)
	spec := approx.Spec{Centres: singleServers(centres), Chains: make([]approx.Chain, d.count(1, 2))}
	spec.Centres[0].Servers = d.count(1, 2)
	for k := range spec.Chains {
		demands, jobs := make([]float64, centres), d.count(2, 40/(1+3*k))
		for j := range demands {
			demands[j] = d.spread(0.05, 0.2)
		}
		demands[0] = d.spread(0.1, 2)
		think := float64(jobs) * floats.Sum(demands) * d.spread(0.2, 2)
		spec.Chains[k] = approx.Chain{Population: float64(jobs), ThinkTime: think, Work: approx.Work{Holds: []approx.Hold{{Pool: k, Demands: demands}}}}
		spec.Pools = append(spec.Pools, approx.Pool{Tokens: d.count(1, max(1, jobs*2/5))})
	}
	return model{spec: spec}
}

func sharedPools(d dice) model {
	for {
		if m := dedicatedPools(d); len(m.spec.Chains) == 2 {
			m.spec.Chains[1].Holds[0].Pool = 0
			m.spec.Pools = []approx.Pool{{Tokens: m.spec.Pools[0].Tokens + m.spec.Pools[1].Tokens}}
			return m
		}
	}
}

// nestedPools also needs one of a few shared tokens for the disks.
func nestedPools(d dice) model {
	m := dedicatedPools(d)
	for _, c := range m.spec.Chains {
		outer := &c.Holds[0]
		disks := append([]float64{0}, outer.Demands[1:]...)
		clear(outer.Demands[1:])
		outer.Holds = []approx.Hold{{Pool: len(m.spec.Pools), Demands: disks}}
	}
	m.spec.Pools = append(m.spec.Pools, approx.Pool{Tokens: d.count(1, 4)})
	return m
}

func retries(d dice) model {
	m := dedicatedPools(d)
	for k, c := range m.spec.Chains {
		m.spec.Pools[k].RetryDelay = floats.Sum(c.Holds[0].Demands) * d.spread(0.3, 3)
	}
	return m
}

// openPools has an open class at 30 to 85% of what its pool and centres can carry.
func openPools(d dice) model {
	m := dedicatedPools(d)
	if d.coin() {
		m = retries(d)
	}
	class, tokens := m.spec.Chains[0].Work, m.spec.Pools[0].Tokens
	most, err := approx.FlowEquivalent(m.spec.Centres, approx.Work{Demands: class.Holds[0].Demands}, tokens)
	if err != nil {
		panic(err)
	}
	m.spec.Chains, m.spec.Classes, m.rates = nil, []approx.Work{class}, []float64{most[tokens-1] * d.between(0.3, 0.85)}
	return m
}

func openQueue(centre approx.Centre, utilization float64) model {
	spec := approx.Spec{Centres: []approx.Centre{centre}, Classes: []approx.Work{{Demands: []float64{1}}}}
	return model{spec: spec, rates: []float64{utilization * float64(centre.Servers)}}
}

func poissonArrivals(d dice) model {
	return openQueue(approx.Centre{Servers: d.count(2, 16), FCFS: true, SCV: d.scv()}, d.between(0.3, 0.85))
}

func burstyArrivals(d dice) model {
	return openQueue(approx.Centre{Servers: d.count(1, 4), FCFS: true, SCV: d.scv(), ArrivalSCV: new(d.spread(0.25, 10))}, d.between(0.5, 0.9))
}

func channel(d dice) model {
	propagation := d.spread(0.001, 0.1)
	return openQueue(approx.Centre{Servers: 1, SCV: new(0.0), Propagation: propagation}, d.between(0.1, 0.9)/(1+(1+2*math.E)*propagation))
}
