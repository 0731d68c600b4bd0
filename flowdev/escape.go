package flowdev

import (
	"math"
	"slices"
)

const (
	// restartWork, over the arithmetic in one evaluation, is the number of restarts that may fail.
	restartWork = 8e6
	minRestarts = 2
	maxRestarts = 24
	// pullGap is how closely a pulled problem is solved: it only has to reach another basin.
	pullGap = 1e-3
)

// escape searches again from where blocks promise a cheaper flow, and returns the best optimum found.
func (s *search) escape(best *outcome) *outcome {
	restarts := min(max(int(restartWork/s.work), minRestarts), maxRestarts)
	for improved := true; improved && best.status == Converged; {
		improved = false
		var leads []lead
		s.watch.Optional(func() { leads = s.findLeads(best) })
		for _, attempt := range attempts(leads) {
			if restarts == 0 || s.ctx.Err() != nil {
				return best
			}
			restarts--
			var found *outcome
			s.watch.Optional(func() { found = s.follow(best, attempt) })
			if found != nil && found.status == Converged && found.cost < best.cost-s.Gap*math.Abs(best.cost) {
				// A restart that pays earns another.
				best, improved = found, true
				restarts++
				break
			}
		}
	}
	return best
}

// attempts orders the leads: first each block's best all at once, which settles
// any number of sites that do not interact, and then one at a time.
func attempts(leads []lead) [][]lead {
	var together []lead
	var all [][]lead
	seen := map[int]bool{}
	for i, l := range leads {
		all = append(all, leads[i:i+1])
		if !seen[l.block] {
			seen[l.block], together = true, append(together, l)
		}
	}
	if len(together) > 1 {
		all = slices.Insert(all, 0, together)
	}
	return all
}

// follow pulls blocks to their leads, lets go, and descends from there.
func (s *search) follow(from *outcome, leads []lead) *outcome {
	blocks := slices.Clone(s.blocks)
	for _, l := range leads {
		blocks[l.block].Cost = newPull(s.live, &blocks[l.block], from.point, l)
	}
	pulled := s.resume(newEvaluator(s.ctx, blocks), slices.Clone(from.flow), pullGap*min(1, leads[0].stake/math.Abs(from.cost)))
	if pulled == nil {
		return nil
	}
	return s.resume(s.evaluator, pulled.flow, s.Gap)
}

// pull is a block's cost plus a spring that draws its loads to a goal.
type pull struct {
	Cost
	goal, stiffness []float64
}

func newPull(g *graph, b *Block, at *point, l lead) pull {
	p := pull{Cost: b.Cost, goal: l.load, stiffness: make([]float64, b.Count)}
	distance := 0.0
	for j, load := range b.own(at.load) {
		room := g.Resources[b.First+j].room()
		if room > 0 {
			p.stiffness[j] = 1 / (room * room)
			distance += p.stiffness[j] * (load - l.load[j]) * (load - l.load[j])
		}
	}
	// The spring holds many times what is at stake, so it wins against any ridge on the way.
	for j := range p.stiffness {
		p.stiffness[j] *= 30 * l.stake / distance
	}
	return p
}

func (p pull) Evaluate(load, gradient, hessian []float64) float64 {
	cost := p.Cost.Evaluate(load, gradient, hessian)
	for j, stiffness := range p.stiffness {
		offset := load[j] - p.goal[j]
		cost += stiffness * offset * offset
		gradient[j] += 2 * stiffness * offset
		if hessian != nil {
			hessian[j*len(load)+j] += 2 * stiffness
		}
	}
	return cost
}
