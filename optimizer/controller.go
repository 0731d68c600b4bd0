package optimizer

import (
	"context"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/control"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Options tune a Controller. The zero value suits most fleets.
type Options struct {
	// MinGain is the fraction by which a new table must lower the predicted objective to be
	// worth publishing. Zero means 0.01.
	MinGain float64
	// SilentAfter is how long after its last report a site is called silent, or three of its
	// windows if that is longer. Zero means 15 s.
	SilentAfter time.Duration
	// RestartWait bounds the wait to learn as much about the fleet as the maker of an inherited
	// table knew. Zero means SilentAfter if the declared model is complete, and otherwise no bound.
	RestartWait time.Duration
	// Ramp is how long a site that joins or returns takes to go from a tenth of its share to all
	// of it. Zero means 30 s, and a negative time no ramp.
	Ramp time.Duration
	// ProbeShare is the share of a class's busiest origin that goes to a reporting site that would
	// get none. Zero means 0.01, and a negative share no probes.
	ProbeShare float64
	// AdviseOnly keeps Step from returning any table, whatever the overrides say.
	AdviseOnly bool
}

// Controller is the control loop. It is safe for concurrent use, and a step holds up other calls
// only while it copies the fleet's state.
type Controller struct {
	core *control.Core
}

// NewController returns a controller for a declared model, which may be partial, as
// [model.ReadPartialFile] allows, or nil.
func NewController(declared *sluicev1.Model, options Options) *Controller {
	return &Controller{core: control.New(declared, control.Options(options))}
}

// Report takes in what one site saw. A report that makes no sense is refused whole, with the reason.
func (c *Controller) Report(now time.Time, report *sluicev1.ReportRequest) error {
	return c.core.Report(now, report)
}

// ReportArrivals takes in the jobs that one scheduler or proxy counted at an origin. The origin's
// rates are the sum over its reporters, each of which lapses three windows after its last report.
// They replace the rates from its agent, and are no sign that the agent is alive.
func (c *Controller) ReportArrivals(now time.Time, report *sluicev1.ReportArrivalsRequest) error {
	return c.core.ReportArrivals(now, report)
}

// ReportDoor takes in what one balancer saw of its sites, from which the fleet is learnt. A report
// that makes no sense is refused whole, with the reason. It must not be changed afterwards.
func (c *Controller) ReportDoor(now time.Time, report *sluicev1.ReportDoorRequest) error {
	return c.core.ReportDoor(now, report)
}

// Step runs one round. It returns a table to publish, with its reason but no generation, or nil
// if the one in force should stay; Status says why. At ctx's deadline it goes on with the best
// plan so far, and the next step resumes from that plan. If ctx is cancelled it returns nil.
// A site that is too dear to solve is simplified or set aside, and a panic is survived.
func (c *Controller) Step(ctx context.Context, now time.Time) *sluicev1.Table {
	table, _ := c.core.Step(ctx, now, func() bool { return false })
	return proto.CloneOf(table)
}

// AwaitStep returns once the step under way, if any, is over. Other work calls it to give way.
func (c *Controller) AwaitStep() { c.core.AwaitStep() }

// Published tells the controller which table is in force: one that Step proposed, or one that was
// found in storage. The table must not be changed afterwards.
func (c *Controller) Published(table *sluicev1.Table) { c.core.Published(table) }

// SetOverrides tells the controller what operators have set. It holds from the next step.
func (c *Controller) SetOverrides(overrides *sluicev1.Overrides) { c.core.SetOverrides(overrides) }

// Forget drops all that was reported of a site that has gone for good, and stops waiting for it
// after a restart. What the model declares of it stays. A site that still reports is refused.
func (c *Controller) Forget(now time.Time, site string) error { return c.core.Forget(now, site) }

// Model returns the fleet as the latest step saw it, without what was incomplete.
func (c *Controller) Model() *sluicev1.Model { return c.core.Model() }

// Shape returns the rows that the loop would settle on for an edited copy of its model, under today's pins and with the
// sites that are failing, silent or doubted held back. It returns none if nothing of that keeps it from the best plan.
// It changes nothing, and suits the Shape of a what-if's fleet.
func (c *Controller) Shape(ctx context.Context, edited *sluicev1.Model) ([]*sluicev1.Row, error) {
	return c.core.Shape(ctx, edited)
}

// Status describes the fleet's sites as they are now, and the outcome of the latest step.
func (c *Controller) Status(now time.Time) *sluicev1.GetStatusResponse { return c.core.Status(now) }

// Advice returns the latest step's decision, and the table that a freeze or advise-only mode kept it from returning.
func (c *Controller) Advice() *sluicev1.GetAdviceResponse { return c.core.Advice() }
