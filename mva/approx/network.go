package approx

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sluice-lb/sluice/mva"
)

// Options steer the choice of method. The zero value chooses automatically.
type Options struct {
	Method Method
	// Budget is the arithmetic operations that the automatic choice may spend on solving
	// each independent part once. Zero means 5e7, some tens of milliseconds.
	Budget float64
	// Subnetworks, if not nil, asks for clustering with this partition. What it leaves out is local to nothing.
	Subnetworks []Subnetwork
	// TypicalLoad is the load that automatic clustering plans for. Nil means none.
	TypicalLoad []float64
	// Checkpoint, if not nil, is called often while the network is prepared or solved. It may panic to abandon that.
	Checkpoint func()
}

// Network is a checked Spec with its methods chosen. It is safe for concurrent use.
type Network struct {
	spec Spec
	// base is the problem under no load, but with each class's streams at a rate of 1.
	base *problem
	// populated lists the Spec's chains that have jobs: the first chains of base.
	populated []int
	// streams locates each class's streams.
	streams [][]stream
	pools   *pools
	plan    *plan
	// exact is the network in package mva's form, if it has one and it was chosen.
	exact *mva.Network
}

type stream struct{ station, index int }

// NewNetwork checks a network and chooses its methods. It keeps the slices, which must not change afterwards.
func NewNetwork(spec Spec, o Options) (*Network, error) {
	if err := spec.check(); err != nil {
		return nil, err
	}
	if !areAmounts(o.Budget) {
		return nil, fmt.Errorf("budget: %w", errNotAmount)
	}
	o.Budget = min(cmp.Or(o.Budget, defaultBudget), maxWork)
	if o.Checkpoint == nil {
		o.Checkpoint = func() {}
	}
	n := &Network{spec: spec, base: &problem{checkpoint: o.Checkpoint}}
	n.build()
	if n.pools = newPools(n); n.pools != nil {
		if o.Method == Exact {
			return nil, errors.New("the exact method cannot solve a network with pools")
		}
		o.Budget /= typicalSweeps
	}
	n.markIrregular()
	var err error
	if o.Subnetworks, err = n.checkSubnetworks(o); err != nil {
		return nil, err
	}
	if o.TypicalLoad == nil {
		o.TypicalLoad = make([]float64, len(spec.Centres)+len(spec.Classes))
	}
	typical, err := n.under(o.TypicalLoad)
	if err != nil {
		return nil, fmt.Errorf("typical load: %w", err)
	}
	if n.plan, err = newPlan(typical, o); err != nil {
		return nil, err
	}
	if n.pools != nil {
		n.plan.methods, n.plan.exact = slices.Insert(n.plan.methods, 0, Pools), false
		n.plan.work *= n.pools.solutions()
	}
	if n.plan.exact = n.plan.exact && !n.disturbsArrivals(); o.Method == Exact && !n.plan.exact {
		return nil, errNoProductForm(Exact)
	}
	if n.plan.exact {
		if exact := n.base.exactNetwork(); exact != nil && exact.Work() <= max(o.Budget, 2*n.plan.work) {
			n.exact = exact
		}
	}
	return n, nil
}

// Method names the method. Where several work together, their names are joined by "+".
func (n *Network) Method() Method {
	var names []string
	for _, method := range n.plan.methods {
		names = append(names, string(method))
	}
	return cmp.Or(Method(strings.Join(names, "+")), Exact)
}

// Exact reports whether solutions are exact.
func (n *Network) Exact() bool { return n.plan.exact }

// Work estimates the arithmetic operations in one solution.
func (n *Network) Work() float64 { return n.plan.work }

func (n *Network) build() {
	for _, c := range n.spec.Centres {
		s := station{servers: c.Servers, rates: c.Rates, fcfs: c.FCFS || c.Propagation > 0, preemptive: c.Preemptive, propagation: c.Propagation}
		s.open = make([]use, 1)
		n.base.stations = append(n.base.stations, s)
	}
	firstService := make([]float64, len(n.spec.Centres))
	uses := func(w Work, open bool) (list []use) {
		for j, demand := range w.Demands {
			if demand > 0 {
				firstService[j] = cmp.Or(firstService[j], w.service(j, demand))
				list = append(list, n.newUse(w, j, demand, open))
			}
		}
		noteHeldServices(w.Holds, firstService)
		return list
	}
	for k, c := range n.spec.Chains {
		if c.Population > 0 {
			n.populated = append(n.populated, k)
			n.base.chains = append(n.base.chains, chain{c.Population, c.ThinkTime, uses(c.Work, false)})
		}
	}
	n.streams = make([][]stream, len(n.spec.Classes))
	for c, class := range n.spec.Classes {
		for _, u := range uses(class, true) {
			s := &n.base.stations[u.station]
			n.streams[c] = append(n.streams[c], stream{u.station, len(s.open)})
			s.open = append(s.open, u)
		}
	}
	for j, c := range n.spec.Centres {
		plain := &n.base.stations[j].open[0]
		service := cmp.Or(c.ServiceTime, firstService[j], 1)
		*plain = n.newUse(Work{}, j, service, true)
		plain.demand /= service
	}
}

