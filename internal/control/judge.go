package control

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// classGainFactor times MinGain is the gain for a single class that is worth a table. A class with
// a thousandth of the traffic can be twice as slow as need be without moving the fleet's mean 1%.
const classGainFactor = 10

// A gain must exceed MinGain by noiseFactor times what noise alone would show, but never by more
// than maxNoiseGains times MinGain.
const noiseFactor, maxNoiseGains = 10, 3

// largeMove is the change in a share above which a gain must outlast the report that showed it.
const largeMove = 0.04

// judge says whether the shaped rows should replace the table in force, and why. It compares what
// the two would achieve, not their weights: near an optimum, very different weights do equally well.
func (r *round) judge(ctx context.Context, now time.Time, last *round, options Options) (publish bool, reason string, err error) {
	if r.against == nil {
		return true, "first table", nil
	}
	if change := flowChange(r.against.GetRouting(), r.rows()); change != "" {
		return true, change, nil
	}
	if cause, isStopgap := strings.CutPrefix(r.against.GetReason(), stopgapReason); isStopgap {
		// Even with the best weights, it lacks the hints for live picks.
		return true, "a plan replaces the stopgap: " + cause, nil
	}
	if misplaced := r.misplaced(); misplaced != "" {
		return true, cmp.Or(r.siteOut(), "the old table no longer fits the fleet: "+misplaced), nil
	}
	if err := r.evaluateStanding(ctx, last); breaksRound(ctx, err) {
		return false, "", err
	} else if err != nil {
		return true, cmp.Or(r.siteOut(), "the old table no longer fits the fleet: "+firstLine(err)), nil
	}
	publish, reason = r.weigh(now, last, options)
	return publish, reason, nil
}

// weigh judges between two tables that both have a prediction.
func (r *round) weigh(now time.Time, last *round, options Options) (publish bool, reason string) {
	old, best := r.standing, r.plan
	if old.MaxLoadFactor != nil && (best.MaxLoadFactor == nil || best.GetMaxLoadFactor() > old.GetMaxLoadFactor()*(1+options.MinGain)) {
		return true, "the old table overloads " + cmp.Or(describeBottlenecks(old.GetBottlenecks()), "the fleet")
	}
	if duty := cmp.Or(r.unmetPin(), r.unmetHold(last), shedChange(r.against.GetShed(), r.carried.shed(r.view.model))); duty != "" {
		return true, duty
	}
	if old.MaxLoadFactor != nil || best.MaxLoadFactor != nil {
		return false, "overloaded, and no table would carry more"
	}
	if limits := mended(r.view.model, old, best, options.MinGain); len(limits) > 0 {
		return true, "the old table goes over the limit of " + describeBottlenecks(limits)
	}
	if publish, reason = r.compare(options.MinGain); publish && r.unconfirmed(now, last) {
		return false, "waiting for the next reports to confirm that " + reason
	}
	if probe := r.missingProbe(); !publish && probe != "" {
		return true, probe
	}
	return publish, reason
}

func (r *round) evaluateStanding(ctx context.Context, last *round) (err error) {
	if last.standing != nil && r.against == last.against && len(r.carried)+len(last.carried) == 0 && proto.Equal(r.view.model, last.view.model) {
		r.standing = last.standing
		return nil
	}
	solved, _ := r.splitRows()
	r.standing, err = model.EvaluateContext(ctx, r.carried.of(r.view.model, judgedLoad), solved)
	return err
}

// misplaced describes work that the table in force sends where it cannot run. A prediction
// would miss that in a row that carries no jobs just now.
func (r *round) misplaced() string {
	solved, _ := r.splitRows()
	for _, row := range solved {
		key, first := keyOf(row).workKey, ""
		for site := range row.GetWeights() {
			if r.view.hosts[key][site] == nil && (first == "" || site < first) {
				first = site
			}
		}
		if first != "" {
			return fmt.Sprintf("site %q cannot run %s", first, key)
		}
	}
	return ""
}

// siteOut names a site that the table in force uses, and why it should not.
func (r *round) siteOut() string {
	for _, warning := range r.view.warnings {
		uses := func(row *sluicev1.Row) bool { return row.GetWeights()[warning.GetSite()] > 0 }
		if r.view.excused[warning.GetSite()] && slices.ContainsFunc(r.against.GetRouting(), uses) {
			return warning.GetMessage()
		}
	}
	return ""
}

func (r *round) unmetPin() string {
	pins := newPinSet(r.overrides)
	for _, row := range r.against.GetRouting() {
		key := keyOf(row)
		if pinned := pins.weights(key.flow, r.view.canRun(key.workKey)); pinned != nil && distance(pinned, row.GetWeights()) > negligible {
			return fmt.Sprintf("an operator pinned %s", key.workKey)
		}
	}
	return ""
}

// unmetHold describes a hold that has begun, eased or ended, and calls for other shares whatever the gain.
func (r *round) unmetHold(last *round) string {
	holds := map[placement]hold{}
	maps.Copy(holds, last.holds)
	maps.Copy(holds, r.holds)
	if len(holds) == 0 {
		return ""
	}
	was, is := ratesUnder(r.view.model, r.against.GetRouting()), ratesUnder(r.view.model, r.shaped)
	for _, p := range heldPlacements(holds) {
		now, before := r.holds[p], last.holds[p]
		gained := (is[p] - was[p]) / totalRate(find(r.view.model.GetClasses(), p.class))
		switch {
		case now.failing && (gained < -largeMove || gained < -negligible && !before.failing):
			return fmt.Sprintf("site %q is failing %s", p.site, p.workKey)
		case now.suspect && gained < -largeMove:
			return fmt.Sprintf("the capacity that site %q claims is not believed", p.site)
		case now.ramp != before.ramp && gained > negligible:
			return fmt.Sprintf("site %q ramps up to %.0f%% of its share", p.site, 100*cmp.Or(now.ramp, 1))
		}
	}
	return ""
}

