package model

import (
	"math"
	"slices"

	"github.com/sluice-lb/sluice/flowdev"
	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// setCeilings turns each max_utilization into a ceiling on open load, given the loads on the
// site's other resources, or none. It reports whether a ceiling that mattered has moved.
// Ceilings that push each other up and down for ever are settled by letting none rise.
func (l *layout) setCeilings(load []float64, mayRise bool) (moved bool) {
	for i := range l.stations {
		s := &l.stations[i]
		for j, resource := range s.resources {
			limit, capacity := fleet.MaxUtilization(resource), s.bounds[j].Capacity
			if limit == 1 || s.isSwamped() {
				continue
			}
			others, bound := s.base, &l.problem.Resources[s.first+j]
			if load != nil {
				others = s.own(load)
			}
			ceiling, tolerance := s.ceiling(others, j, limit), capacity*limitTolerance/4
			if !mayRise && ceiling < bound.Capacity-tolerance {
				ceiling -= (bound.Capacity - ceiling) / 2
			} else if !mayRise {
				ceiling = bound.Capacity
			}
			binds := others[j] > min(ceiling, bound.Capacity)-capacity*1e-3
			moved = moved || binds && math.Abs(ceiling-bound.Capacity) > tolerance
			bound.Capacity, bound.Bound = ceiling, flowdev.Limit
		}
	}
	return moved
}

func (s *station) isSwamped() bool {
	for j, load := range s.base {
		if load >= s.bounds[j].Capacity {
			return true
		}
	}
	return false
}

// hasElasticWork reports whether the utilization that counts against a ceiling may differ from the open load.
func (s *station) hasElasticWork() bool {
	return !s.convex && slices.ContainsFunc(s.site.GetBackground(), func(work *sluicev1.Background) bool {
		return work.GetPopulation() > 0 || fleet.Rank(work) < 0
	})
}

// ceiling returns the open load at which a resource has the given utilization.
// Closed jobs take their part of it, and take less as the open load slows them.
func (s *station) ceiling(others []float64, resource int, limit float64) float64 {
	busy := limit * s.bounds[resource].Capacity
	if !s.hasElasticWork() {
		return busy
	}
	load := slices.Clone(others)
	low, high := 0.0, min(busy+s.base[resource], s.bounds[resource].Capacity)
	for high-low > busy*limitTolerance/100 {
		load[resource] = (low + high) / 2
		if state, err := s.queueing.solve(load); err != nil || state.pressing[resource] > limit {
			high = load[resource]
		} else {
			low = load[resource]
		}
	}
	return low
}

// limitGive is the share by which limits are raised for a load that exactly meets them.
const limitGive = limitTolerance / 10

func (l *layout) isLimit(resource int) bool {
	return l.problem.Resources[resource].Bound != flowdev.Saturation
}

func (l *layout) loosened() *flowdev.Problem {
	loose := l.scaled(1)
	for j := range loose.Resources {
		if l.isLimit(j) {
			loose.Resources[j].Capacity *= 1 + limitGive
		}
	}
	return loose
}

// clearOfSaturation tells a load that meets limits from one that fills a resource, and fits only by what the limits gave.
func (l *layout) clearOfSaturation(result *flowdev.Result) bool {
	for j, resource := range l.problem.Resources {
		if !l.isLimit(j) && result.Load[j] > resource.Capacity*(1-1e3*limitGive) {
			return false
		}
	}
	return true
}

// brokenCeilings lists the coordinates at which a station's movable work takes it past a max_utilization.
func (s *station) brokenCeilings(load []float64, state *steadyState) (broken []int) {
	for j, resource := range s.resources {
		if resource.MaxUtilization != nil && load[j] > s.base[j] && state.pressing[j] > resource.GetMaxUtilization()+limitTolerance {
			broken = append(broken, s.first+j)
		}
	}
	return broken
}

func (s *station) hasCeiling() bool {
	return slices.ContainsFunc(s.resources, func(r *sluicev1.Resource) bool { return r.MaxUtilization != nil })
}

func (t *traffic) keepsCeilings() bool {
	for i := range t.stations {
		if s := &t.stations[i]; s.hasCeiling() {
			if state, err := s.queueing.solve(s.own(t.load)); err != nil || s.brokenCeilings(s.own(t.load), state) != nil {
				return false
			}
		}
	}
	return true
}
