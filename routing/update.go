package routing

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// rowKey has an empty from for the origin.
type rowKey struct{ class, task, from string }

func (p *Picker) keyOf(class, task, from string) rowKey {
	if from == p.origin {
		from = ""
	}
	return rowKey{class, task, from}
}

// Update switches to a table, all rows at once, ignoring other origins' rows. The table must not
// be changed afterwards. A table with an unusable row is refused, and the one before stays in use.
// Unusable hints are ignored. What the picker has learnt about sites carries over.
func (p *Picker) Update(table *sluicev1.Table) error {
	if table == nil {
		return ErrNoTable
	}
	p.updating.Lock()
	defer p.updating.Unlock()
	return p.install(table)
}

// install builds the rows of a table, which may be nil. The caller holds p.updating.
func (p *Picker) install(table *sluicev1.Table) error {
	rows, curves := map[rowKey]*row{}, map[queueShape]*curve{}
	var order []rowKey
	var sizes variety
	planned, schedulers := 0.0, 0.0
	for _, r := range table.GetRouting() {
		if r.GetOrigin() != p.origin {
			continue
		}
		key := p.keyOf(r.GetClass(), r.GetTask(), r.GetFrom())
		built, err := newRow(key, r.GetWeights())
		if rows[key] != nil {
			err = errors.New("the row is repeated")
		}
		if err != nil {
			return fmt.Errorf("routing: generation %d, class %q from %q: %w", table.GetGeneration(), key.class, r.GetFrom(), err)
		}
		if p.door != nil {
			weights := maps.Clone(r.GetWeights())
			maps.DeleteFunc(weights, func(site string, _ float64) bool { return !p.door.reaches(site) })
			if built, err = newRow(key, weights); err != nil {
				continue // The row has none of this door's sites.
			}
		}
		if p.mode == Live && built.takeHints(r.GetHints(), curves, p.door.reaches) {
			sizes.add(r)
			planned, schedulers = planned+r.GetHints().GetRate(), max(schedulers, r.GetHints().GetSchedulers())
		}
		rows[key], order = built, append(order, key)
	}

	now := p.clock()
	p.mu.Lock()
	defer p.releaseAndUnlock(now)
	for _, key := range order {
		rows[key].inherit(p.rows[key], p.random)
	}
	var attached []*row
	for _, key := range order {
		attached = append(attached, rows[key])
	}
	setReluctance(attached)
	if d := p.door; d != nil {
		fewest := d.newFewestRow()
		if fewest != nil {
			fewest.inherit(d.fewest, p.random)
			attached = append(attached, fewest)
		}
		d.fewest = fewest
		p.peers.tell(schedulers)
		p.holds = schedulers > 0 && schedulers < 1/soleShare && sizes.suitsAQueue()
		d.unplanned = slices.DeleteFunc(d.unplanned, func(site string) bool { return table != p.table || !d.reaches(site) })
	}
	p.attachLocked(attached)
	p.table, p.rows, p.peers.plannedRate = table, rows, planned
	return nil
}

// attachLocked links rows to the state that outlives them, and forgets what is idle and unnamed.
func (p *Picker) attachLocked(rows []*row) {
	sites, lanes := map[string]*site{}, map[laneKey]*lane{}
	for _, r := range rows {
		for i := range r.targets {
			t := &r.targets[i]
			t.site, t.lane = carry(sites, p.sites, t.name), carry(lanes, p.lanes, t.laneKey)
		}
	}
	maps.DeleteFunc(p.sites, func(_ string, s *site) bool { return s.inFlight == 0 })
	maps.DeleteFunc(p.lanes, func(_ laneKey, l *lane) bool { return l.inFlight == 0 })
	maps.Copy(sites, p.sites)
	maps.Copy(lanes, p.lanes)
	p.sites, p.lanes = sites, lanes
}

// carry returns into[key], taking it from old or making it if need be.
func carry[K comparable, V any](into, old map[K]*V, key K) *V {
	if into[key] == nil {
		if into[key] = old[key]; into[key] == nil {
			into[key] = new(V)
		}
	}
	return into[key]
}
