package control

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/sluice-lb/sluice/internal/contain"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// desperate is the patience at which every site that can be simplified is, whatever its trial showed.
const desperate = 4

// Step runs one round. It returns a table to publish, with its reason but no generation, or nil
// if the one in force should stay; Status says why. The table must not be changed. At ctx's deadline
// it goes on with the best plan so far, and the next step resumes from that plan. It never panics.
//
// It gives up as if it had never begun when ctx is cancelled, or when overtaken, which it asks between its stages, says yes.
func (c *Core) Step(ctx context.Context, now time.Time, overtaken func() bool) (table *sluicev1.Table, finished bool) {
	p, release := paceOf(ctx)
	defer release()
	p.overtaken = overtaken
	return c.step(p, now)
}

// StepWithin is Step with a limit on the search in place of a deadline, so that it can still be cancelled once that has passed.
func (c *Core) StepWithin(ctx context.Context, now time.Time, limit time.Duration) (table *sluicev1.Table, finished bool) {
	return c.step(pace{ctx: ctx, limit: limit}, now)
}

func (c *Core) step(p pace, now time.Time) (table *sluicev1.Table, finished bool) {
	c.stepping.Lock()
	defer c.stepping.Unlock()
	if c.started.IsZero() {
		c.started = now
	}
	began := time.Now()
	p.patience = max(1, c.patience)
	last, given, inputs := c.begin(now)
	inputs.economies, inputs.lessons = c.standingEconomies(now), c.learnSafely(now, last.view)
	var r *round
	err := c.guard("a round", func() error {
		r = c.persevere(&p, now, given, last, inputs)
		return nil
	})
	if p.abandoned() {
		return nil, false
	}
	if err != nil {
		r = c.failedRound(given, last, last.view, err)
	}
	if c.patience = p.relaxed(time.Since(began)); p.limit >= leastAllowance && cutShort(r.best.plan) && now.Sub(c.triedAt) >= trialPause {
		_ = c.guard("a round", func() error { c.noteSlow(now, r.view.findSlow(p, false)); return nil })
	}
	r.conclude(now)
	r.plain = sync.OnceValue(func() (plain *view) {
		plain = r.view
		_ = c.guard("the status", func() error { plain = r.plainView(); return nil })
		return plain
	})
	c.mu.Lock()
	c.last = r
	c.mu.Unlock()
	if r.withheld {
		return nil, true
	}
	return r.proposal, true
}

// begin is all that a step does while it holds up reports.
func (c *Core) begin(now time.Time) (last *round, given orders, inputs viewInputs) {
	c.mu.Lock()
	defer c.mu.Unlock()
	given = orders{against: c.published, overrides: c.overridesLocked(), forgotten: maps.Clone(c.forgotten)}
	c.clearOutages()
	return c.last, given, viewInputs{declared: c.declared, reported: c.snapshotLocked(now), drained: given.overrides.GetDrained(), routed: c.published.GetRouting()}
}

// persevere tries the round again after each failure for which it finds a remedy. Every remedy
// takes something from the view or adds to a patience that is bounded, so it ends.
func (c *Core) persevere(p *pace, now time.Time, given orders, last *round, inputs viewInputs) *round {
	for v := c.viewSafely(inputs); ; {
		r := &round{orders: given, view: v}
		err := c.guard("a round", func() error { return c.decide(*p, now, r, last) })
		if err == nil || p.abandoned() {
			return r
		}
		if v = c.remedy(p, now, r.view, err); v == nil {
			return c.failedRound(given, last, r.view, err)
		}
	}
}

// remedy returns the view with which to try again after a failure, or nil.
func (c *Core) remedy(p *pace, now time.Time, v *view, failure error) *view {
	if timedOut(failure) {
		slow := v.findSlow(*p, true)
		if len(slow) == 0 && p.patience >= desperate {
			slow = v.simplifyAll("rounds keep running out of time")
		}
		if cheaper := v.with(slow); cheaper != nil {
			c.noteSlow(now, slow)
			return cheaper
		}
		if p.patience >= maxPatience {
			return nil
		}
		p.patience *= 2
		c.patience = p.patience // even if this step is given up
		return v
	}
	bug, panicked := errors.AsType[*contain.Panic](failure)
	if panicked && bug.Site == "" && v.lessons.any() {
		return newView(c.unlearn(v.viewInputs))
	}
	return v.withoutFailing(*p, failure)
}

// failedRound keeps the table, less the sites that are out, and what the next round builds on.
func (c *Core) failedRound(given orders, last *round, v *view, failure error) *round {
	r := &round{orders: given, view: v, timings: last.timings, holds: last.holds, since: last.since, obstacle: "the fleet could not be solved"}
	r.warn(warnSolveFailed, "", "", "cannot solve: %v", failure)
	r.decision = r.obstacle
	_ = c.guard("a round", func() error { r.keepTable(c.isOut); return nil })
	return r
}

// conclude turns the reason for a proposal, or for none, into the decision that operators see.
func (r *round) conclude(now time.Time) {
	reason := r.decision
	if r.proposal == nil {
		r.decision = "no change: " + reason
		return
	}
	r.proposal.Reason, r.proposal.PublishedAt = reason, timestamppb.New(now)
	switch {
	case r.overrides.GetAdviseOnly():
		r.withheld, r.decision = true, "advise-only, but would publish: "+reason
	case r.overrides.GetFrozen():
		r.withheld, r.decision = true, "frozen, but would publish: "+reason
	default:
		r.decision = "publish: " + reason
	}
}
