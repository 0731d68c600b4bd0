package flowdev

import (
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/sluice-lb/sluice/internal/numeric/sparse"
)

const (
	// flat stands in for zero curvature, whose inverse the system needs.
	flat = 1e-100
	// slackWeight multiplies the target of a resource. Many arcs push on one resource, and
	// the cost of a wide pool gives no warning until it is almost full.
	slackWeight = 5
)

// newton computes the primal-dual step. Each arc has a flow and a premium, its price above
// the cheapest path's; each resource has a slack and a toll. At an optimum one of each pair
// is zero, and a step aims to bring every product to a common target on its way to zero.
//
// Eliminating the arcs leaves one equation per node and resource. A site's resources touch
// few nodes, so the system stays sparse.
type newton struct {
	*graph
	matrix *sparse.Matrix
	// groups are the resources' runs on the diagonal: the blocks, and each resource outside them alone.
	groups []group

	premium, toll []float64
	// potential estimates each node's distance to the sink. Solving for its change keeps precision.
	potential []float64
	// give is how much flow an arc sheds for each unit of price.
	give []float64
	// drag keeps give finite where the premium vanishes, or rounding would swamp the system.
	drag []float64
	// weight multiplies each arc's target, and pairs is the sum of all weights.
	weight []float64
	pairs  float64
	// indefinite says that some block was not convex at the last point.
	indefinite bool

	// unit is the change in each resource's load over which its cost bends.
	unit []float64

	residual, byRow, scratch []float64
}

type group struct {
	first, count, block int
	// hessian is the block's, or nil, and inverse that of the curvature with the barrier's added.
	hessian, inverse []float64
}

func (g *group) own(byResource []float64) []float64 { return byResource[g.first : g.first+g.count] }

// addProduct adds a matrix of the group's times its part of in to its part of out.
func (g *group) addProduct(out, matrix, in []float64) {
	in = g.own(in)
	for k := range g.count {
		for l, entry := range matrix[k*g.count : (k+1)*g.count] {
			out[g.first+k] += entry * in[l]
		}
	}
}

// step is a change to all the variables.
type step struct {
	flow, premium []float64
	slack, toll   []float64
	// solution is by row: the change in potentials, then in the resources' prices.
	solution []float64
}

// newNewton lays out the system. It takes over the matrix of an earlier one on the same graph, if given.
func newNewton(g *graph, matrix *sparse.Matrix) *newton {
	blocks := g.Blocks
	n := &newton{
		graph: g, premium: make([]float64, g.arcs()), give: make([]float64, g.arcs()), residual: make([]float64, g.arcs()),
		toll: make([]float64, len(g.Resources)), unit: make([]float64, len(g.Resources)),
		potential: make([]float64, g.nodes), byRow: make([]float64, g.rows()),
		weight: slices.Repeat([]float64{1}, g.arcs()), pairs: float64(g.arcs()), drag: make([]float64, g.arcs()),
	}
	cliques := sparse.Cliques{Start: slices.Clip(g.columns.Start), Rows: slices.Clip(g.columns.Rows)}
	for j, b := 0, 0; j < len(g.Resources); {
		next := group{first: j, count: 1, block: noBlock}
		if b < len(blocks) && blocks[b].First == j {
			next = group{first: j, count: blocks[b].Count, block: b}
			b++
		}
		next.inverse = make([]float64, next.count*next.count)
		for range next.count {
			cliques.Rows = append(cliques.Rows, int32(g.nodes+j))
			if g.isBounded(j) {
				n.pairs += slackWeight
			}
			j++
		}
		n.groups, cliques.Start = append(n.groups, next), append(cliques.Start, int32(len(cliques.Rows)))
	}
	if n.matrix = matrix; matrix == nil {
		n.matrix = sparse.New(g.watch, g.rows(), cliques, g.nodes)
	}
	return n
}

func (n *newton) newStep() *step {
	return &step{
		flow: make([]float64, n.arcs()), premium: make([]float64, n.arcs()),
		slack: make([]float64, len(n.toll)), toll: make([]float64, len(n.toll)), solution: make([]float64, n.rows()),
	}
}

// centre makes every product equal the target.
func (n *newton) centre(at *point, target float64) {
	for arc, flow := range at.flow {
		n.premium[arc] = n.weight[arc] * target / flow
	}
	for j, slack := range at.slack {
		n.toll[j] = slackWeight * target / slack
	}
}