func noteHeldServices(holds []Hold, firstService []float64) {
	for _, h := range holds {
		for j, demand := range h.Demands {
			firstService[j] = cmp.Or(firstService[j], demand)
		}
		noteHeldServices(h.Holds, firstService)
	}
}

// disturbsArrivals reports whether a class queues again after a centre without
// product form. Its arrivals there are not Poisson, though the formulas take them to be.
func (n *Network) disturbsArrivals() bool {
	for c, streams := range n.streams {
		irregular, visits := false, 0.0
		for _, at := range streams {
			if s, class := &n.base.stations[at.station], n.spec.Classes[c]; !s.isDelay() {
				demand := class.Demands[at.station]
				irregular, visits = irregular || s.irregular, visits+max(1, demand/class.service(at.station, demand))
			}
		}
		if irregular && visits > 1 {
			return true
		}
	}
	return false
}

func (w Work) service(centre int, demand float64) float64 {
	if w.Visits == nil {
		return demand
	}
	return demand / cmp.Or(w.Visits[centre], 1)
}

func (n *Network) newUse(w Work, centre int, demand float64, open bool) use {
	c := n.spec.Centres[centre]
	u := use{station: centre, demand: demand, service: w.service(centre, demand)}
	scv := orOne(c.SCV)
	if w.SCVs != nil {
		scv = w.SCVs[centre]
	}
	u.residual = u.service
	if n.base.stations[centre].fcfs {
		u.residual *= (1 + scv) / 2
	}
	if c.Preemptive {
		u.priority = w.Priority
	}
	if open {
		// The diffusion limit: the variances of arrivals and of service add.
		u.burst = u.service * (orOne(c.ArrivalSCV) - 1) / 2
	}
	if c.Propagation > 0 {
		return u.withOverhead(c.Propagation)
	}
	return u
}

func (n *Network) markIrregular() {
	for j, visitors := range n.base.visitors() {
		s := &n.base.stations[j]
		uses := slices.Clone(s.open)
		for _, v := range visitors {
			uses = append(uses, *n.base.use(v))
		}
		s.preemptive = !s.isDelay() && slices.ContainsFunc(uses, func(u use) bool { return u.priority != 0 })
		unlike := func(u use) bool { return u.isNotExponential() || u.burst != 0 || differ(u.service, uses[0].service) }
		if j < len(n.spec.Centres) && !s.isDelay() {
			s.irregular = s.irregular || s.preemptive || s.propagation > 0 || s.fcfs && slices.ContainsFunc(uses, unlike)
		}
	}
}

// under returns the problem under a load.
func (n *Network) under(load []float64) (*problem, error) {
	centres := len(n.spec.Centres)
	if len(load) != centres+len(n.streams) {
		return nil, fmt.Errorf("%d loads for %d centres and %d classes", len(load), centres, len(n.streams))
	}
	if !areAmounts(load...) {
		return nil, errors.New("a load is negative or not finite")
	}
	p := n.base.clone()
	for j := range centres {
		p.stations[j].open[0].demand *= load[j]
	}
	for c, streams := range n.streams {
		for _, s := range streams {
			p.stations[s.station].open[s.index].demand *= load[centres+c]
		}
	}
	if slices.ContainsFunc(n.headrooms(p, load), func(h float64) bool { return h <= 0 }) {
		return nil, mva.ErrOverloaded
	}
	return p, nil
}

// headrooms returns what the open work, within pools or not, leaves of each centre.
func (n *Network) headrooms(p *problem, load []float64) []float64 {
	headrooms := make([]float64, len(n.spec.Centres))
	for j := range headrooms {
		headrooms[j] = p.stations[j].capacity() - p.stations[j].load()
	}
	for c, class := range n.spec.Classes {
		eachHeldDemand(class.Holds, load[len(headrooms)+c], func(j int, demand float64) { headrooms[j] -= demand })
	}
	return headrooms
}
