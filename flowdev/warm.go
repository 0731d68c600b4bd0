package flowdev

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

// resume descends from a flow on the live graph that is thought to be near an optimum.
// It returns nil if the flow cannot be made to fit.
func (s *search) resume(e *evaluator, flow []float64, gap float64) *outcome {
	g := s.live
	at := e.newPoint(g, flow)
	g.fillGaps(at.flow)
	if !g.relieve(at) || g.barelyFits(at) || !e.evaluate(g, at, false) {
		return nil
	}
	tolls := make([]float64, len(g.Resources))
	now := relative(g.savings(at, tolls, g.newPaths()), at.cost)
	if now <= gap {
		return &outcome{point: at, tolls: tolls, gap: now, status: Converged}
	}
	start := at.clone()
	var d *descent
	if !s.watch.Optional(func() { d = s.restart(e, at, now) }) {
		return &outcome{point: start, tolls: tolls, gap: now, status: Deadline}
	}
	if d == nil {
		return nil
	}
	return s.finish(d, gap)
}

// restart returns a descent from near a point that has the given gap, or nil if the flow does not fit there.
func (s *search) restart(e *evaluator, at *point, gap float64) *descent {
	g := s.live
	// The first pass shifts the medians that the second aims for.
	at = e.rebalance(g, e.rebalance(g, at))
	target := g.reopen(at, gap)
	if !g.relieve(at) || !e.evaluate(g, at, true) {
		return nil
	}
	d := newDescent(s.newLiveNewton(), e, at)
	d.centre(at, target)
	d.measure()
	return d
}

// reopen puts a little flow on every arc, the more the cheaper it is, and returns the barrier's target.
// The barrier starts at the scale of what is wrong, so that it blurs little of what is right.
func (g *graph) reopen(at *point, gap float64) float64 {
	premium, median := g.premiums(at)
	imbalance := 0.0
	for arc, flow := range at.flow {
		imbalance += flow * math.Abs(premium[arc])
	}
	blur := min(max(0.03*relative(imbalance, at.cost), 1e-3*gap), 0.01)
	target := blur * math.Abs(at.cost) / float64(g.arcs())
	entering := slices.Clone(g.Supply)
	for v := range g.nodes {
		from, to := g.first[v], g.first[v+1]
		// An arc within this of the going price may well turn out to be needed.
		doubt := 30 * blur * math.Abs(median[v])
		for arc := from; arc < to; arc++ {
			at.flow[arc] += min(target/max(premium[arc], doubt), 0.1*entering[v]/float64(to-from))
			if next := g.to[arc]; next != Sink {
				entering[next] += at.flow[arc]
			}
		}
	}
	g.distribute(at.flow)
	return target
}

// premiums returns how much dearer each arc is than the median of its node's flow, and those medians.
// Against the cheapest path, one site that has become faster would make every other look dear.
func (g *graph) premiums(from *point) (premium, median []float64) {
	byRow := make([]float64, g.rows())
	copy(byRow[g.nodes:], from.gradient)
	premium = make([]float64, g.arcs())
	var used []int32
	for v := g.nodes - 1; v >= 0; v-- {
		first, last := g.first[v], g.first[v+1]
		if first == last {
			continue
		}
		used = used[:0]
		for arc := first; arc < last; arc++ {
			premium[arc] = g.price[arc] - g.dot(int(arc), byRow)
			if from.flow[arc] > 0 {
				used = append(used, arc)
			}
		}
		slices.SortFunc(used, func(a, b int32) int { return cmp.Compare(premium[a], premium[b]) })
		byRow[v] = floats.Min(premium[first:last])
		for i, below := 0, floats.Sum(from.flow[first:last])/2; below > 0 && i < len(used); i++ {
			byRow[v], below = premium[used[i]], below-from.flow[used[i]]
		}
		floats.AddConst(-byRow[v], premium[first:last])
	}
	return premium, byRow[:g.nodes]
}
