package control

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/sluice-lb/sluice/internal/control/learn"
	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Options tune a Core. They are optimizer.Options, which describes them.
type Options struct {
	MinGain     float64
	SilentAfter time.Duration
	RestartWait time.Duration
	Ramp        time.Duration
	ProbeShare  float64
	AdviseOnly  bool
}

// Core is the control loop. It is safe for concurrent use, and a step holds up other calls
// only while it copies the fleet's state.
type Core struct {
	declared *sluicev1.Model
	// selfSufficient says that the declared model can be solved with nothing left out.
	selfSufficient bool
	options        Options
	// outages holds a token once a site has gone down that no step has seen.
	outages chan struct{}

	stepping sync.Mutex // held throughout a step; taken before mu
	started  time.Time  // of the first step; guarded by stepping
	routing  time.Time  // of the first step with work to route; guarded by stepping
	caughtUp bool       // the wait after a restart is over; guarded by stepping
	succeeds bool       // another optimizer has led since this one started; guarded by stepping
	// learner is replaced only with both stepping and mu held. doorOutcomes is guarded by stepping.
	learner      *learn.Learner
	doorOutcomes map[placement]outcomes

	// reporting is where reports queue for mu. On a busy machine a step would otherwise wait behind
	// thousands of them, each time that it takes mu.
	reporting sync.Mutex

	mu        sync.Mutex // guards the fields below
	fleet     siteStates
	zones     map[string]int // how many sites each has
	refusals  map[string]refusal
	forgotten map[string]bool // sites that operators have given up on, and that have not reported since
	published *sluicev1.Table
	overrides *sluicev1.Overrides
	last      *round
}

// New returns a core for a declared model, which may be partial, as
// [model.ReadPartialFile] allows, or nil.
func New(declared *sluicev1.Model, options Options) *Core {
	options.MinGain = cmp.Or(options.MinGain, 0.01)
	options.SilentAfter = cmp.Or(options.SilentAfter, 15*time.Second)
	options.Ramp = cmp.Or(options.Ramp, 30*time.Second)
	options.ProbeShare = cmp.Or(options.ProbeShare, 0.01)
	c := &Core{declared: proto.CloneOf(declared), options: options, outages: make(chan struct{}, 1)}
	c.resetLocked()
	v := c.last.view
	missing := func(w *sluicev1.Warning) bool { return w.GetCode() != warnSiteSaturated }
	c.selfSufficient = len(v.model.GetClasses()) > 0 && !slices.ContainsFunc(v.warnings, missing)
	return c
}

// resetLocked leaves only what is declared, the table and the overrides.
func (c *Core) resetLocked() {
	c.fleet, c.zones, c.refusals = siteStates{}, map[string]int{}, map[string]refusal{}
	c.forgotten = map[string]bool{}
	c.learner, c.doorOutcomes = learn.New(learn.Options{}), map[placement]outcomes{}
	for _, site := range c.declared.GetSites() {
		c.declareLocked(site)
	}
	v := newView(viewInputs{declared: c.declared, reported: c.fleet.snapshot(time.Time{}, c.options.SilentAfter)})
	c.last = &round{view: v, plain: func() *view { return v }, decision: "no round has finished yet"}
}

func (c *Core) declareLocked(site *sluicev1.Site) {
	c.fleet[site.GetName()] = newSiteState(site)
	c.zones[site.GetZone()]++
}

// StartOver is a restart, for an optimizer whose agents have been reporting to another.
func (c *Core) StartOver() {
	c.stepping.Lock()
	defer c.stepping.Unlock()
	c.started, c.routing, c.caughtUp, c.succeeds = time.Time{}, time.Time{}, false, true
	c.mu.Lock()
	defer c.mu.Unlock()
	c.resetLocked()
}

func (c *Core) lastRound() *round {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.last
}

// Report takes in what one site saw. A report that makes no sense is refused whole, with the reason.
func (c *Core) Report(now time.Time, report *sluicev1.ReportRequest) error {
	name := report.GetSite().GetName()
	if err := fleet.CheckName("site", name); err != nil {
		return err
	}
	c.reporting.Lock()
	defer c.reporting.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	state := c.fleet[name]
	if state == nil {
		state = newSiteState(nil)
	}
	site, err := c.admitLocked(state, report)
	if err != nil {
		state.age()
		c.noteRefusalLocked(now, name, err)
		return err
	}
	delete(c.refusals, name)
	delete(c.forgotten, name)
	if state.site != nil {
		c.zones[state.site.GetZone()]--
	}
	c.zones[site.GetZone()]++
	wasDown := state.down()
	if state.record(now, site, report); state.down() && !wasDown {
		c.noteOutage()
	}
	c.fleet[name] = state
	return nil
}

