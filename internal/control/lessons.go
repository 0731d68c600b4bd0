package control

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/sluice-lb/sluice/internal/control/learn"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// lessons are what the learner gave one round. They do not change.
type lessons struct {
	// beliefs are the best estimates, and used those that the view is built on.
	beliefs, used *sluicev1.Beliefs
	// against is what the learner had been told of the sites.
	against  map[string]learn.Description
	outcomes map[placement]outcomes
	doubts   []learn.Doubt
}

// ReportDoor takes in what one balancer saw of its sites. The report must not be changed afterwards.
func (c *Core) ReportDoor(now time.Time, report *sluicev1.ReportDoorRequest) error {
	c.reporting.Lock()
	defer c.reporting.Unlock()
	c.mu.Lock()
	learner, zone := c.learner, ""
	if name := report.GetOrigin(); name != "" && c.zones[name] > 0 {
		zone = name
	}
	for _, site := range report.GetSites() {
		if name := site.GetName(); name != "" && c.zones[name] > 0 {
			zone = name
		}
	}
	c.mu.Unlock()
	if zone != "" {
		return fmt.Errorf("%q is the name of a zone, and cannot be that of an origin or a site too", zone)
	}
	return c.guard("taking a report", func() error { return learner.Observe(now, report) })
}

// Learnt returns the beliefs of the latest step. They must not be changed.
func (c *Core) Learnt() *sluicev1.Beliefs { return c.lastRound().view.lessons.beliefs }

// Restore takes up beliefs that were stored, for whatever has not been learnt since. They hold from the next step.
func (c *Core) Restore(stored *sluicev1.Beliefs) {
	c.stepping.Lock()
	defer c.stepping.Unlock()
	if c.guard("restoring the beliefs", func() error { c.learner.Restore(stored); return nil }) != nil {
		c.resetLearner()
	}
}

// learn advances the learner. The caller holds c.stepping.
func (c *Core) learn(now time.Time, last *view) lessons {
	for site, description := range last.described {
		c.learner.Describe(site, description)
	}
	c.learner.Advance(now)
	for _, counted := range c.learner.Outcomes() {
		p := placement{workKey{class: counted.Class}, counted.Site}
		o := c.doorOutcomes[p]
		o.add(now, counted.Jobs, counted.Errors)
		c.doorOutcomes[p] = o
	}
	maps.DeleteFunc(c.doorOutcomes, func(p placement, _ outcomes) bool { return !c.learner.Knows(p.site) })
	return lessons{
		beliefs: c.learner.Beliefs(), used: c.learner.Outlook(), against: last.described,
		outcomes: maps.Clone(c.doorOutcomes), doubts: c.learner.Doubts(),
	}
}

func (r *round) plainView() *view {
	inputs := r.view.viewInputs
	if len(inputs.lessons.beliefs.GetOrigins()) == 0 {
		return r.view
	}
	inputs.lessons.used = inputs.lessons.beliefs
	return newView(inputs)
}

// hopeful says that the view is the one to route by.
func (l lessons) hopeful() bool { return l.used != l.beliefs }

// hasDoors says that some door is reporting.
func (l lessons) hasDoors() bool {
	return slices.ContainsFunc(l.beliefs.GetOrigins(), func(o *sluicev1.OriginBelief) bool { return o.GetDoors() > 0 })
}

// seenByDoors says that a door that is reporting names a site, or is at it.
func (l lessons) seenByDoors(site string) bool {
	return slices.ContainsFunc(l.beliefs.GetOrigins(), func(o *sluicev1.OriginBelief) bool {
		return o.GetDoors() > 0 && (o.GetName() == site || slices.ContainsFunc(o.GetSites(), func(r *sluicev1.Reach) bool { return r.GetSite() == site }))
	})
}

func (l lessons) peers() map[string]float64 {
	peers := map[string]float64{}
	for _, origin := range l.beliefs.GetOrigins() {
		peers[origin.GetName()] = origin.GetPeers()
	}
	return peers
}

// addLearnt adds the beliefs to a status, with the sites that only doors know.
func (v *view) addLearnt(status *sluicev1.GetStatusResponse) {
	beliefs := v.lessons.beliefs
	if len(beliefs.GetSites())+len(beliefs.GetOrigins()) == 0 {
		return
	}
	status.Learnt = beliefs
	warn := func(code, site, format string, args ...any) {
		status.Warnings = append(status.Warnings, newWarning(code, site, "", format, args...))
	}
	listed, watched := map[string]*sluicev1.SiteStatus{}, map[string]bool{}
	for _, site := range status.GetSites() {
		listed[site.GetName()] = site
	}
	for _, origin := range beliefs.GetOrigins() {
		if watched[origin.GetName()] = watched[origin.GetName()] || origin.GetDoors() > 0; origin.GetDoors() == 0 {
			warn(warnDoorsSilent, origin.GetName(), "no door of origin %q is reporting; what was learnt stands", origin.GetName())
		}
		for _, reach := range origin.GetSites() {
			watched[reach.GetSite()] = watched[reach.GetSite()] || origin.GetDoors() > 0
		}
	}
	for _, facts := range v.sites {
		name := facts.site.GetName()
		live, seen := watched[name]
		if !seen {
			continue
		}
		if listed[name] == nil && facts.belief == nil && facts.hasDoors {
			continue // It is only an origin.
		}
		if listed[name] == nil {
			listed[name] = &sluicev1.SiteStatus{Name: name, State: sluicev1.SiteState_SITE_STATE_SILENT}
			status.Sites = append(status.Sites, listed[name])
		}
		if live && !facts.reported {
			listed[name].State = sluicev1.SiteState_SITE_STATE_REPORTING
		}
		for _, resource := range facts.site.GetResources() {
			findOrAdd(&listed[name].Resources, resource.GetName(), &sluicev1.ResourceStatus{Name: resource.GetName()})
		}
		if class := v.lessons.shunned(facts); class != "" && live && !slices.ContainsFunc(status.GetWarnings(), func(w *sluicev1.Warning) bool {
			return w.GetCode() == warnSiteFailing && w.GetSite() == name
		}) {
			warn(warnSiteFailing, name, "site %q has failed its latest jobs of class %q; pickers avoid it by themselves, but the plan still counts on it", name, class)
		} else if slowdown := facts.belief.GetSlowdown(); slowdown >= notableSlowdown {
			warn(warnSiteSlowed, name, "site %q is about %.2g times slower than usual", name, slowdown)
		}
	}
	slices.SortFunc(status.Sites, byName)
	for _, doubt := range v.lessons.doubts {
		warn(warnDoorDoubted, doubt.Origin, "door %q of origin %q is not believed: the other doors see site %q quite differently", doubt.Door, doubt.Origin, doubt.Site)
	}
}

// shunned names a class of which a site has failed so many jobs running that pickers will have set it aside.
// It then ends too few for a batch.
func (l lessons) shunned(facts *siteFacts) (class string) {
	const streak = 3
	for _, t := range facts.belief.GetServiceTimes() {
		if l.outcomes[placement{workKey{class: t.GetClass()}, facts.site.GetName()}].streak >= streak {
			return t.GetClass()
		}
	}
	return ""
}

// knows says that there is a belief about a site.
func (l lessons) knows(site string) bool { return find(l.beliefs.GetSites(), site) != nil }

// notableSlowdown is where an operator is told of one.
const notableSlowdown = 1.8
