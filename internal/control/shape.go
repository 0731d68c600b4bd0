package control

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// easeStep is how far soft holds give way at a time, from 0 (not at all) to 1 (wholly).
	easeStep = 0.125
	// They give way until the load would fit if it were the first factor larger, and tighten
	// again only when it would at the second.
	easeHeadroom, tightenHeadroom = 1.05, 1.15
	// negligible is a share that is only rounding.
	negligible = 1e-9
)

// shaper turns the best plan into the rows to publish.
//
// A row with held sites is a blend of the best plan and of the best plan without those sites.
// Handing their excess to the row's other sites would not do: there may be none, or none with room.
type shaper struct {
	*round
	bestRows, spareRows, oldRows rowIndex
	pins                         pinSet
	// failure is an error in a prediction that must end the round.
	failure error
}

// shape fills in the round's rows.
func (r *round) shape(ctx context.Context, p pace, last *round, probeShare float64) (err error) {
	r.shaped = r.best.plan.GetRouting()
	s := shaper{round: r, pins: newPinSet(r.overrides)}
	if len(r.holds)+len(s.pins) > 0 {
		s.bestRows, s.oldRows = indexRows(r.shaped), indexRows(r.against.GetRouting())
		if len(r.holds) > 0 {
			// With no spare plan, held sites keep what nobody else is planned to take.
			if r.spare, err = solve(p, r.withoutHeld(), last.spare); timedOut(err) || breaksRound(ctx, err) {
				return err
			}
			s.spareRows = indexRows(r.spare.plan.GetRouting())
		}
		s.applyHolds(ctx, last.ease)
	}
	if probeShare > 0 && (r.view.basis.GetReportingSites() > 0 || r.view.lessons.hasDoors() && len(r.holds) > 0) {
		r.addProbes(probeShare, s.pins)
	}
	return s.failure
}

func (s *shaper) applyHolds(ctx context.Context, lastEase float64) {
	soft := slices.ContainsFunc(slices.Collect(maps.Values(s.holds)), hold.soft)
	if s.shaped, _ = walk(s.view.model, s.weights); !soft {
		return
	}
	// Giving way is of use only up to what the best plan itself can carry.
	most := sync.OnceValue(func() float64 {
		rows, _ := walk(s.view.model, s.bestRows.nearest)
		return s.room(ctx, rows)
	})
	for s.ease < 1 {
		needed := easeHeadroom
		if s.ease < lastEase {
			needed = tightenHeadroom
		}
		if room := s.room(ctx, s.shaped); room >= needed || room >= 0.99*most() {
			break
		}
		s.ease += easeStep
		s.shaped, _ = walk(s.view.model, s.weights)
	}
}

// room is the factor by which the load that fits could grow under some rows, up to tightenHeadroom.
func (s *shaper) room(ctx context.Context, rows []*sluicev1.Row) float64 {
	m := withArrivals(s.best.carried.of(s.view.model, plannedLoad), func(_, _ string) float64 { return tightenHeadroom })
	plan, err := model.EvaluateContext(ctx, m, rows)
	if breaksRound(ctx, err) {
		s.failure = err
	}
	if err == nil && plan.MaxLoadFactor != nil {
		return tightenHeadroom * plan.GetMaxLoadFactor()
	}
	return tightenHeadroom
}

// withoutHeld is the solved model less the held sites, or as many of them as some work can spare.
func (r *round) withoutHeld() *sluicev1.Model {
	var classes []*sluicev1.Class
	for _, class := range r.best.model.GetClasses() {
		spare := shallow(class)
		spare.Tasks = nil
		for _, task := range fleet.Tasks(class) {
			hosts := maps.Clone(task.GetDemands())
			maps.DeleteFunc(hosts, func(site string, _ *sluicev1.Demands) bool {
				return r.holds[placement{workKey{class.GetName(), task.GetName()}, site}] != hold{}
			})
			if len(hosts) == 0 {
				hosts = task.GetDemands()
			}
			if len(class.GetTasks()) == 0 {
				spare.Demands = hosts
			} else {
				spare.Tasks = append(spare.Tasks, &sluicev1.Task{Name: task.GetName(), Demands: hosts})
			}
		}
		classes = append(classes, spare)
	}
	return withClasses(r.best.model, classes)
}

// limit is the most that a held site may have of a row, of which the best plan gives it a share.
func (s *shaper) limit(key rowKey, site string, share float64) float64 {
	h, most := s.holds[placement{key.workKey, site}], share
	if h.suspect && site != key.origin {
		most = min(most, 1/float64(len(s.view.hosts[key.workKey])))
	}
	if h.ramp > 0 {
		most *= h.ramp
	}
	if h.failing {
		most = 0
	}
	most += s.ease * (share - most)
	if h.silent {
		most = min(most, s.oldRows[key][site])
	}
	return most
}

func (s *shaper) weights(key rowKey) weights {
	if pinned := s.pins.weights(key.flow, s.view.canRun(key.workKey)); pinned != nil {
		return pinned
	}
	best := s.bestRows.nearest(key)
	free := func(site string) bool { return s.holds[placement{key.workKey, site}] == hold{} }
	row := weights{}
	var wanted, allowed float64
	for _, site := range slices.Sorted(maps.Keys(best)) {
		if !free(site) {
			limit := s.limit(key, site, best[site])
			wanted, allowed = wanted+best[site], allowed+limit
			addScaled(row, weights{site: limit}, 1)
		}
	}
	if wanted == allowed {
		return best
	}
	blend := weights{}
	addScaled(blend, best, allowed/wanted)
	addScaled(blend, s.spareRows.nearest(key), 1-allowed/wanted)
	if others := normalized(blend, free); others != nil {
		addScaled(row, others, 1-allowed)
	} else {
		s.placeAmongHeld(key, row, 1-allowed)
	}
	return normalized(row, func(site string) bool { return row[site] > negligible })
}

// placeAmongHeld finds a place for the rest of a row that has no free site: silent sites up to
// the share that they had, then sound sites, then failing ones, and last wherever the plan says.
func (s *shaper) placeAmongHeld(key rowKey, row weights, rest float64) {
	holdOf := func(site string) hold { return s.holds[placement{key.workKey, site}] }
	old := s.oldRows[key]
	for _, site := range slices.Sorted(maps.Keys(old)) {
		if h := holdOf(site); h.silent && !h.failing {
			more := max(0, min(rest, old[site]-row[site]))
			row[site], rest = row[site]+more, rest-more
		}
	}
	for _, suits := range []func(site string) bool{
		func(site string) bool { return !holdOf(site).silent && !holdOf(site).failing },
		func(site string) bool { return !holdOf(site).silent },
		func(string) bool { return true },
	} {
		for _, planned := range []weights{s.bestRows.nearest(key), old} {
			if takers := normalized(planned, func(site string) bool { return s.view.hosts[key.workKey][site] != nil && suits(site) }); takers != nil {
				addScaled(row, takers, rest)
				return
			}
		}
	}
}