func (c *Core) admitLocked(state *siteState, report *sluicev1.ReportRequest) (*sluicev1.Site, error) {
	if err := checkShape(report); err != nil {
		return nil, err
	}
	site := overlay(state.declared, report.GetSite())
	// Checking a site is costly, and most reports repeat the last one's.
	if !state.reported() || !proto.Equal(site, state.site) {
		if err := checkSite(site); err != nil {
			return nil, err
		}
		if err := limitEffort(site, state.declared); err != nil {
			return nil, err
		}
	}
	if err := cmp.Or(checkReport(site, report), state.checkRoom(report)); err != nil {
		return nil, err
	}
	if name := site.GetName(); c.zones[name] > 0 || name == site.GetZone() {
		return nil, fmt.Errorf("%q is already the name of a zone", name)
	}
	if c.fleet[site.GetZone()] != nil {
		return nil, fmt.Errorf("zone %q is already the name of a site", site.GetZone())
	}
	return withVariability(site, report), nil
}

// Published tells the controller which table is in force: one that Step proposed, or one that was
// found in storage. The table must not be changed afterwards.
func (c *Core) Published(table *sluicev1.Table) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.published = table
}

// Model returns the fleet as the latest step saw it, without what was incomplete.
func (c *Core) Model() *sluicev1.Model {
	return proto.CloneOf(c.lastRound().plain().model)
}

// Step runs one round. It returns a table to publish, with its reason but no generation, or nil
// if the one in force should stay; Status says why. The table must not be changed. At ctx's deadline
// it goes on with the best plan so far, and the next step resumes from that plan.
//
// It asks overtaken between its stages, and on a yes gives up as if it had never begun.
func (c *Core) Step(ctx context.Context, now time.Time, overtaken func() bool) (table *sluicev1.Table, finished bool) {
	c.stepping.Lock()
	defer c.stepping.Unlock()
	if c.started.IsZero() {
		c.started = now
	}
	c.mu.Lock()
	last, r := c.last, &round{against: c.published, overrides: c.overridesLocked(), forgotten: maps.Clone(c.forgotten)}
	inputs := viewInputs{declared: c.declared, reported: c.fleet.snapshot(now, c.options.SilentAfter), drained: r.overrides.GetDrained()}
	c.clearOutages()
	c.mu.Unlock()

	inputs.lessons = c.learn(now, last.view)
	r.view = newView(inputs)
	r.plain = sync.OnceValue(r.plainView)
	table, reason := c.decide(ctx, now, r, last, overtaken)
	if overtaken() {
		return nil, false
	}
	r.decision = "no change: " + reason
	if table != nil {
		table.Reason, table.PublishedAt = reason, timestamppb.New(now)
		r.proposal, r.withheld, r.decision = table, true, "would publish: "+reason
		switch {
		case r.overrides.GetAdviseOnly():
			r.decision = "advise-only, but " + r.decision
		case r.overrides.GetFrozen():
			r.decision = "frozen, but " + r.decision
		default:
			r.withheld, r.decision = false, "publish: "+reason
		}
	}

	c.mu.Lock()
	c.last = r
	c.mu.Unlock()
	if r.withheld {
		return nil, true
	}
	return r.proposal, true
}

// Advice returns the latest step's decision, and the table that a freeze or advise-only mode kept it from returning.
func (c *Core) Advice() *sluicev1.GetAdviceResponse {
	r := c.lastRound()
	advice := &sluicev1.GetAdviceResponse{Decision: r.decision}
	if r.withheld {
		advice.Table = proto.CloneOf(r.proposal)
	}
	return advice
}

// Options returns the options in effect, defaults included.
func (c *Core) Options() Options { return c.options }

// AwaitStep returns once the step under way, if any, is over.
func (c *Core) AwaitStep() {
	c.stepping.Lock()
	defer c.stepping.Unlock()
}

// Outcome sums up a step.
type Outcome struct {
	// Obstacle says why there was no plan, or is empty.
	Obstacle    string
	Gap         float64
	SolveFailed bool
}

// Outcome describes the latest step.
func (c *Core) Outcome() Outcome {
	r := c.lastRound()
	failed := slices.ContainsFunc(r.warnings, func(w *sluicev1.Warning) bool { return w.GetCode() == warnSolveFailed })
	return Outcome{Obstacle: r.obstacle, Gap: r.best.plan.GetGap(), SolveFailed: failed}
}
