package control

import (
	"github.com/sluice-lb/sluice/internal/control/hints"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// hintOptions keep live pickers from undoing the round's pins, holds and probes.
func (r *round) hintOptions() hints.Options {
	pins, probed := newPinSet(r.overrides), map[placement]bool{}
	for _, p := range r.probed {
		probed[p] = true
	}
	return hints.Options{Duty: func(row *sluicev1.Row, site string) hints.Duty {
		key := keyOf(row)
		p := placement{key.workKey, site}
		switch {
		case pins.weights(key.flow, r.view.canRun(key.workKey)) != nil:
			return hints.Exactly
		case probed[p] && row.GetWeights()[site] > 0 && row.GetWeights()[site] < 1/float64(len(row.GetWeights())):
			return hints.Exactly
		case r.holds[p] != hold{}:
			return hints.AtMost
		}
		return hints.Free
	}}
}

// hintedRows are the rows to publish.
func (r *round) hintedRows() []*sluicev1.Row {
	return hints.Attach(r.view.model, r.plan, r.rows(), r.hintOptions())
}

// outdatedHints says why the table in force needs new hints, or returns "".
func (r *round) outdatedHints() string {
	return hints.Outdated(r.view.model, r.against.GetRouting(), r.hintOptions())
}
