package control

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/sluice-lb/sluice/internal/control/hints"
	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// hintOptions keep live pickers from undoing the round's pins, holds and probes.
func (r *round) hintOptions() hints.Options {
	pins, probed := newPinSet(r.overrides), map[placement]bool{}
	for _, p := range r.probed {
		probed[p] = true
	}
	return hints.Options{Schedulers: r.view.lessons.peers(), SharedSCV: r.view.sharedSCV, Duty: func(row *sluicev1.Row, site string) hints.Duty {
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

func (v *view) sharedSCV(class, site string) *float64 {
	belief := v.site[site].belief
	if belief.GetConcurrency() == nil || belief.GetInOrder() {
		return nil
	}
	for _, t := range belief.GetServiceTimes() {
		if t.GetClass() == class {
			return new(math.Round(10*t.GetScv()) / 10)
		}
	}
	return nil
}

// hintedRows are the rows to publish.
func (r *round) hintedRows() []*sluicev1.Row {
	return hints.Attach(r.view.model, r.plan, r.rows(), r.hintOptions())
}

// outdatedHints says why the table in force needs new hints, or returns "".
func (r *round) outdatedHints() string {
	return cmp.Or(r.relearnt(), hints.Outdated(r.view.model, r.against.GetRouting(), r.hintOptions()))
}

// Hints for sites that doors see are renewed when a time or a size has moved by learntDrift, or the count of doors by peersDrift.
const learntDrift, peersDrift = 1.15, 1.4

func differ(a, b, ratio float64) bool { return max(a, b) > ratio*min(a, b) }

// relearnt describes the greatest change in what has been learnt since the table in force was made, if it matters.
// Live pickers and stock balancers steer by the hints, whatever the weights.
func (r *round) relearnt() (reason string) {
	peers, greatest := r.view.lessons.peers(), math.Log(learntDrift)
	note := func(was, is float64, format string, args ...any) {
		if change := math.Abs(math.Log(is / was)); change > greatest {
			greatest, reason = change, fmt.Sprintf(format, args...)
		}
	}
	for _, row := range r.against.GetRouting() {
		if peers[row.GetOrigin()] == 0 || row.GetHints() == nil {
			continue
		}
		if was, is := row.GetHints().GetSchedulers(), peers[row.GetOrigin()]; differ(was, is, peersDrift) && reason == "" {
			reason = fmt.Sprintf("the work of origin %q now comes through %.2g equal doors", row.GetOrigin(), is)
		}
		key := keyOf(row).workKey
		for _, name := range slices.Sorted(maps.Keys(row.GetHints().GetSites())) {
			queue, demands := row.GetHints().GetSites()[name].GetQueue(), r.view.hosts[key][name]
			if queue == nil || demands == nil || r.view.site[name].belief.GetConcurrency() == nil {
				continue
			}
			resource := find(r.view.site[name].site.GetResources(), queue.GetResource())
			if resource == nil {
				return fmt.Sprintf("site %q is not as it was described", name)
			}
			was, is := queue.GetServiceTime(), demands.GetSeconds()[resource.GetName()]/fleet.Speed(resource)
			note(was, is, "%s at site %q is now planned at %.3g s, not %.3g", key, name, is, was)
			was, is = float64(queue.GetServers()), float64(fleet.Servers(resource))
			if known := findBelief(r.view.lessons.beliefs, name).GetConcurrency().GetJobs(); is > max(was, float64(known)) {
				note(was, is, "site %q is tried with up to %.0f jobs at once, to see whether it has room", name, is)
			} else {
				note(was, is, "site %q is now planned for a concurrency of %.0f, not %.0f", name, is, was)
			}
		}
	}
	return reason
}
