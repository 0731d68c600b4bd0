package flowdev

import (
	"fmt"
	"math"
	"slices"
)

// tightQuota is the share of a quota within which the least possible use counts as equal to it.
const tightQuota = 1e-7

// findUsableArcs leaves out the arcs that need a resource with no room.
func (s *search) findUsableArcs(p *Problem) error {
	var saturated, closed []int
	for j, resource := range p.Resources {
		if resource.room() <= 0 && resource.Bound == Saturation {
			saturated = append(saturated, j)
		} else if resource.room() <= 0 {
			closed = append(closed, j)
		}
	}
	if len(saturated) > 0 {
		return &OverloadError{Bottlenecks: saturated}
	}
	keep := make([]bool, len(p.Arcs))
	for i := range keep {
		keep[i] = len(closed) == 0 || len(p.closedUses(i)) == 0
	}
	finishes := p.keepFinishing(keep)
	for v, supply := range p.Supply {
		if supply > 0 && !finishes[v] {
			return p.explainDeadEnd(v)
		}
	}
	s.open = newGraph(s.watch, p, keep)
	if err := s.settleTightQuotas(keep); err != nil {
		return err
	}
	s.live = s.open
	before := slices.Clone(keep)
	if p.keepSupplied(keep); !slices.Equal(before, keep) {
		s.live = newGraph(s.watch, s.open.Problem, keep)
	}
	return nil
}

func (p *Problem) closedUses(arc int) (resources []int) {
	for _, use := range p.Arcs[arc].Uses {
		if use.Amount > 0 && p.Resources[use.Resource].room() <= 0 {
			resources = append(resources, use.Resource)
		}
	}
	return resources
}

// explainDeadEnd names the resources that cut a node off from the sink.
func (p *Problem) explainDeadEnd(node int) error {
	reached := make([]bool, len(p.Supply))
	reached[node] = true
	var blocking []int
	for i, arc := range p.Arcs {
		if !reached[arc.From] {
			continue
		}
		closed := p.closedUses(i)
		blocking = append(blocking, closed...)
		if len(closed) == 0 && arc.To != Sink {
			reached[arc.To] = true
		}
	}
	if len(blocking) == 0 {
		return fmt.Errorf("no path leads from node %d to the sink", node)
	}
	slices.Sort(blocking)
	return &OverloadError{Bottlenecks: slices.Compact(blocking)}
}

// settleTightQuotas replaces each quota that can only just be met by a ban on the arcs
// that would break it. The search needs room on the inside of every bound.
func (s *search) settleTightQuotas(keep []bool) error {
	quotas := s.open.quotas()
	if len(quotas) == 0 {
		return nil
	}
	frugal, _ := s.open.frugalFlow(quotas)
	var tight, broken []int
	for _, j := range quotas {
		if share := frugal.slack[j] / s.open.Resources[j].room(); share < -tightQuota {
			broken = append(broken, j)
		} else if share <= tightQuota {
			tight = append(tight, j)
		}
	}
	if len(broken) > 0 {
		return &OverloadError{Bottlenecks: broken}
	}
	if len(tight) == 0 {
		return nil
	}
	_, cheapest := s.open.frugalFlow(tight)
	for arc, excess := range cheapest.excess {
		keep[s.open.source[arc]] = excess <= 1e-12*cheapest.distance[s.open.tail(int32(arc))]
	}
	settled := *s.open.Problem
	settled.Resources = slices.Clone(settled.Resources)
	for _, j := range tight {
		settled.Resources[j].Capacity = math.Inf(1)
	}
	s.open = newGraph(s.watch, &settled, keep)
	return nil
}
