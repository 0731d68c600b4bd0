package mixed

import (
	"math"
	"slices"

	"github.com/sluice-lb/sluice/mva/approx"
)

// absent marks a coordinate that a network does without.
const absent = -1

// Coordinate is one entry of a load.
type Coordinate struct {
	// Base is its value with no movable work.
	Base float64
	// Capacity is the value at which a centre is full. It may be +Inf.
	Capacity float64
}

// Network is a Spec made ready for solving. It is safe for concurrent use.
type Network struct {
	spec        Spec
	centres     []centre
	coordinates []Coordinate
	// kinds is the open work that is known by its rate and not only by its load: first all the streams,
	// and then the lanes' jobs.
	kinds []kind
	lanes []lane
	pools []pool
	core  *approx.Network
	// yielding is the chains that are set aside, and yieldingCore their network with no work above them.
	yielding     []yieldingChain
	yieldingCore *approx.Network
}

type kind struct {
	Stream
	// coordinate holds the rate, unless that is fixed.
	coordinate int
}

// centre is a Centre with what is known of its visitors.
type centre struct {
	Centre
	service
	// speed divides the demands that the core is given.
	speed float64
	// typical is the mean demand of the jobs that may come, and visit the length of a visit where all are alike.
	typical, visit float64
	// least and most bound the demands of the movable jobs that come. most is 0 if none does.
	least, most float64
	// plain says that some movable work is known only by its load.
	plain                      bool
	hasOpen, hasClosed, ranked bool
	bursty                     bool
	// rate is the coordinate of the movable jobs' arrival rate, unless that is not needed or their load implies it.
	rate   int
	bursts []burst
}

// burst is the load from one bursty source. Its square, times weight, is what it adds to the
// variance of work or, unless the centre is PerClass, that over its demand.
type burst struct {
	source, coordinate int
	weight             float64
}

// NewNetwork prepares a network. It keeps the slices, which must not change afterwards.
func NewNetwork(spec Spec) (*Network, error) {
	n, err := layOut(spec)
	if err != nil {
		return nil, err
	}
	for j := range n.centres {
		if c := &n.centres[j]; n.needsService(c) && c.rates == nil {
			n.checkpoint()
			c.service = c.newService()
		}
	}
	n.reserveForHigherChains()
	if n.yielding != nil {
		n.yieldingCore, _, err = n.newYieldingCore(make([]CentreResult, len(n.centres)))
	}
	return n, err
}

func (n *Network) checkpoint() { n.spec.Options.Checkpoint() }

// needsService reports whether the formulas need a centre's rates, a table as long as it has servers.
func (n *Network) needsService(c *centre) bool {
	return c.fails() || c.bursty || len(n.spec.Pools) > 0 || n.yielding != nil
}

// layOut finds a network's coordinates and methods, without its tables.
func layOut(spec Spec) (*Network, error) {
	if spec.Options.Checkpoint == nil {
		spec.Options.Checkpoint = func() {}
	}
	n := &Network{spec: spec, centres: make([]centre, len(spec.Centres))}
	if spec.canSetAside() {
		n.setAside()
	}
	for j := range n.centres {
		n.checkpoint()
		n.addCentre(j)
	}
	for _, s := range spec.Streams {
		n.kinds = append(n.kinds, kind{s, absent})
	}
	n.addLanes()
	n.addPools()
	for j := range n.centres {
		n.addArrivals(j)
	}
	var err error
	n.core, err = approx.NewNetwork(n.coreSpec(), spec.Options)
	return n, err
}

