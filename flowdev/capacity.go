package flowdev

import (
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

const (
	// comfortable is a fullness at which the search for least cost can start at once.
	comfortable = 0.9
	// full is the fullness from which rounding leaves no room for a finite cost.
	full = 1 - 1e-9
	// loadFactorTolerance is the relative accuracy sought for an overload's factor.
	loadFactorTolerance = 1e-8
)

// OverloadError reports that the supplies do not fit.
type OverloadError struct {
	// LoadFactor is the factor on all supplies at which the resources are exactly full.
	LoadFactor float64
	// Bottlenecks are the resources that are full in every flow that carries that much.
	Bottlenecks []int
}

func (e *OverloadError) Error() string {
	return fmt.Sprintf("only %.4g%% of the supply fits", 100*e.LoadFactor)
}

// packing is the linear program that makes the fullest resource as empty as it can be.
type packing struct {
	*newton
	at *point
	// room is each resource's, or zero for one that takes no part.
	room []float64
	// stretch multiplies every room, and is what is minimized.
	stretch, stretchChange float64
	// response is how the solution changes with the stretch.
	response []float64
	paths    *paths
}

// findRoom moves the point's flow until it fits with a fair margin, or proves that none fits.
func (s *search) findRoom(at *point) error {
	g := s.live
	g.meetQuotas(at)
	g.setLoads(at)
	if g.fullness(at) < comfortable {
		return nil
	}
	p := newPacking(s.newLiveNewton(), at)
	step, trial := p.newStep(), p.newStep()
	best, bestFlow, bound := math.Inf(1), slices.Clone(at.flow), 0.0
	for range defaultMaxIterations {
		s.watch.Check()
		if fullness := g.fullness(at); fullness < best {
			best = fullness
			copy(bestFlow, at.flow)
		}
		bound = max(bound, p.lowerBound())
		roomy := best < full && (best < comfortable || 1-best > (1-bound)/2)
		if roomy || best-bound < loadFactorTolerance*min(best, max(1e-2, 1e4*math.Abs(1-best))) || !p.improve(step, trial) {
			break
		}
	}
	if best >= full {
		return &OverloadError{LoadFactor: min(1, 1/best), Bottlenecks: p.bottlenecks()}
	}
	copy(at.flow, bestFlow)
	return nil
}

func newPacking(n *newton, at *point) *packing {
	g := n.graph
	p := &packing{
		newton: n, at: at, stretch: 1.5 * g.fullness(at),
		room: make([]float64, len(g.Resources)), response: make([]float64, g.rows()), paths: g.newPaths(),
	}
	for j, resource := range g.Resources {
		if resource.Bound != Quota && g.isBounded(j) {
			p.room[j] = resource.room()
		}
	}
	p.setSlacks()
	p.centre(at, 1)
	p.centre(at, 1/floats.Dot(p.room, p.toll))
	return p
}

// setSlacks measures the slacks from the stretched rooms, and reports whether all are positive.
func (p *packing) setSlacks() bool {
	p.setLoads(p.at)
	for j, room := range p.room {
		if room > 0 {
			p.at.slack[j] = p.stretch*room - (p.at.load[j] - p.Resources[j].Base)
		}
	}
	return floats.Min(p.at.slack) > 0
}

// lowerBound returns a fullness that no flow can beat: at the tolls, the supplies must pay for their cheapest paths.
func (p *packing) lowerBound() float64 {
	p.findPaths(p.paths, p.toll, 0)
	paid := 0.0
	for v, supply := range p.Supply {
		if supply > 0 {
			paid += supply * p.paths.distance[v]
		}
	}
	for j, resource := range p.Resources {
		if resource.Bound == Quota && p.isBounded(j) {
			paid -= p.toll[j] * resource.room()
		}
	}
	return paid / floats.Dot(p.room, p.toll)
}

// improve takes one step, and reports false if rounding allows none.
func (p *packing) improve(s, trial *step) bool {
	p.factorize(p.at, nil, false)
	clear(p.response)
	copy(p.response[p.nodes:], p.room)
	p.matrix.Solve(p.response)
	p.plan(s, trial, p.at, 0, 1, p.direction)
	primal, dual := p.reach(s, p.at, 0.01)
	flow, stretch := slices.Clone(p.at.flow), p.stretch
	for ; primal > 1e-9; primal /= 4 {
		floats.AddScaledTo(p.at.flow, flow, primal, s.flow)
		p.distribute(p.at.flow)
		p.stretch = stretch + primal*p.stretchChange
		if p.setSlacks() && !floats.HasNaN(p.at.flow) {
			floats.AddScaled(p.premium, dual, s.premium)
			floats.AddScaled(p.toll, dual, s.toll)
			floats.AddScaled(p.potential, dual, s.solution[:p.nodes])
			return true
		}
	}
	copy(p.at.flow, flow)
	p.stretch = stretch
	p.setSlacks()
	return false
}

// direction solves for a step and for the change in stretch that makes the rooms' tolls sum to one.
func (p *packing) direction(s *step, a aim) {
	p.solve(s, p.at, 0, a)
	total := floats.Dot(p.room, p.toll) + floats.Dot(p.room, s.solution[p.nodes:])
	p.stretchChange = (total - 1) / floats.Dot(p.room, p.response[p.nodes:])
	floats.AddScaled(s.solution, -p.stretchChange, p.response)
	p.expand(s, p.at, a, floats.ScaleTo(make([]float64, len(p.room)), p.stretchChange, p.room))
}

// bottlenecks returns the resources whose toll has outlasted their slack.
func (p *packing) bottlenecks() []int {
	var binding []int
	for j, resource := range p.Resources {
		room := resource.room()
		if resource.Bound == Quota {
			room /= p.stretch
		}
		if p.isBounded(j) && p.toll[j]*room > p.at.slack[j]/(p.stretch*room) {
			binding = append(binding, j)
		}
	}
	return binding
}
