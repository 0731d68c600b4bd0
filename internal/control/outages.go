package control

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// stopgapReason begins the reason of a stopgap, which is how any later round, or leader, knows to replace it.
const stopgapReason = "a stopgap until the next plan: "

// Outages yields a token once a site has gone down or been drained, and no step has seen that.
func (c *Core) Outages() <-chan struct{} { return c.outages }

// Alarms yields a token at the same events as Outages, and keeps it whatever steps begin.
func (c *Core) Alarms() <-chan struct{} { return c.alarms }

func (c *Core) noteOutage() {
	for _, tokens := range []chan struct{}{c.outages, c.alarms} {
		select {
		case tokens <- struct{}{}:
		default:
		}
	}
}

func (c *Core) clearOutages() {
	select {
	case <-c.outages:
	default:
	}
}

// HasUnseenOutage stays true until the next step begins, unless the service's loop takes the token.
func (c *Core) HasUnseenOutage() bool { return len(c.outages) > 0 }

// isOut says that a site is down, or has gone for good.
func (c *Core) isOut(site string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if state := c.fleet[site]; state != nil {
		return state.down()
	}
	return c.forgotten[site]
}

// Amend applies today's drains, pins and outages to the rows of an earlier table.
func (c *Core) Amend(rows []*sluicev1.Row, overrides *sluicev1.Overrides) (amended []*sluicev1.Row, changed bool) {
	return amend(rows, overrides, c.isOut)
}

// outNow returns the latest round's view, and why each site is out. It names none while nothing may be published.
func (c *Core) outNow() (last *view, out map[string]string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.withholdsLocked() {
		return nil, nil
	}
	last, out = c.last.view, map[string]string{}
	for name, state := range c.fleet {
		// A round may have its reasons to use a site that it knows to be down.
		seen := last.site[name]
		if spared := seen != nil && seen.health != nil && !seen.health.GetUp() && !last.useless[name]; state.down() && !spared {
			out[name] = "down"
		}
	}
	for _, name := range c.overrides.GetDrained() {
		out[name] = "drained"
	}
	return last, out
}

// Stopgap returns a table less the sites that are down or drained, or nil if it uses none of them.
// It solves nothing and waits for no step, and the next step improves on it.
func (c *Core) Stopgap(now time.Time, table *sluicev1.Table) (amended *sluicev1.Table) {
	_ = c.guard("amending the table", func() error {
		last, out := c.outNow()
		if len(out) == 0 {
			return nil
		}
		causes := map[string]bool{}
		rows, changed := last.amend(table.GetRouting(), nil, func(site string) bool { return out[site] != "" })
		if !changed {
			return nil
		}
		for p := range placements(table.GetRouting()) {
			if out[p.site] != "" {
				causes[fmt.Sprintf("site %q is %s", p.site, out[p.site])] = true
			}
		}
		amended = &sluicev1.Table{
			Routing: rows, Basis: table.GetBasis(), Shed: table.GetShed(), PublishedAt: timestamppb.New(now),
			Reason: stopgapReason + cmp.Or(abridge(slices.Sorted(maps.Keys(causes))), "a spare site is down or drained"),
		}
		return nil
	})
	return amended
}

// Withholds says that operators let nothing be published. They may have said so while a step ran.
func (c *Core) Withholds() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.withholdsLocked()
}

func (c *Core) withholdsLocked() bool {
	return c.options.AdviseOnly || c.overrides.GetAdviseOnly() || c.overrides.GetFrozen()
}

// amend goes further than the function of that name: a row that has none but excluded sites is
// spread over the view's others, by their capacity. Its class's later tasks get the rows that this calls for.
func (v *view) amend(rows []*sluicev1.Row, overrides *sluicev1.Overrides, excluded func(site string) bool) (amended []*sluicev1.Row, changed bool) {
	amended, changed = amend(rows, overrides, excluded)
	usable := func(site string) bool { return !excluded(site) && !slices.Contains(overrides.GetDrained(), site) }
	spreads, stranded := map[workKey]weights{}, map[string]bool{}
	spread := func(key workKey) weights {
		if _, known := spreads[key]; !known {
			capacities := weights{}
			for site, demands := range v.hosts[key] {
				capacities[site] = min(capacity(v.site[site].site, demands.GetSeconds()), maxAmount)
			}
			spreads[key] = normalized(capacities, usable)
		}
		return spreads[key]
	}
	for _, row := range amended {
		if normalized(row.GetWeights(), usable) == nil && spread(keyOf(row).workKey) != nil {
			stranded[row.GetClass()] = true
		}
	}
	if len(stranded) == 0 {
		return amended, changed
	}
	index := indexRows(amended)
	classes := slices.DeleteFunc(slices.Clone(v.model.GetClasses()), func(class *sluicev1.Class) bool { return !stranded[class.GetName()] })
	rerouted, _ := walk(withClasses(v.model, classes), func(key rowKey) weights {
		if kept := normalized(index.nearest(key), usable); kept != nil {
			return kept
		}
		if others := spread(key.workKey); others != nil {
			return others
		}
		return index.nearest(key)
	})
	replaced := flows(rerouted)
	amended = append(slices.DeleteFunc(amended, func(row *sluicev1.Row) bool { return replaced[keyOf(row).flow] }), rerouted...)
	slices.SortStableFunc(amended, func(a, b *sluicev1.Row) int { return cmp.Compare(a.GetClass(), b.GetClass()) })
	return amended, changed || len(rerouted) > 0
}