func (r *round) missingProbe() string {
	if len(r.probed) == 0 {
		return ""
	}
	used := placements(r.against.GetRouting())
	for _, p := range r.probed {
		if !used[p] {
			return fmt.Sprintf("site %q needs a probe of %s", p.site, p.workKey)
		}
	}
	return ""
}

// unconfirmed says that a large move may rest on one odd report of a figure that is not pooled,
// such as a background population. The wait is fixed when the move is first called for.
func (r *round) unconfirmed(now time.Time, last *round) bool {
	old := indexRows(r.against.GetRouting())
	if !slices.ContainsFunc(r.shaped, func(row *sluicev1.Row) bool { return distance(row.GetWeights(), old.nearest(keyOf(row))) > largeMove }) {
		return false
	}
	if r.confirmAt = last.confirmAt; r.confirmAt.IsZero() || r.against != last.against {
		r.confirmAt = now
		for _, facts := range r.view.sites {
			if facts.recheckAt.After(r.confirmAt) {
				r.confirmAt = facts.recheckAt
			}
		}
	}
	return now.Before(r.confirmAt)
}

func (r *round) compare(minGain float64) (publish bool, reason string) {
	old, best := r.standing, r.plan
	gain := relativeGain(old.GetObjective(), best.GetObjective())
	// On overload the figures are for a load that is made up, and only a class's large gain counts.
	needed := minGain + min(noiseFactor*r.noiseGain(), maxNoiseGains*minGain)
	if gain >= needed && len(r.carried) == 0 {
		return true, fmt.Sprintf("the objective falls %.1f%%, from %.4g s to %.4g s", 100*gain, old.GetObjective(), best.GetObjective())
	}
	for i, class := range best.GetClasses() {
		was, is := old.GetClasses()[i].GetResponseTime(), class.GetResponseTime()
		if gain > 0 && relativeGain(was, is) >= classGainFactor*minGain {
			return true, fmt.Sprintf("the response time of class %q falls from %.4g s to %.4g s", class.GetName(), was, is)
		}
	}
	if len(r.carried) > 0 {
		return false, "overloaded, and the table spreads the load as well as any"
	}
	return false, fmt.Sprintf("the best plan gains %.2f%%, and a new table needs %.3g%%", 100*max(0, gain), 100*needed)
}

// noiseGain is roughly the gain that errors in the demands would show by themselves. An error e
// in an M/M/1 queue's load costs (e*u/(1-u))^2 of its delay at utilization u, and u/(1-u) is the
// marginal delay over the response time, less 1, which any queue has.
func (r *round) noiseGain() float64 {
	open, _ := fleet.Weights(r.view.model.GetObjective())
	var cost, jobs float64
	for _, site := range r.plan.GetSites() {
		for _, result := range site.GetWork() {
			present := result.GetRate() * result.GetResponseTime()
			if present > 0 && open > 0 {
				work := r.view.site[site.GetName()].work[workKey{result.GetClass(), result.GetTask()}]
				steepness := result.GetMarginalDelay()/(open*result.GetResponseTime()) - 1
				cost, jobs = cost+present*work.relativeVariance()*steepness*steepness, jobs+present
			}
		}
	}
	if jobs == 0 {
		return 0
	}
	return cost / jobs
}

func relativeGain(was, is float64) float64 {
	if was <= 0 {
		return 0
	}
	return 1 - is/was
}

// rows returns the shaped rows, and the old rows of classes that cannot be solved just now:
// to a scheduler, stale weights are worth more than none.
func (r *round) rows() []*sluicev1.Row {
	_, kept := r.splitRows()
	return slices.Concat(r.shaped, kept)
}

// splitRows returns the rows in force of the view's complete classes, and of its incomplete ones.
func (r *round) splitRows() (complete, incomplete []*sluicev1.Row) {
	classes := map[string]*sluicev1.ClassStatus{}
	for _, class := range r.view.classes {
		classes[class.GetName()] = class
	}
	for _, row := range r.against.GetRouting() {
		if class := classes[row.GetClass()]; class.GetComplete() {
			complete = append(complete, row)
		} else if class != nil {
			incomplete = append(incomplete, row)
		}
	}
	return complete, incomplete
}

// flowChange describes the flows that only one of two tables routes.
func flowChange(old, next []*sluicev1.Row) string {
	was, is := flows(old), flows(next)
	var changes []string
	if added := difference(is, was); added != "" {
		changes = append(changes, "now routing "+added)
	}
	if removed := difference(was, is); removed != "" {
		changes = append(changes, "no longer routing "+removed)
	}
	return strings.Join(changes, "; ")
}

func flows(rows []*sluicev1.Row) map[flow]bool {
	all := map[flow]bool{}
	for _, row := range rows {
		all[keyOf(row).flow] = true
	}
	return all
}

func difference(these, without map[flow]bool) string {
	var names []string
	for f := range these {
		if !without[f] {
			names = append(names, fmt.Sprintf("%s from %q", f.workKey, f.origin))
		}
	}
	slices.Sort(names)
	return abridge(names)
}