// factorize prepares the system at a point. The evaluator is nil for a linear program.
// With exact set it keeps any negative curvature, and reports false if the step would then not lead to a minimum.
func (n *newton) factorize(at *point, e *evaluator, exact bool) bool {
	negatives := 0
	n.indefinite = false
	n.matrix.Reset()
	for arc, flow := range at.flow {
		n.checkAt(arc)
		n.give[arc] = flow / (n.premium[arc] + n.drag[arc]*flow)
		_, entries := n.column(arc)
		n.matrix.AddOuter(arc, n.give[arc], entries)
	}
	for i := range n.groups {
		group := &n.groups[i]
		if group.count > 1 {
			n.watch.Check()
		}
		if group.block != noBlock && e != nil {
			group.hessian = e.hessian(at, group.block)
		}
		curvature := slices.Grow(n.scratch[:0], len(group.inverse))[:len(group.inverse)]
		n.scratch = curvature
		clear(curvature)
		copy(curvature, group.hessian)
		for k := range group.count {
			j := group.first + k
			curvature[k*group.count+k] += n.toll[j]/at.slack[j] + flat
			n.unit[j] = at.slack[j]
			if n.Resources[j].Bound != Saturation {
				n.unit[j] = n.Resources[j].room()
			}
		}
		own, indefinite := invertCurvature(group.inverse, curvature, group.own(n.unit), exact, n.watch)
		negatives, n.indefinite = negatives+own, n.indefinite || indefinite
		n.matrix.AddBlock(n.arcs()+i, group.inverse)
	}
	// The cost is convex along the feasible directions just when the counts agree.
	return n.matrix.Factorize(negatives > 0) == negatives
}

// solve sets s.solution. ownPrice multiplies the arcs' own prices.
func (n *newton) solve(s *step, at *point, ownPrice float64, a aim) {
	n.watch.Check()
	copy(n.byRow, n.potential)
	for j, slack := range at.slack {
		n.byRow[n.nodes+j] = at.gradient[j] + n.toll[j]
		// What the toll would have to change by if the slack stayed.
		s.toll[j] = a.resource(j)/slack - n.toll[j]
	}
	clear(s.solution)
	for i := range n.groups {
		n.groups[i].addProduct(s.solution[n.nodes:], n.groups[i].inverse, s.toll)
	}
	for arc, flow := range at.flow {
		n.residual[arc] = ownPrice*n.price[arc] - n.dot(arc, n.byRow) - a.arc(arc, n.weight[arc])/flow
		amount := n.give[arc] * n.residual[arc]
		rows, entries := n.column(arc)
		for i, row := range rows {
			s.solution[row] += entries[i] * amount
		}
	}
	n.watch.Check()
	n.matrix.Solve(s.solution)
}

// expand fills in a step from its solution. extraRoom, if not nil, is the change in each capacity.
func (n *newton) expand(s *step, at *point, a aim, extraRoom []float64) {
	n.watch.Check()
	clear(n.byRow)
	for arc, flow := range at.flow {
		change := n.give[arc] * (n.dot(arc, s.solution) - n.residual[arc])
		s.flow[arc] = change
		s.premium[arc] = (a.arc(arc, n.weight[arc])-n.premium[arc]*change)/flow - n.premium[arc]
		rows, entries := n.column(arc)
		for i, row := range rows {
			n.byRow[row] += entries[i] * change
		}
	}
	copy(s.slack, n.byRow[n.nodes:])
	if extraRoom != nil {
		floats.Add(s.slack, extraRoom)
	}
	for j, slack := range at.slack {
		s.toll[j] -= n.toll[j] * s.slack[j] / slack
	}
	for i := range n.groups {
		n.takeStiffTolls(s, at, &n.groups[i])
	}
}

// takeStiffTolls reads tolls from the solution where the slack is too small to divide by:
// a resource's change in price is that of its toll plus that of its marginal cost.
func (n *newton) takeStiffTolls(s *step, at *point, g *group) {
	for k, slack := range g.own(at.slack) {
		j := g.first + k
		if !n.isBounded(j) || slack > 1e-3*n.Resources[j].room() || g.hessian != nil && n.Resources[j].Bound == Saturation {
			continue
		}
		s.toll[j] = s.solution[n.nodes+j]
		if g.hessian != nil {
			s.toll[j] += floats.Dot(g.hessian[k*g.count:(k+1)*g.count], g.own(s.slack))
		}
	}
}