func (n *Network) addCentre(j int) {
	c := &n.centres[j]
	*c = centre{Centre: n.spec.Centres[j], rate: absent, visit: math.Inf(1)}
	var total, weight, base float64
	var priorities []int
	visit := func(demand, rate float64, priority int) {
		if demand > 0 {
			rate = max(rate, negligible)
			total, weight, c.visit = total+rate*demand, weight+rate, min(c.visit, demand)
			c.ranked = c.ranked || priorities != nil && priorities[0] != priority
			priorities = append(priorities[:0], priority)
		}
	}
	for _, s := range slices.Concat(n.spec.Streams, n.spec.Movable) {
		visit(s.Demands[j], s.Rate, s.Priority)
		c.bursty = c.bursty || s.Demands[j] > 0 && s.Rate > 0 && s.Burstiness != 0 && !c.isDelay()
	}
	c.hasOpen = weight > 0
	for _, chain := range n.spec.Chains {
		if chain.Population > 0 && chain.Demands[j] > 0 {
			c.hasClosed = true
			visit(chain.Demands[j]/chain.visits(j), 0, chain.Priority)
		}
	}
	for _, s := range n.spec.Streams {
		base += s.Rate * s.Demands[j]
	}
	if c.typical = total / weight; weight == 0 {
		c.typical, c.visit = 1, 1
	}
	if c.PerClass || !c.FCFS {
		c.visit = c.typical
	}
	c.ranked = c.ranked && !c.isDelay()

	n.coordinates = append(n.coordinates, Coordinate{base, c.Capacity()})
}

func (n *Network) addUnbounded() int {
	n.coordinates = append(n.coordinates, Coordinate{Capacity: math.Inf(1)})
	return len(n.coordinates) - 1
}

// addArrivals adds the coordinates that a wait per visit needs.
func (n *Network) addArrivals(j int) {
	c := &n.centres[j]
	if c.stalls() && c.most > c.least || c.isSplit() {
		c.rate = n.addUnbounded()
	}
	for _, s := range n.spec.Movable {
		if c.bursty && s.Demands[j] > 0 && s.Burstiness != 0 && s.Rate > 0 && c.burstOf(s.Source) == absent {
			n.checkpoint()
			c.bursts = append(c.bursts, burst{s.Source, n.addUnbounded(), s.Burstiness / s.Rate / c.burstUnit(n.largestDemand(s.Source, j))})
		}
	}
}

func (n *Network) largestDemand(source, j int) (largest float64) {
	for _, s := range n.spec.Movable {
		if s.Source == source {
			largest = max(largest, s.Demands[j])
		}
	}
	return largest
}

func (c *centre) burstOf(source int) int {
	if i := slices.IndexFunc(c.bursts, func(b burst) bool { return b.source == source }); i >= 0 {
		return c.bursts[i].coordinate
	}
	return absent
}

// reserveForHigherChains takes from each centre's capacity what chains of high priority keep busy.
func (n *Network) reserveForHigherChains() {
	if !slices.ContainsFunc(n.spec.Chains, func(c Chain) bool { return c.Priority > 0 }) {
		return
	}
	// If the streams above movable work overload a centre, its capacity no longer matters.
	if loaded, err := n.core.Solve(n.coreLoad(n.idleState(1))); err == nil {
		n.reserve(loaded)
	}
}

func (n *Network) reserve(loaded *approx.Solution) {
	for k, chain := range n.spec.Chains {
		for j := 0; chain.Priority > 0 && j < len(n.centres); j++ {
			n.coordinates[j].Capacity -= loaded.Chains[k].Throughput * chain.Demands[j]
		}
	}
	for j := range n.centres {
		// A centre that no open work can use must not look overloaded.
		if c := &n.coordinates[j]; c.Base == 0 {
			c.Capacity = max(c.Capacity, leastCapacity*n.centres[j].Capacity())
		}
	}
}

// leastCapacity is the share of a centre that is taken to be left by chains that fill it.
const leastCapacity = 1e-12

// Coordinates describes a load. The first entries are the centres' loads: rate times demand, over all open work.
func (n *Network) Coordinates() []Coordinate { return n.coordinates }

// Base returns the load with no movable work.
func (n *Network) Base() []float64 {
	load := make([]float64, len(n.coordinates))
	for i, c := range n.coordinates {
		load[i] = c.Base
	}
	return load
}

// Nominal returns each chain's throughput with no open work at all.
func (n *Network) Nominal() ([]float64, error) {
	throughputs := make([]float64, len(n.spec.Chains))
	if n.yielding == nil && !slices.ContainsFunc(n.spec.Chains, func(c Chain) bool { return c.Population > 0 }) {
		return throughputs, nil
	}
	idle, err := n.solve(n.idleState(math.MaxInt))
	for k := 0; err == nil && k < len(throughputs); k++ {
		throughputs[k] = idle.Chains[k].Throughput
	}
	return throughputs, err
}
