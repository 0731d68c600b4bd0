package control

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// orders are what a round is to replace, and what operators ask of it.
type orders struct {
	against   *sluicev1.Table // the table that was in force
	overrides *sluicev1.Overrides
	forgotten map[string]bool
}

// round is the outcome of one step. It does not change once the step is over.
type round struct {
	view *view
	// plain is the view under the best estimates, where that one is under the hopeful ones.
	plain func() *view
	orders
	obstacle string // why there is no plan, or ""

	// What the next round builds on.
	timings     map[string]timing
	holds       map[placement]hold
	since       map[placement]time.Time // when a site became fit for work; zero if it needed no ramp
	best, spare solution                // with and without the held sites
	ease        float64                 // how far soft holds gave way
	confirmAt   time.Time               // when a large move that is waiting may be made

	shaped   []*sluicev1.Row // the best routing under holds, pins and probes
	probed   []placement
	carried  carried        // by shaped
	plan     *sluicev1.Plan // the prediction for shaped; nil if there is none
	standing *sluicev1.Plan // the prediction for the table in force; nil if there is none

	proposal *sluicev1.Table
	withheld bool // operators keep the proposal from being published
	decision string
	warnings []*sluicev1.Warning
}

func newWarning(code, site, class, format string, args ...any) *sluicev1.Warning {
	return &sluicev1.Warning{Code: code, Site: site, Class: class, Message: fmt.Sprintf(format, args...)}
}

func (r *round) warn(code, site, class, format string, args ...any) {
	r.warnings = append(r.warnings, newWarning(code, site, class, format, args...))
}

// decide fills in the round: a proposal, if the table in force will not do, and the reason either way.
func (c *Core) decide(p pace, now time.Time, r, last *round) (err error) {
	if r.obstacle, err = c.findPlan(p, now, r, last); err != nil || p.abandoned() {
		return err
	}
	r.timings = c.timeSites(p, r.view, last.timings)
	c.findHolds(now, r, last)
	if r.obstacle != "" {
		r.keepTable(func(string) bool { return false })
		return nil
	}
	r.warnOfPins()
	ctx, release := p.within(checkingAllowances * p.patience)
	defer release()
	if err := r.shape(ctx, p, last, c.options.ProbeShare); err != nil || p.abandoned() {
		return err
	}
	if err := r.predict(ctx); err != nil {
		return err
	}
	publish, reason, err := r.judge(ctx, now, last, c.options)
	if r.decision = reason; err != nil || p.abandoned() {
		return err
	}
	if !publish {
		outdated := r.outdatedHints()
		if outdated == "" || now.Before(r.confirmAt) {
			return nil
		}
		r.decision = outdated
	}
	r.proposal = &sluicev1.Table{Routing: r.hintedRows(), Basis: r.view.basis, Shed: r.carried.shed(r.view.model)}
	return nil
}

// keepTable is for a round with no plan. It proposes the old table, amended, if that uses sites that are out.
func (r *round) keepTable(alsoOut func(site string) bool) {
	r.decision = r.obstacle
	excluded := func(site string) bool {
		return r.view.excused[site] || r.forgotten[site] && r.view.site[site] == nil || alsoOut(site)
	}
	if rows, changed := r.view.amend(r.against.GetRouting(), r.overrides, excluded); changed {
		r.proposal = &sluicev1.Table{Routing: rows, Basis: r.against.GetBasis(), Shed: r.against.GetShed()}
		r.decision = "the old table, less the sites that are out and with the pins, since " + r.obstacle
	}
}

// findPlan solves the round's view, or says why not.
func (c *Core) findPlan(p pace, now time.Time, r, last *round) (obstacle string, err error) {
	if len(r.view.model.GetClasses()) > 0 {
		affordable, err := r.view.affordable(p.ctx)
		if err != nil {
			return "", err
		}
		r.view = affordable
	}
	if awaited := c.awaited(now, r); awaited != "" {
		r.warn(warnTableHeld, "", "", "the stored table stays: %s", awaited)
		return "less is known than when the stored table was made", nil
	}
	if r.against != nil && r.view.allSilent() {
		r.warn(warnAllSilent, "", "", "every agent has stopped reporting, so the table stays until one is heard again")
		return "every agent is silent", nil
	}
	for len(r.view.model.GetClasses()) > 0 {
		if r.best, err = solve(p, newPinSet(r.overrides).fix(r.view), last.best); err != nil || len(r.best.plan.GetRouting()) > 0 {
			return "", err
		}
		// Some site has no room at all. Without it, the rest may be routed.
		full := map[string]exclusion{}
		for _, b := range r.best.plan.GetBottlenecks() {
			if b.GetSite() != "" {
				full[b.GetSite()] = fullAt(b.GetResource())
			}
		}
		smaller := r.view.without(full)
		if smaller == nil {
			r.warn(warnOverloaded, "", "", "no load fits; it is limited by %s", describeBottlenecks(r.best.plan.GetBottlenecks()))
			return "no load fits", nil
		}
		r.view = smaller
	}
	return "no class has both arrivals and a site to run at", nil
}

// breaksRound tells a panic or a lack of time from an error that only says that a question has no answer.
func breaksRound(ctx context.Context, err error) bool {
	_, panicked := errors.AsType[*contain.Panic](err)
	return panicked || err != nil && ctx.Err() != nil
}

// predict evaluates the shaped rows, and finds how much of the load they carry.
func (r *round) predict(ctx context.Context) (err error) {
	r.carried = maps.Clone(r.best.carried)
	// Pinned work is in the solver's model under other names.
	maps.DeleteFunc(r.carried, func(class string, _ float64) bool { return r.view.rates[class] == nil })
	if len(r.carried) == 0 && !cutShort(r.best.plan) && slices.Equal(r.shaped, r.best.plan.GetRouting()) {
		r.plan = r.best.plan
		return nil
	}
	limits := r.best.whole.GetBottlenecks()
	for range maxLevels {
		m := r.carried.of(r.view.model, judgedLoad)
		if r.plan, err = model.EvaluateContext(ctx, m, r.shaped); err != nil || r.plan.MaxLoadFactor == nil {
			break
		}
		// Holds or pins keep the table from carrying what the best plan would.
		limits = r.plan.GetBottlenecks()
		r.carried.cut(m, judgedLoad, r.plan, r.shaped)
	}
	if shed := r.carried.shed(r.view.model); len(shed) > 0 {
		r.warn(warnOverloaded, "", "", "the load does not fit: shed %s; it is limited by %s", describeShed(shed), describeBottlenecks(limits))
	}
	return err
}
