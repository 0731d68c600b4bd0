package control

import (
	"fmt"
	"maps"
	"slices"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// pinSet holds pinned weights. An empty origin stands for all.
type pinSet map[flow]weights

func flowOf(pin *sluicev1.Pin) flow {
	return flow{workKey{pin.GetClass(), pin.GetTask()}, pin.GetOrigin()}
}

func newPinSet(overrides *sluicev1.Overrides) pinSet {
	pins := pinSet{}
	for _, pin := range overrides.GetPins() {
		pins[flowOf(pin)] = pin.GetWeights()
	}
	return pins
}

func (p pinSet) find(f flow) weights {
	if own := p[f]; own != nil {
		return own
	}
	return p[flow{workKey: f.workKey}]
}

// weights returns a flow's pin over the sites that can be used, or nil if there are none.
func (p pinSet) weights(f flow, usable func(site string) bool) weights {
	if pinned := p.find(f); pinned != nil {
		return normalized(pinned, usable)
	}
	return nil
}

// fix returns the model with pinned work made into classes that can run at one site only, so that
// the solver routes the rest around it. A class with tasks stays free: its later tasks depend on the pinned one.
func (p pinSet) fix(v *view) *sluicev1.Model {
	if len(p) == 0 {
		return v.model
	}
	pinned := func(class, origin string) weights {
		key := workKey{class: class}
		return p.weights(flow{key, origin}, v.canRun(key))
	}
	m := withArrivals(v.model, func(class, origin string) float64 {
		if pinned(class, origin) != nil {
			return 0
		}
		return 1
	})
	for _, class := range v.model.GetClasses() {
		rates := weights{}
		for _, origin := range slices.Sorted(maps.Keys(class.GetArrivals())) {
			addScaled(rates, pinned(class.GetName(), origin), class.GetArrivals()[origin])
		}
		for _, site := range slices.Sorted(maps.Keys(rates)) {
			name := fmt.Sprintf("(pinned %d)", len(m.GetClasses()))
			for find(m.GetClasses(), name) != nil {
				name += "'"
			}
			m.Classes = append(m.Classes, &sluicev1.Class{
				Name: name, Arrivals: weights{site: min(rates[site], maxAmount)}, Demands: map[string]*sluicev1.Demands{site: class.GetDemands()[site]},
			})
		}
	}
	return m
}

// warnOfPins notes the pins that cannot be kept in full.
func (r *round) warnOfPins() {
	for _, pin := range r.overrides.GetPins() {
		key := flowOf(pin).workKey
		if unusable := slices.DeleteFunc(slices.Sorted(maps.Keys(pin.GetWeights())), r.view.canRun(key)); len(unusable) > 0 {
			r.warn(warnPinUnmet, "", key.class, "the pin of %s leaves out site %q, which cannot take that work now", key, unusable[0])
		}
	}
}

// amend applies drains and pins to rows without a model, for when there is none to trust.
// It changes a task's row only by leaving sites out, as a new site would need rows for the tasks after it.
func amend(rows []*sluicev1.Row, overrides *sluicev1.Overrides, excluded func(site string) bool) (amended []*sluicev1.Row, changed bool) {
	pins, used := newPinSet(overrides), map[workKey]weights{}
	usable := func(site string) bool { return !excluded(site) && !slices.Contains(overrides.GetDrained(), site) }
	for _, row := range rows {
		key := keyOf(row).workKey
		if used[key] == nil {
			used[key] = weights{}
		}
		addScaled(used[key], row.GetWeights(), 1)
	}
	for _, row := range rows {
		key, choices := keyOf(row), []weights{row.GetWeights()}
		if key.task == "" {
			choices = []weights{pins.find(key.flow), row.GetWeights(), used[key.workKey]}
		}
		for _, choice := range choices {
			if shares := normalized(choice, usable); shares != nil {
				if distance(shares, row.GetWeights()) > negligible {
					row, changed = &sluicev1.Row{Class: key.class, Origin: key.origin, Task: key.task, From: key.from, Weights: shares}, true
				}
				break
			}
		}
		// With no plan there can be no new hints, and the old ones would offer the site as a spare.
		for site := range row.GetHints().GetSites() {
			if !usable(site) {
				row, changed = shallow(row), true
				row.Hints = nil
				break
			}
		}
		amended = append(amended, row)
	}
	return amended, changed
}
