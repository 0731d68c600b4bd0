package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// trialLoad is the utilization at which a site is tried alone. Iterations are slowest near saturation.
	trialLoad = 0.8
	// In allowances: one prediction for all sites may take trialShare, since a round makes dozens. A site
	// that cannot be simplified may take setAsideTime, and so may all the trials of one search for slow sites.
	trialShare, setAsideTime = 0.25, 2
	// slowFor is how long a site that was found slow is not solved in full, and trialPause the least time
	// between trials that no failure calls for.
	slowFor, trialPause = 5 * time.Minute, 30 * time.Second
)

// slowSite is an economy that a measurement called for.
type slowSite struct {
	economy
	until time.Time
}

// alone returns a model of one site with the work that it can run, and the rows that send it there.
func (v *view) alone(site *sluicev1.Site) (*sluicev1.Model, []*sluicev1.Row) {
	name, work := site.GetName(), v.work[site.GetName()]
	rates := map[workKey]float64{}
	for _, w := range work {
		rate := 1.0
		if most := capacity(site, w.GetDemands()) / float64(len(work)); !math.IsInf(most, 0) {
			rate = min(trialLoad*most, maxAmount)
		}
		rates[workKey{w.GetClass(), w.GetTask()}] = rate
	}
	m, rows, _ := isolate(site, work, rates, 1)
	if len(rows) == 0 && site.GetLayered() == nil {
		m.Classes = []*sluicev1.Class{{Name: "none", Arrivals: weights{name: 0}, Demands: map[string]*sluicev1.Demands{name: {}}}}
	}
	m.Method, m.Objective = v.model.GetMethod(), v.model.GetObjective()
	return m, rows
}

// hostSites are those of the model that can take work.
func (v *view) hostSites() []*sluicev1.Site {
	return slices.DeleteFunc(slices.Clone(v.model.GetSites()), func(site *sluicev1.Site) bool {
		return v.useless[site.GetName()] || site.GetLayered() != nil && len(v.work[site.GetName()]) == 0
	})
}

// withoutFailing returns the view with the sites that caused an error simplified or left out, or nil if it finds none.
func (v *view) withoutFailing(p pace, failure error) *view {
	if bug, panicked := errors.AsType[*contain.Panic](failure); panicked && bug.Site != "" {
		return v.without(map[string]exclusion{bug.Site: {warnSolveFailed, firstLine(bug)}})
	}
	failing, economies := map[string]exclusion{}, map[string]economy{}
	// An operator who names a method wants that one, or to be told.
	automatic := v.model.GetMethod() <= sluicev1.Method_METHOD_AUTO
	for _, site := range v.hostSites() {
		ctx, release := p.within(trialShare)
		m, rows := v.alone(site)
		_, err := model.EvaluateContext(ctx, m, rows)
		release()
		_, panicked := errors.AsType[*contain.Panic](err)
		switch name := site.GetName(); {
		case p.ctx.Err() != nil:
			return nil
		case err == nil || timedOut(err):
		case automatic && !panicked && v.maySimplify(site):
			economies[name] = v.simpler(name, firstLine(err))
		default:
			failing[name] = exclusion{warnSolveFailed, firstLine(err)}
		}
	}
	if smaller := v.without(failing); smaller != nil {
		return cmp.Or(smaller.with(economies), smaller)
	}
	if len(economies) == 0 && automatic {
		// The failure needs some other load than a trial's. Plain queues have none such.
		economies = v.simplifyAll("the fleet could not be solved otherwise: " + firstLine(failure))
	}
	return v.with(economies)
}

func (v *view) maySimplify(site *sluicev1.Site) bool {
	return canSimplify(site) && v.economies[site.GetName()].fidelity < crudely
}

func (v *view) simpler(site, why string) economy {
	return economy{max(simply, v.economies[site].fidelity+1), why}
}

func (v *view) simplifyAll(why string) map[string]economy {
	economies := map[string]economy{}
	for _, site := range v.hostSites() {
		if v.maySimplify(site) {
			economies[site.GetName()] = v.simpler(site.GetName(), why)
		}
	}
	return economies
}

