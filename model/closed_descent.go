package model

import (
	"maps"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/sluice-lb/sluice/flowdev"
)

const (
	// shareStep is the share of a row that is moved to measure a derivative.
	shareStep = 1e-4
	maxSweeps = 500
)

// candidate is a routing under improvement.
type candidate struct {
	// rows has the share of each host, where that is no longer as the start had it.
	rows  map[decision][]float64
	start router
	tours []tour
	cost  float64
	// gap is nil until a whole sweep has measured it.
	gap    *float64
	status flowdev.Status
}

func (s *closedSearch) newCandidate(start router) *candidate {
	c := &candidate{rows: map[decision][]float64{}, start: start, tours: s.newTours(start)}
	c.cost = s.costOf(c.tours)
	return c
}

func (c *candidate) route(d decision) (targets []target, err error) {
	shares, changed := c.rows[d]
	if !changed {
		return c.start(d)
	}
	for h, share := range shares {
		if share > 0 {
			targets = append(targets, target{h, share})
		}
	}
	return targets, nil
}

func (s *closedSearch) sharesOf(c *candidate, d decision) []float64 {
	shares := make([]float64, len(s.classes[d.class].tasks[d.task].hosts))
	targets, _ := c.route(d)
	for _, to := range targets {
		shares[to.host] = to.share
	}
	return shares
}

// descend deviates the flow of one class and origin at a time, as the thesis does. It
// prices each deviation by solving the whole network, so its minima are those of the objective itself.
func (s *closedSearch) descend(c *candidate, goal float64) {
	for range maxSweeps {
		before, cost := maps.Clone(c.rows), c.cost
		savings, finished := s.sweep(c)
		if !finished {
			break
		}
		s.sweeps++
		c.gap = new(savings / max(c.cost, math.SmallestNonzeroFloat64))
		switch {
		case *c.gap <= goal:
			c.status = flowdev.Converged
			return
		case c.cost == cost:
			c.status = flowdev.Stalled
			return
		}
		s.extrapolate(c, before)
	}
	if c.status = flowdev.IterationLimit; s.ctx.Err() != nil {
		c.status = flowdev.Deadline
	}
}

// sweep improves every row, and returns what they had to gain at the prices that they met.
func (s *closedSearch) sweep(c *candidate) (savings float64, finished bool) {
	for i := range c.tours {
		// A change to one row can alter which later ones are reached.
		for k := 0; k < len(c.tours[i].decisions) && s.weightOf(c.tours[i]) > 0; k++ {
			if s.spent >= s.allowed || s.ctx.Err() != nil || math.IsInf(c.cost, 1) {
				return 0, false
			}
			savings += s.improve(c, i, c.tours[i].decisions[k])
		}
	}
	return savings, s.ctx.Err() == nil
}

// try returns the cost with other shares in one row, and keeps them if asked to and they are better.
func (s *closedSearch) try(c *candidate, tour int, d decision, shares []float64, keep bool) (change float64) {
	oldShares, changed := c.rows[d]
	oldTour := c.tours[tour]
	c.rows[d] = shares
	c.tours[tour] = s.newTour(c.route, oldTour.class, oldTour.origin)
	cost := s.trialCostOf(c.tours)
	if change = cost - c.cost; keep && change < 0 {
		c.cost = cost
		return change
	}
	if c.rows[d], c.tours[tour] = oldShares, oldTour; !changed {
		delete(c.rows, d)
	}
	return change
}

// improve moves a row's shares by a Newton step for each host against the one that has most.
func (s *closedSearch) improve(c *candidate, tour int, d decision) (savings float64) {
	shares := s.sharesOf(c, d)
	most := floats.MaxIdx(shares)
	prices, step := make([]float64, len(shares)), make([]float64, len(shares))
	for h, share := range shares {
		if h == most || s.ctx.Err() != nil {
			continue
		}
		price, bend := slopeAndBend(share, func(by float64) float64 {
			moved := slices.Clone(shares)
			moved[h], moved[most] = share+by, shares[most]-by
			return s.try(c, tour, d, moved, false)
		})
		if prices[h], step[h] = price, -price/bend; !(bend > 0) {
			step[h] = -math.Copysign(1, price)
		}
		step[h] = min(max(step[h], -share), 1)
	}
	savings = floats.Dot(shares, prices) - floats.Min(prices)
	for length := 1.0; length > 1e-4 && s.ctx.Err() == nil && floats.Norm(step, 1) > 0; length /= 2 {
		moved := floats.AddScaledTo(make([]float64, len(shares)), shares, length, step)
		moved[most] -= length * floats.Sum(step)
		if s.try(c, tour, d, normalized(moved), true) < 0 {
			break
		}
	}
	return savings
}

// slopeAndBend returns the first two derivatives of the change in cost with a share, or zeros where a step does not fit.
func slopeAndBend(share float64, change func(by float64) float64) (slope, bend float64) {
	up := change(shareStep)
	switch {
	case share >= shareStep:
		bend = up + change(-shareStep)
	case share > 0 || up < 0:
		bend = change(2*shareStep) - 2*up
	}
	if math.IsInf(up+bend, 0) || math.IsNaN(up+bend) {
		return 0, math.Inf(1)
	}
	return (up - bend/2) / shareStep, bend / (shareStep * shareStep)
}

// normalized drops negative and vanishing shares, and scales the rest to sum to 1.
func normalized(shares []float64) []float64 {
	for h, share := range shares {
		if share < leastShare {
			shares[h] = 0
		}
	}
	floats.Scale(1/floats.Sum(shares), shares)
	return shares
}

// extrapolate goes on in the direction of the last sweep while that pays. Rows that compete for
// the same sites undo each other's steps, and would otherwise creep along the valley between them.
func (s *closedSearch) extrapolate(c *candidate, before map[decision][]float64) {
	for s.spent < s.allowed {
		further := &candidate{rows: make(map[decision][]float64, len(c.rows)), start: c.start}
		for d, shares := range c.rows {
			if further.rows[d] = shares; before[d] != nil {
				moved := floats.SubTo(make([]float64, len(shares)), shares, before[d])
				further.rows[d] = normalized(floats.AddTo(moved, moved, shares))
			}
		}
		further.tours = s.newTours(further.route)
		cost := s.trialCostOf(further.tours)
		if !(cost < c.cost) {
			return
		}
		c.rows, c.tours, c.cost = further.rows, further.tours, cost
	}
}
