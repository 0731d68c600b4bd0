package flowdev

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/sluice-lb/sluice/internal/numeric/parallel"
)

const (
	// probeWork is the arithmetic that one round of probes may spend, over all blocks.
	probeWork = 8e6
	minProbes = 4
	maxProbes = 400
	// leadsPerBlock is how many of a block's leads are kept, no two alike.
	leadsPerBlock = 10
	// leastPromise is the share of its own cost that a block must promise to save.
	leastPromise = 1e-3
)

// lead is a load at which a block may be part of a cheaper flow.
//
// At a local optimum no change of flow pays to first order, and convex blocks only add to that.
// So a cheaper flow must put some block below its tangent plane, by more than the paths' excess.
type lead struct {
	block int
	load  []float64
	// promise is the most that could be saved, and stake the size of the costs that change.
	promise, stake float64
}

// prober tries other flows through the blocks that may not be convex.
type prober struct {
	*search
	// from is the optimum being probed. The rest is by arc: the least excess of a whole
	// path through it, and how much flow it could lose to, or gain from, other blocks.
	from                      *outcome
	detour, losable, gainable []float64
}

// findLeads returns the leads from an optimum, the most promising first.
func (s *search) findLeads(from *outcome) []lead {
	p := &prober{search: s, from: from}
	p.detour = p.detours()
	p.losable, p.gainable = s.leeway(from.flow)
	probes := min(max(int(probeWork/p.work), minProbes), maxProbes)
	byBlock := make([][]lead, len(p.feeds))
	parallel.Ranges(len(p.feeds), float64(probes)*p.work, func(first, last int) {
		for b := first; b < last && p.ctx.Err() == nil; b++ {
			if len(p.feeds[b]) > 0 {
				byBlock[b] = p.probeBlock(b, probes)
			}
		}
	})
	leads := slices.DeleteFunc(slices.Concat(byBlock...), func(l lead) bool { return l.promise <= s.Gap*math.Abs(from.cost) })
	slices.SortStableFunc(leads, byPromise)
	return leads
}

func byPromise(a, b lead) int { return cmp.Compare(b.promise, a.promise) }

// detours returns, for each arc, the least excess of a whole path through it.
func (p *prober) detours() []float64 {
	g, cheapest := p.live, p.live.newPaths()
	g.savings(p.from.point, p.from.tolls, cheapest)
	before := slices.Repeat([]float64{math.Inf(1)}, g.nodes)
	for v := range g.nodes {
		if g.Supply[v] > 0 {
			before[v] = 0
		}
		for arc := g.first[v]; arc < g.first[v+1]; arc++ {
			cheapest.excess[arc] += before[v]
			if to := g.to[arc]; to != Sink {
				before[to] = min(before[to], cheapest.excess[arc])
			}
		}
	}
	return cheapest.excess
}

func (p *prober) probeBlock(b, probes int) []lead {
	block, from := &p.blocks[b], p.from
	// A seed of the block's own keeps the result the same on any number of threads.
	t := trial{prober: p, block: block, Rand: rand.New(rand.NewPCG(uint64(b), 0))}
	for _, arc := range p.feeds[b] {
		if p.losable[arc] > 0 {
			t.losing = append(t.losing, arc)
		}
		if p.gainable[arc] > 0 {
			t.gaining = append(t.gaining, arc)
		}
	}
	if len(t.losing)+len(t.gaining) == 0 {
		return nil
	}
	t.load = make([]float64, block.Count)
	gradient := make([]float64, block.Count)
	var leads []lead
	for range probes {
		p.watch.Check()
		excess := t.draw()
		change, tangent, stake := block.Cost.Evaluate(t.load, gradient, nil)-from.blockCosts[b], 0.0, excess
		for j, load := range t.load {
			term := from.gradient[block.First+j] * (load - from.load[block.First+j])
			tangent, stake = tangent+term, stake+math.Abs(term)
		}
		if promise := tangent - change - excess; promise > leastPromise*math.Abs(from.blockCosts[b]) && stake > 0 {
			leads = append(leads, lead{b, slices.Clone(t.load), promise, stake + math.Abs(change)})
		}
	}
	slices.SortStableFunc(leads, byPromise)
	var distinct []lead
	for _, l := range leads {
		if len(distinct) < leadsPerBlock && !slices.ContainsFunc(distinct, func(kept lead) bool { return t.alike(kept.load, l.load) }) {
			distinct = append(distinct, l)
		}
	}
	return distinct
}
