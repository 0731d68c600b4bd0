package control

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// awaited says what must still be learned before an inherited table may be replaced, if anything.
// Agents return one by one after a restart, and a plan for the first of them would send it everything.
func (c *Core) awaited(now time.Time, r *round) string {
	if c.caughtUp {
		return ""
	}
	if c.succeeds && r.against.GetBasis().GetReportingSites() > 0 && r.view.basis.GetReportingSites() == 0 && !r.view.lessons.hasDoors() {
		// However long that lasts: this optimizer may be the one that is cut off.
		return "no agent has reported to this leader"
	}
	limit := c.options.RestartWait
	if limit == 0 && (c.selfSufficient || r.view.lessons.hasDoors() && r.against.GetBasis().GetReportingSites() == 0 && !r.against.GetBasis().GetNeedsModel()) {
		limit = c.options.SilentAfter
	}
	awaited := c.shortfall(r)
	if awaited == "" || limit > 0 && now.Sub(c.started) >= limit {
		// With nothing to route, a table that turns up in storage later is still inherited.
		c.caughtUp = len(r.view.model.GetClasses()) > 0
		return ""
	}
	if limit == 0 {
		return awaited + " (if that is for good, use 'sluice forget')"
	}
	return fmt.Sprintf("%s (waiting up to %v)", awaited, limit)
}

func (c *Core) shortfall(r *round) string {
	then, known := r.against.GetBasis(), r.view.basis
	if then.GetNeedsModel() && c.declared == nil {
		return "it was made with a model's routes, zones or objective, and now there is no model"
	}
	if c.selfSufficient && then.GetReportingSites() == 0 {
		// No report went into the table, so whatever differs now is the operator's edit.
		return ""
	}
	if absent := r.absentees(); len(absent) > 0 {
		return "waiting for " + abridge(absent)
	}
	if int(known.GetReportingSites())+len(r.forgotten) < int(then.GetReportingSites()) {
		return fmt.Sprintf("%d of its %d sites have reported", known.GetReportingSites(), then.GetReportingSites())
	}
	return ""
}

// absentees lists what the table in force names and the view lacks.
func (r *round) absentees() []string {
	runs := map[string]map[workKey]bool{}
	for site, all := range r.view.work {
		runs[site] = map[workKey]bool{}
		for _, work := range all {
			runs[site][workKey{work.GetClass(), work.GetTask()}] = true
		}
	}
	absent := map[string]bool{}
	check := func(site, what string, known bool) {
		if r.forgotten[site] {
			return
		}
		if r.view.site[site] == nil {
			absent[fmt.Sprintf("site %q", site)] = true
		} else if !known {
			absent[fmt.Sprintf("%s at %q", what, site)] = true
		}
	}
	for _, row := range r.against.GetRouting() {
		key := workKey{row.GetClass(), row.GetTask()}
		_, arrives := r.view.rates[key.class][row.GetOrigin()]
		check(row.GetOrigin(), fmt.Sprintf("arrivals of class %q", key.class), arrives)
		demands := "demands of " + key.String()
		for site := range row.GetWeights() {
			check(site, demands, runs[site][key] || r.view.excused[site] || r.view.refused[placement{key, site}])
		}
	}
	return slices.Sorted(maps.Keys(absent))
}

// abridge keeps a list short enough for one line.
func abridge(items []string) string {
	const shown = 5
	if len(items) <= shown {
		return strings.Join(items, ", ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(items[:shown], ", "), len(items)-shown)
}
