package flowdev

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/sluice-lb/sluice/internal/numeric/parallel"
)

// point is a flow with everything that is computed from it.
type point struct {
	flow []float64
	// load, slack and gradient are by resource.
	load, slack, gradient []float64
	// hessians holds the blocks' matrices one after another.
	hessians   []float64
	blockCosts []float64
	cost       float64
}

// clone leaves out the Hessians.
func (p *point) clone() *point {
	return &point{
		flow: slices.Clone(p.flow), load: slices.Clone(p.load), slack: slices.Clone(p.slack),
		gradient: slices.Clone(p.gradient), blockCosts: slices.Clone(p.blockCosts), cost: p.cost,
	}
}

// evaluator computes costs. Blocks are summed in order, so the number of threads changes nothing.
type evaluator struct {
	ctx          context.Context
	blocks       []Block
	hessianStart []int
	work         float64
}

func newEvaluator(ctx context.Context, blocks []Block) *evaluator {
	e := &evaluator{ctx: ctx, blocks: blocks, hessianStart: make([]int, len(blocks)+1)}
	for i, block := range blocks {
		e.hessianStart[i+1] = e.hessianStart[i] + block.Count*block.Count
		e.work += block.work()
	}
	return e
}

func (b *Block) work() float64 { return max(b.Work, 1000) }

func (b *Block) own(byResource []float64) []float64 { return byResource[b.First : b.First+b.Count] }

func (e *evaluator) newPoint(g *graph, flow []float64) *point {
	n := len(g.Resources)
	return &point{
		flow: flow, load: make([]float64, n), slack: make([]float64, n), gradient: make([]float64, n),
		hessians: make([]float64, e.hessianStart[len(e.blocks)]), blockCosts: make([]float64, len(e.blocks)),
	}
}

// setLoads sets the loads and slacks from the flow, and reports whether it fits.
func (g *graph) setLoads(at *point) bool {
	byRow := make([]float64, g.rows())
	g.accumulate(byRow, at.flow)
	fits := true
	for j, resource := range g.Resources {
		used := -byRow[g.nodes+j]
		at.load[j] = resource.Base + used
		at.slack[j] = resource.Capacity - at.load[j]
		if !g.isBounded(j) {
			at.slack[j] = math.Inf(1)
		}
		fits = fits && at.slack[j] > 0
	}
	return fits
}

// isBounded reports whether a resource can fill up. One with no room has lost all its arcs.
func (p *Problem) isBounded(resource int) bool {
	room := p.Resources[resource].room()
	return room > 0 && !math.IsInf(room, 1)
}

// evaluate completes a point from its flow. It reports false if the flow does not fit .
func (e *evaluator) evaluate(g *graph, at *point, withHessians bool) bool {
	if !g.setLoads(at) {
		return false
	}
	parallel.Ranges(len(e.blocks), e.work, func(from, to int) {
		for i := from; i < to; i++ {
			g.watch.Check()
			block := &e.blocks[i]
			var hessian []float64
			if withHessians {
				hessian = e.hessian(at, i)
			}
			at.blockCosts[i] = block.Cost.Evaluate(block.own(at.load), block.own(at.gradient), hessian)
		}
	})
	at.cost = g.FixedCost + floats.Sum(at.blockCosts) + floats.Dot(at.flow, g.price)
	return isAmount(math.Abs(at.cost))
}

func (e *evaluator) hessian(at *point, block int) []float64 {
	return at.hessians[e.hessianStart[block]:e.hessianStart[block+1]]
}

// savings returns the Frank-Wolfe gap in units of cost, and leaves the cheapest paths in p.
// Limits enter with their tolls; for any tolls the result bounds the distance from a convex optimum.
func (g *graph) savings(at *point, tolls []float64, p *paths) float64 {
	prices, unused := append([]float64(nil), at.gradient...), 0.0
	for j, resource := range g.Resources {
		if resource.Bound != Saturation && g.isBounded(j) {
			prices[j] += tolls[j]
			unused += tolls[j] * at.slack[j]
		}
	}
	g.findPaths(p, prices, 1)
	return floats.Dot(at.flow, p.excess) + unused
}

func relative(savings, cost float64) float64 {
	if savings == 0 {
		return 0
	}
	return min(savings/math.Abs(cost), math.MaxFloat64)
}
