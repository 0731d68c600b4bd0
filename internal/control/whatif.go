package control

import (
	"context"
	"maps"
	"slices"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Shape returns the rows that the loop would settle on for an edited copy of its model, under today's pins
// and holds. It returns none if there are none of those, and the model's best plan stands. It changes nothing.
func (c *Core) Shape(ctx context.Context, edited *sluicev1.Model) ([]*sluicev1.Row, error) {
	last, given := c.standing()
	r := &round{orders: given, holds: map[placement]hold{}}
	for p, h := range last.holds {
		// A ramp is soon over. With every agent silent the loop does nothing, which answers no question.
		if h.ramp, h.silent = 0, h.silent && !last.view.allSilent(); h != (hold{}) {
			r.holds[p] = h
		}
	}
	pins := newPinSet(r.overrides)
	if len(r.holds)+len(pins) == 0 {
		return nil, nil
	}
	inputs := viewInputs{declared: edited}
	for _, site := range slices.SortedFunc(slices.Values(edited.GetSites()), byName) {
		inputs.reported = append(inputs.reported, &siteFacts{site: site, declared: site})
	}
	if r.view = newView(inputs); len(r.view.model.GetClasses()) == 0 {
		return nil, nil
	}
	maps.DeleteFunc(r.holds, func(p placement, _ hold) bool { return !r.view.canRun(p.workKey)(p.site) })
	p := pace{ctx: ctx, patience: 1}
	var err error
	if r.best, err = solve(p, pins.fix(r.view), solution{plan: last.best.plan}); err != nil {
		return nil, err
	}
	if err := r.shape(ctx, p, &round{}, 0); err != nil {
		return nil, err
	}
	return r.shaped, ctx.Err()
}

// standing returns the latest round, and the table and overrides as they are now.
func (c *Core) standing() (*round, orders) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.last, orders{against: c.published, overrides: c.overridesLocked()}
}
