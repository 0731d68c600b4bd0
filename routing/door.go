package routing

import (
	"context"
	"errors"
	"slices"

	"github.com/sluice-lb/sluice/internal/measure/door"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// doorState is what a picker keeps once it has been told its sites.
type doorState struct {
	names []string // sorted
	// fewest holds every site, for the jobs that the table does not route.
	fewest *row
	// unplanned are the sites that have been added since the table came.
	unplanned []string
	tally     *door.Tally
}

// SetSites makes the picker a door: a balancer that knows where it can send work, and tallies what
// comes of it, so that an optimizer can learn the fleet from [ReportDoor] with nothing declared.
// A door sends jobs only to these sites. It picks the one with the fewest jobs in flight for work that
// the table does not route, or before there is a table. Call it again whenever the sites change.
func (p *Picker) SetSites(sites []string) {
	names := slices.Compact(slices.Sorted(slices.Values(sites)))
	p.updating.Lock()
	defer p.updating.Unlock()
	now := p.clock()
	p.mu.Lock()
	if p.door == nil {
		p.door = &doorState{tally: door.NewTally(now)}
	}
	d, table := p.door, p.table
	var listed []door.Site
	for _, name := range names {
		if _, known := slices.BinarySearch(d.names, name); !known && d.fewest != nil && table != nil {
			d.unplanned = append(d.unplanned, name)
		}
		listed = append(listed, door.Site{Name: name})
	}
	d.names = names
	d.tally.SetSites(listed)
	p.mu.Unlock()
	// The table was usable with the old sites, and leaving some out cannot spoil it.
	_ = p.install(table)
}

// Summary returns what a door has seen since the last call, or nil if the picker is not a door.
// [ReportDoor] calls it; a program that drives an optimizer.Controller does so itself, and names the door.
func (p *Picker) Summary() *sluicev1.ReportDoorRequest {
	now := p.clock()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.door == nil {
		return nil
	}
	report := p.door.tally.Report(now)
	report.Origin = p.origin
	return report
}

// Retry ends a job that could not be sent, as Done does, and picks again for it: another site, if there
// is one. The job is not counted as a new arrival. Call it only when no work can have been done.
func (c Choice) Retry(job Job, err error) (Choice, error) {
	if c.picker == nil {
		return Choice{}, ErrNoRoute
	}
	c.Done(err)
	return c.picker.pick(job, c.target.site)
}

// Linger tells the picker that the job has been answered but its connection stays open, as a
// websocket's does. The time from now on is not taken for the site's latency. The job is in flight
// until Done is called on the choice that is returned, in place of this one.
func (c Choice) Linger() Choice {
	if p := c.picker; p != nil && !c.lingers {
		now := p.clock()
		p.mu.Lock()
		defer p.releaseAndUnlock(now)
		c.judgeLocked(now, nil)
		c.lingers = true
		c.target.site.lingering++
	}
	return c
}

func outcomeOf(err error) door.Outcome {
	switch {
	case err == nil:
		return door.Succeeded
	case errors.Is(err, context.Canceled):
		return door.Abandoned
	}
	return door.Failed
}

// reaches is true of every site for a picker that is not a door.
func (d *doorState) reaches(site string) bool {
	if d == nil {
		return true
	}
	_, found := slices.BinarySearch(d.names, site)
	return found
}

// newFewestRow returns nil if the door has no sites.
func (d *doorState) newFewestRow() *row {
	weights := map[string]float64{}
	for _, name := range d.names {
		weights[name] = 1
	}
	r, _ := newRow(rowKey{}, weights)
	return r
}

// leastBusy is least-connections. Sites that tie take turns, and one that is failing comes last.
func (r *row) leastBusy(now float64, offered func(*target) bool) (best *target) {
	first := int(r.nextPhase() * float64(len(r.targets)))
	for i := range r.targets {
		t := &r.targets[(first+i)%len(r.targets)]
		if !offered(t) {
			continue
		}
		if best == nil {
			best = t
		} else if avoided := t.site.avoided(now); avoided != best.site.avoided(now) {
			if !avoided {
				best = t
			}
		} else if t.site.inFlight < best.site.inFlight {
			best = t
		}
	}
	return best
}

// choose routes a job that has no row, or whose row is older than one of the sites. A new site is then
// used beside the row's until a table has judged it, since none may come.
func (d *doorState) choose(now float64, r *row, key string) *target {
	if key != "" {
		return d.fewest.byKey(key, now)
	}
	return d.fewest.leastBusy(now, func(t *target) bool { return r == nil || r.offers(t.name) || slices.Contains(d.unplanned, t.name) })
}

func (r *row) offers(site string) bool {
	for i := range r.targets {
		if r.targets[i].name == site {
			return true
		}
	}
	return false
}
