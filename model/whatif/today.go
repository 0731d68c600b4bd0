package whatif

import (
	"context"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Flow is the tasks a second of one class and origin that a site runs.
type Flow struct {
	Class, Origin, Site string
	Rate                float64
}

// Today returns the plan that [Compare] gives as its baseline, and where that sends the work.
func Today(ctx context.Context, live Fleet) (*sluicev1.Plan, []Flow, error) {
	s, err := newStudy(ctx, live, nil, Options{})
	if err != nil {
		return nil, nil, err
	}
	var flows []Flow
	w := weightsOf(s.baseline.GetRouting())
	for _, class := range live.Model.GetClasses() {
		rates := originRates(class, live.Model, s.baseline)
		for _, origin := range sortedKeys(rates) {
			at, visits := map[string]float64{origin: 1}, map[string]float64{}
			for _, task := range fleet.Tasks(class) {
				at = w.next(rowKey{class: class.GetName(), origin: origin, task: task.GetName()}, at)
				for site, chance := range at {
					visits[site] += chance
				}
			}
			for _, site := range sortedKeys(visits) {
				flows = append(flows, Flow{class.GetName(), origin, site, rates[origin] * visits[site]})
			}
		}
	}
	return s.baseline, flows, nil
}