// findSlow times the intricate sites one by one, and returns economies for those that a round cannot afford.
// It sets a site aside only if the round has failed for want of time.
func (v *view) findSlow(p pace, failed bool) map[string]economy {
	economies, took := map[string]economy{}, map[string]time.Duration{}
	trials, release := p.within(setAsideTime)
	defer release()
	for _, site := range v.bySuspicion(trials) {
		switch name := site.GetName(); {
		case trials.Err() != nil:
		case v.maySimplify(site):
			took[name] = v.timeAlone(p, site, trialShare)
		case failed && v.timeAlone(p, site, setAsideTime) >= setAsideTime*p.allowance():
			economies[name] = economy{notAtAll, fmt.Sprintf("one prediction for it takes over %v", setAsideTime*p.allowance())}
		}
	}
	var total time.Duration
	for _, name := range slices.SortedFunc(maps.Keys(took), func(a, b string) int { return cmp.Compare(took[a], took[b]) }) {
		if total += took[name]; total.Seconds() >= trialShare*p.allowance().Seconds() {
			economies[name] = v.simpler(name, fmt.Sprintf("one prediction for it took %v, and a round makes dozens", took[name].Round(time.Millisecond)))
		}
	}
	return economies
}

// bySuspicion lists the intricate sites, those with the most to solve first.
func (v *view) bySuspicion(ctx context.Context) []*sluicev1.Site {
	sites, work := slices.DeleteFunc(v.hostSites(), func(site *sluicev1.Site) bool { return !isIntricate(site) }), map[string]float64{}
	if len(sites) < 2 {
		return sites
	}
	if effort, err := model.EstimateEffort(ctx, v.model); err == nil {
		for i, site := range v.model.GetSites() {
			work[site.GetName()] = effort.Sites[i].EvaluateWork
		}
	}
	slices.SortStableFunc(sites, func(a, b *sluicev1.Site) int { return cmp.Compare(work[b.GetName()], work[a.GetName()]) })
	return sites
}

// timeAlone takes the shorter of two runs, so that a stall of the machine is not held against the site.
func (v *view) timeAlone(p pace, site *sluicev1.Site, allowances float64) time.Duration {
	m, rows := v.alone(site)
	run := func() time.Duration {
		began := time.Now()
		ctx, release := p.within(allowances)
		defer release()
		// Open background work or a pool may leave less room than the load assumes.
		if plan, _ := model.EvaluateContext(ctx, m, rows); plan.GetMaxLoadFactor() > 0 {
			_, _ = model.EvaluateContext(ctx, withArrivals(m, func(_, _ string) float64 { return trialLoad * plan.GetMaxLoadFactor() }), rows)
		}
		return time.Since(began)
	}
	return min(run(), run())
}

// noteSlow makes economies hold for the rounds to come. The caller holds c.stepping.
func (c *Core) noteSlow(now time.Time, economies map[string]economy) {
	for site, e := range economies {
		c.slow[site] = slowSite{e, now.Add(slowFor)}
	}
	c.triedAt = now
}

// standingEconomies are those for the sites that were lately found slow.
func (c *Core) standingEconomies(now time.Time) map[string]economy {
	maps.DeleteFunc(c.slow, func(_ string, s slowSite) bool { return now.After(s.until) })
	economies := map[string]economy{}
	for site, s := range c.slow {
		economies[site] = s.economy
	}
	return economies
}

// isolate returns a model of one site, in which each class or task with a rate is a class whose demands
// are multiplied by a factor. It also returns the rows, and the work that each class stands for.
func isolate(site *sluicev1.Site, work []*sluicev1.WorkStatus, rates map[workKey]float64, factor float64) (m *sluicev1.Model, rows []*sluicev1.Row, keys []workKey) {
	name := site.GetName()
	m = &sluicev1.Model{}
	standIns := map[string][]string{}
	for i, w := range work {
		if key := (workKey{w.GetClass(), w.GetTask()}); rates[key] > 0 {
			class := fmt.Sprint(i)
			standIns[key.class] = append(standIns[key.class], class)
			m.Classes = append(m.Classes, &sluicev1.Class{
				Name: class, Arrivals: weights{name: rates[key]}, Demands: map[string]*sluicev1.Demands{name: scaled(w.GetDemands(), factor)},
			})
			rows, keys = append(rows, &sluicev1.Row{Class: class, Origin: name, Weights: weights{name: 1}}), append(keys, key)
		}
	}
	m.Sites = []*sluicev1.Site{renamePoolUsers(site, func(class string) []string { return standIns[class] })}
	return m, rows, keys
}
