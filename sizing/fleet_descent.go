package sizing

import (
	"cmp"
	"math"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/model"
)

// provableKnobs is the most for which branch and bound is worth starting.
const provableKnobs = 12

// improve searches from several starts, and reports whether the best fleet is proven cheapest.
func (s *fleetSearch) improve(today, ample *trial) (bool, error) {
	if err := s.tryStarts(today, ample); err != nil || s.best == nil {
		return false, err
	}
	for before := math.Inf(1); s.cost(s.best.counts) < before; {
		before = s.cost(s.best.counts)
		if err := cmp.Or(s.coast(), s.trim(), s.squeeze()); err != nil {
			return false, err
		}
	}
	if len(s.knobs) > provableKnobs {
		return false, nil
	}
	if err := s.branchAndBound(); err != nil {
		return false, err
	}
	// Only free servers can be left to trim, so the proof stands even if this is cut short.
	_ = s.trim()
	return s.monotone, s.ctx.Err()
}

// tryStarts descends a little from today's fleet, from thrifty ones and, if all else fails, from the ample one.
func (s *fleetSearch) tryStarts(today, ample *trial) error {
	if err := s.descendFrom(today); err != nil {
		return err
	}
	for _, thrift := range []float64{1, 10, 0.1} {
		start, err := s.thriftyStart(thrift)
		if err == nil {
			err = s.descend(start)
		}
		if err != nil {
			return err
		}
	}
	if s.best == nil || s.best == ample {
		return s.descend(s.restaff(ample, 0))
	}
	return nil
}

// descend takes turns at routing for the servers and staffing for the routing, until staffing
// has given a fleet that meets the goal, or stands still.
func (s *fleetSearch) descend(counts []int) error {
	t, err := s.solveAll(counts)
	if err != nil {
		return err
	}
	return s.descendFrom(t)
}

func (s *fleetSearch) descendFrom(t *trial) (err error) {
	const restaffings = 5
	for round := range restaffings {
		counts := s.restaff(t, float64(round))
		if slices.Equal(counts, t.counts) {
			break
		}
		if t, err = s.solveAll(counts); err != nil || s.allMeet(t) {
			return err
		}
	}
	return nil
}

// coast descends from the best fleet for as long as that pays. Each round moves only the work
// that the slack in the servers allows, so it routes for where the counts are heading.
func (s *fleetSearch) coast() error {
	const momentum, reserve = 0.9, 3
	before, now := s.best.counts, s.restaff(s.best, 0)
	for s.cost(now) < s.cost(before) && s.solves+reserve*len(s.scenarios) <= s.maxSolves {
		ahead := make([]int, len(now))
		for j := range ahead {
			ahead[j] = s.knobs[j].allowed(math.Round(float64(now[j]) + momentum*float64(now[j]-before[j])))
		}
		t, err := s.solveAll(ahead)
		if err == nil && t.isOverloaded() {
			t, err = s.solveAll(now)
		}
		if err != nil {
			return err
		}
		before, now = now, s.restaff(t, 0)
	}
	if s.cost(before) < s.cost(now) {
		now = before
	}
	return s.descend(now)
}

// thriftyStart routes as if no job waited and dear servers were slow, and staffs for that.
// Routing alone ignores prices, so a descent drifts towards cheap sites only slowly.
func (s *fleetSearch) thriftyStart(thrift float64) ([]int, error) {
	if s.solves >= s.maxSolves {
		return nil, errSpent
	}
	typical := 0.0
	for _, k := range s.knobs {
		typical += k.price / k.replicas / float64(len(s.knobs))
	}
	slowing := func(k *knob) float64 { return 1 + thrift*k.price/k.replicas/cmp.Or(typical, 1) }
	m := proto.CloneOf(s.scenarios[0].model)
	for j, r := range resourcesOf(m, s.knobs) {
		r.Speed = proto.Float64(max(smallest, fleet.Speed(r)/slowing(&s.knobs[j])))
		r.Servers = proto.Uint32(uint32(min(mostServers, float64(s.knobs[j].high)*slowing(&s.knobs[j]))))
	}
	s.solves++
	plan, err := model.Solve(s.ctx, m, model.Options{Gap: 1e-3})
	if err != nil {
		return nil, err
	}
	counts, resources := make([]int, len(s.knobs)), resourcesOf(m, s.knobs)
	for j, result := range resultsOf(plan, s.knobs) {
		k := &s.knobs[j]
		load := result.GetUtilization() * float64(resources[j].GetServers()) / slowing(k)
		counts[j] = k.allowed(load/k.maxUtilization + math.Sqrt(load))
	}
	return counts, nil
}

func (k *knob) allowed(servers float64) int {
	return max(k.low, int(min(math.Ceil(servers), float64(k.high))))
}

// dearestFirst lists the knobs by price.
func (s *fleetSearch) dearestFirst() []int {
	order := make([]int, len(s.knobs))
	for j := range order {
		order[j] = j
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(s.knobs[b].price, s.knobs[a].price) })
	return order
}

// trim takes away every server that the best fleet can do without.
func (s *fleetSearch) trim() error {
	for _, j := range s.dearestFirst() {
		for step := 1; step > 0 && s.best.counts[j] > s.knobs[j].low; {
			counts := slices.Clone(s.best.counts)
			counts[j] = max(s.knobs[j].low, counts[j]-step)
			enough, err := s.suffices(counts)
			if err != nil {
				return err
			}
			if enough {
				step *= 2
			} else {
				step /= 4
			}
		}
	}
	return nil
}

// squeeze holds each resource in turn below its best size, and lets the others make up for it.
func (s *fleetSearch) squeeze() error {
	for _, j := range s.dearestFirst() {
		k := &s.knobs[j]
		high := k.high
		for _, size := range slices.Compact([]int{k.low, (k.low + s.best.counts[j]) / 2, s.best.counts[j] - 1}) {
			if size < k.low || size >= s.best.counts[j] {
				continue
			}
			counts := slices.Clone(s.best.counts)
			counts[j], k.high = size, size
			err := s.descend(counts)
			if k.high = high; err != nil {
				return err
			}
		}
	}
	return nil
}
