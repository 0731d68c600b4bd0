package approx

import (
	"fmt"
	"slices"

	"github.com/sluice-lb/sluice/mva"
)

// part is a piece of a network that no closed job links to another.
type part struct {
	Subnetwork
	solver
}

// plan is how a problem is solved.
type plan struct {
	parts   []part
	methods []Method
	work    float64
	exact   bool
}

func newPlan(p *problem, o Options) (*plan, error) {
	if !slices.Contains([]Method{Automatic, Exact, Linearizer, Clustering, Schweitzer, Marie, ClassFCFS}, o.Method) {
		return nil, fmt.Errorf("%q is not a method that can be chosen", o.Method)
	}
	pl := &plan{exact: true}
	for _, sub := range p.independentParts(o.Subnetworks != nil) {
		p.checkpoint()
		piece := p.extractWithDelays(sub)
		s, exact := openSolver(piece)
		if len(sub.Chains) > 0 && len(sub.Centres) > 0 {
			s = closedSolver(piece, sub, o)
			exact = s.method == Exact
		}
		if s.work > maxWork {
			return nil, refusal(piece, s.method)
		}
		pl.parts = append(pl.parts, part{sub, s})
		pl.work += s.work
		pl.exact = pl.exact && exact
		pl.note(s.method)
		pl.note(piece.formulas()...)
	}
	return pl, nil
}

func errNoProductForm(method Method) error {
	return fmt.Errorf("the %s method cannot solve this network, which has no product form", method)
}

// refusal says why a method cannot solve a problem.
func refusal(p *problem, method Method) error {
	recursive := method == Marie || method == ClassFCFS
	switch {
	case (method == Exact || method == Clustering) && !p.isProductForm():
		return errNoProductForm(method)
	case (method == Exact || recursive) && !p.isWhole():
		return fmt.Errorf("the %s method needs whole populations", method)
	case recursive && len(p.formulas()) > 0:
		return fmt.Errorf("the %s method cannot be combined with %s", method, p.formulas()[0])
	case method == ClassFCFS && (p.isLoadDependent() || p.anyUse(use.isNotExponential)):
		return fmt.Errorf("the %s method needs exponential service at a fixed rate", method)
	case method == Exact:
		return mva.ErrTooLarge
	}
	return fmt.Errorf("the network has too many jobs or servers for the %s method", method)
}

// note records methods, leaving out the exact one.
func (pl *plan) note(methods ...Method) {
	for _, method := range methods {
		if method != Exact && !slices.Contains(pl.methods, method) {
			pl.methods = append(pl.methods, method)
		}
	}
}

func closedSolver(p *problem, sub Subnetwork, o Options) solver {
	switch {
	case o.Subnetworks != nil:
		return newSolver(p, Clustering, renumber(o.Subnetworks, sub))
	case o.Method == Automatic, p.isProductForm() && (o.Method == Marie || o.Method == ClassFCFS):
		return choose(p, o.Budget, Exact, ClassFCFS, Marie, Linearizer, Clustering, Schweitzer)
	}
	return newSolver(p, o.Method, nil)
}

// formulas lists the special formulas that the problem's stations call for.
func (p *problem) formulas() []Method {
	var methods []Method
	for _, s := range p.stations {
		if s.preemptive {
			methods = append(methods, Priority)
		}
		if s.propagation > 0 {
			methods = append(methods, CSMACD)
		}
	}
	if p.anyUse(func(u use) bool { return u.burst != 0 }) {
		methods = append(methods, Diffusion)
	}
	return methods
}

// openSolver handles a part in which no closed job queues, and reports whether it does so exactly.
func openSolver(p *problem) (s solver, exact bool) {
	s, exact = solver{Exact, meanValuesWork(p, 0), solveOpen}, true
	for _, at := range p.stations {
		if at.irregular {
			formulas := p.formulas()
			s.method = append(formulas, PollaczekKhinchine)[0]
			exact = at.servers == 1 && at.fcfs && at.propagation == 0 && !slices.Contains(formulas, Diffusion)
		}
	}
	return s, exact
}

func solveOpen(p *problem) *answer {
	a := newAnswer(p)
	for k, c := range p.chains {
		a.throughput[k] = c.population / c.think
	}
	for j := range p.stations {
		if s := &p.stations[j]; s.irregular {
			newOrdered(p, j, nil).stretches(nil, a.stretch[j])
		} else {
			fill(a.stretch[j], p.newQueue(s, s.load()).stretch(0))
		}
	}
	return a
}

// independentParts groups the queueing stations and chains that meet, or all that are closed if asked.
func (p *problem) independentParts(together bool) []Subnetwork {
	visitors := p.visitors()
	stationSeen, chainSeen := make([]bool, len(p.stations)), make([]bool, len(p.chains))
	var parts []Subnetwork
	var reach func(k int, sub *Subnetwork)
	reach = func(k int, sub *Subnetwork) {
		if chainSeen[k] {
			return
		}
		chainSeen[k], sub.Chains = true, append(sub.Chains, k)
		for _, u := range p.chains[k].uses {
			if j := u.station; !stationSeen[j] && !p.stations[j].isDelay() {
				stationSeen[j], sub.Centres = true, append(sub.Centres, j)
				for _, v := range visitors[j] {
					reach(v.chain, sub)
				}
			}
		}
	}
	for k := range p.chains {
		if !chainSeen[k] && (!together || k == 0) {
			parts = append(parts, Subnetwork{})
		}
		reach(k, &parts[len(parts)-1])
	}
	for j := range p.stations {
		if !stationSeen[j] && !p.stations[j].isDelay() {
			parts = append(parts, Subnetwork{Centres: []int{j}})
		}
	}
	return parts
}

// extractWithDelays is extract for an independent part, whose time at delays counts as thinking.
func (p *problem) extractWithDelays(sub Subnetwork) *problem {
	piece := p.extract(sub)
	for i, k := range sub.Chains {
		for _, u := range p.chains[k].uses {
			if p.stations[u.station].isDelay() {
				piece.chains[i].think += u.demand
			}
		}
	}
	return piece
}

func (pl *plan) solve(p *problem) *answer {
	a := newAnswer(p)
	for j := range a.stretch {
		fill(a.stretch[j], 1)
	}
	for k, c := range p.chains {
		for i, u := range c.uses {
			a.residence[k][i] = u.demand
		}
	}
	for _, part := range pl.parts {
		piece := p.extractWithDelays(part.Subnetwork)
		own := part.solve(piece)
		if own.hasNaN() && len(part.Chains) > 0 && part.method != Schweitzer {
			// Schweitzer's method forms no long products, so it stays in range where the others do not.
			own = solveMeanValues(piece, 0)
			own.converged = false
		}
		a.insert(p, part.Subnetwork, own)
	}
	return a
}
