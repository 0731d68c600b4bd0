package flowdev

import (
	"math"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/numeric/sparse"
)

// graph is a subset of a problem's arcs, packed for fast passes. Each arc is a column
// over one row per node and then one per resource: +1 where it starts, -1 where
// it ends, and minus its use of each resource.
type graph struct {
	*Problem
	watch *contain.Watch
	nodes int
	// source is each arc's index in the problem.
	source []int32
	// The arcs that leave node v are first[v] to first[v+1].
	first, to []int32
	price     []float64
	columns   sparse.Cliques
	entries   []float64
}

func newGraph(watch *contain.Watch, p *Problem, keep []bool) *graph {
	arcs, entries := 0, 0
	for i, kept := range keep {
		if kept {
			arcs++
			entries += 2 + len(p.Arcs[i].Uses)
		}
	}
	g := &graph{
		Problem: p, watch: watch, nodes: len(p.Supply), first: make([]int32, len(p.Supply)+1),
		source: make([]int32, 0, arcs), to: make([]int32, 0, arcs), price: make([]float64, 0, arcs),
		columns: sparse.Cliques{Start: make([]int32, 1, arcs+1), Rows: make([]int32, 0, entries)},
		entries: make([]float64, 0, entries),
	}
	for i, kept := range keep {
		if kept {
			g.checkAt(i)
			g.addArc(i)
		}
	}
	for v := range g.nodes {
		g.first[v+1] += g.first[v]
	}
	return g
}

func (g *graph) addArc(index int) {
	arc := &g.Arcs[index]
	g.first[arc.From+1]++
	g.source, g.to, g.price = append(g.source, int32(index)), append(g.to, int32(arc.To)), append(g.price, arc.Price)
	g.addEntry(arc.From, 1)
	if arc.To != Sink {
		g.addEntry(arc.To, -1)
	}
	for _, use := range arc.Uses {
		if use.Amount > 0 {
			g.addEntry(g.nodes+use.Resource, -use.Amount)
		}
	}
	g.columns.Start = append(g.columns.Start, int32(len(g.entries)))
}

func (g *graph) addEntry(row int, value float64) {
	g.columns.Rows, g.entries = append(g.columns.Rows, int32(row)), append(g.entries, value)
}

// checkAt lets the watch end a pass over the arcs, at every so many.
func (g *graph) checkAt(arc int) {
	const arcsPerCheck = 1 << 12
	if arc%arcsPerCheck == 0 {
		g.watch.Check()
	}
}

func (g *graph) arcs() int { return len(g.to) }
func (g *graph) rows() int { return g.nodes + len(g.Resources) }

func (g *graph) tail(arc int32) int { return g.Arcs[g.source[arc]].From }

func (g *graph) column(arc int) ([]int32, []float64) {
	from, to := g.columns.Start[arc], g.columns.Start[arc+1]
	return g.columns.Rows[from:to], g.entries[from:to]
}

// dot returns an arc's column times a vector over the rows.
func (g *graph) dot(arc int, byRow []float64) float64 {
	rows, entries := g.column(arc)
	sum := 0.0
	for i, row := range rows {
		sum += entries[i] * byRow[row]
	}
	return sum
}

// accumulate sets byRow to the sum of the columns, each times its arc's amount.
func (g *graph) accumulate(byRow, amounts []float64) {
	g.watch.Check()
	clear(byRow)
	for arc, amount := range amounts {
		if amount != 0 {
			rows, entries := g.column(arc)
			for i, row := range rows {
				byRow[row] += entries[i] * amount
			}
		}
	}
}

// distribute rescales the flows out of each node, keeping their proportions, to what enters it.
// Every node that flow reaches must have some flow out.
func (g *graph) distribute(flow []float64) {
	g.watch.Check()
	entering := append([]float64(nil), g.Supply...)
	for v := range entering {
		out, sum := flow[g.first[v]:g.first[v+1]], 0.0
		for _, f := range out {
			sum += f
		}
		if sum == 0 {
			continue
		}
		for i, to := range g.to[g.first[v]:g.first[v+1]] {
			out[i] = out[i] / sum * entering[v]
			if to != Sink {
				entering[to] += out[i]
			}
		}
	}
}

// paths holds the cheapest way from every node to the sink.
type paths struct {
	// distance is the price of a node's cheapest path and best that path's first arc, or -1.
	distance []float64
	best     []int32
	// excess is how much more the cheapest path through an arc costs.
	excess []float64
}

func (g *graph) newPaths() *paths {
	return &paths{make([]float64, g.nodes), make([]int32, g.nodes), make([]float64, g.arcs())}
}

// findPaths prices each arc at its uses times the resources' prices, plus ownPrice times its own.
func (g *graph) findPaths(p *paths, prices []float64, ownPrice float64) {
	// With zeros for unfinished nodes, an arc's column times this is minus the price of its path.
	byRow := make([]float64, g.rows())
	copy(byRow[g.nodes:], prices)
	for v := g.nodes - 1; v >= 0; v-- {
		least, best := math.Inf(1), int32(-1)
		for arc := g.first[v]; arc < g.first[v+1]; arc++ {
			through := ownPrice*g.price[arc] - g.dot(int(arc), byRow)
			p.excess[arc] = through
			if through < least {
				least, best = through, arc
			}
		}
		for arc := g.first[v]; arc < g.first[v+1]; arc++ {
			p.excess[arc] -= least
		}
		p.distance[v], p.best[v], byRow[v] = least, best, least
	}
}

// cheapestFlow sends everything along the cheapest paths.
func (g *graph) cheapestFlow(p *paths) []float64 {
	flow := make([]float64, g.arcs())
	g.completeFlow(flow, p)
	return flow
}

// completeFlow is distribute, with the cheapest path taken from any node that has no flow out.
func (g *graph) completeFlow(flow []float64, p *paths) {
	for v, best := range p.best {
		sum := 0.0
		for _, f := range flow[g.first[v]:g.first[v+1]] {
			sum += f
		}
		if sum == 0 && best >= 0 {
			flow[best] = 1
		}
	}
	g.distribute(flow)
}

// gather picks this graph's arcs out of a vector over the problem's.
func (g *graph) gather(all []float64) []float64 {
	own := make([]float64, g.arcs())
	for arc, index := range g.source {
		own[arc] = all[index]
	}
	return own
}

// scatter is the inverse of gather.
func (g *graph) scatter(own []float64) []float64 {
	all := make([]float64, len(g.Arcs))
	for arc, index := range g.source {
		all[index] = own[arc]
	}
	return all
}

// keepFinishing drops the arcs that lead to a dead end, and reports which nodes still reach the sink.
func (p *Problem) keepFinishing(keep []bool) []bool {
	finishes := make([]bool, len(p.Supply))
	for i := len(p.Arcs) - 1; i >= 0; i-- {
		arc := &p.Arcs[i]
		keep[i] = keep[i] && (arc.To == Sink || finishes[arc.To])
		finishes[arc.From] = finishes[arc.From] || keep[i]
	}
	return finishes
}

// keepSupplied drops the arcs that no supply reaches.
func (p *Problem) keepSupplied(keep []bool) {
	reached := make([]bool, len(p.Supply))
	for i := range p.Arcs {
		arc := &p.Arcs[i]
		keep[i] = keep[i] && (reached[arc.From] || p.Supply[arc.From] > 0)
		if keep[i] && arc.To != Sink {
			reached[arc.To] = true
		}
	}
}
