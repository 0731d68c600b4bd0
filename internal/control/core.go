package control

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/control/learn"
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
	// outages and alarms hold the tokens of the methods of those names.
	outages, alarms chan struct{}
	panics          panicList

	stepping sync.Mutex // held throughout a step; taken before mu
	started  time.Time  // of the first step; guarded by stepping
	routing  time.Time  // of the first step with work to route; guarded by stepping
	caughtUp bool       // the wait after a restart is over; guarded by stepping
	succeeds bool       // another optimizer has led since this one started; guarded by stepping
	// What has been found of the time that rounds take, and when sites were last timed; guarded by stepping.
	patience float64
	slow     map[string]slowSite
	triedAt  time.Time
	// learner is replaced only with both stepping and mu held. doorOutcomes is guarded by stepping.
	learner      *learn.Learner
	doorOutcomes map[placement]outcomes

	// reporting is where reports queue for mu. On a busy machine a step would otherwise wait behind
	// thousands of them, each time that it takes mu.
	reporting sync.Mutex

	mu         sync.Mutex // guards the fields below
	fleet      siteStates
	remembered int            // the sum of their sizes
	zones      map[string]int // how many sites each has
	refusals   map[string]refusal
	forgotten  map[string]bool // sites that operators have given up on, and that have not reported since
	published  *sluicev1.Table
	overrides  *sluicev1.Overrides
	last       *round
}

// New returns a core for a declared model, which may be partial, as
// [model.ReadPartialFile] allows, or nil.
func New(declared *sluicev1.Model, options Options) *Core {
	options.MinGain = cmp.Or(options.MinGain, 0.01)
	options.SilentAfter = cmp.Or(options.SilentAfter, 15*time.Second)
	options.Ramp = cmp.Or(options.Ramp, 30*time.Second)
	options.ProbeShare = cmp.Or(options.ProbeShare, 0.01)
	c := &Core{declared: proto.CloneOf(declared), options: options, outages: make(chan struct{}, 1), alarms: make(chan struct{}, 1), slow: map[string]slowSite{}}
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
	v := newView(viewInputs{declared: c.declared, reported: c.snapshotLocked(time.Time{})})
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
	failed := slices.ContainsFunc(slices.Concat(r.warnings, r.view.warnings), func(w *sluicev1.Warning) bool { return w.GetCode() == warnSolveFailed })
	return Outcome{Obstacle: r.obstacle, Gap: r.best.plan.GetGap(), SolveFailed: failed}
}
