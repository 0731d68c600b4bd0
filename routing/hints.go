package routing

import (
	"maps"
	"math"
	"slices"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// fitSlack, in service times, keeps the fit of a curve to the plan well defined where neither has any waiting.
const fitSlack = 0.2

// takeHints prepares the row for live picks and reports whether the hints allow them.
// Queues of one shape share a curve.
func (r *row) takeHints(hints *sluicev1.Hints, curves map[queueShape]*curve, reaches func(site string) bool) bool {
	if !r.accepts(hints) {
		return false
	}
	spares := maps.Clone(hints.GetSites())
	for i := range r.targets {
		delete(spares, r.targets[i].name)
	}
	for _, name := range slices.Sorted(maps.Keys(spares)) {
		if hint := spares[name]; reaches(name) && (hint.MaxShare == nil || hint.GetMaxShare() > 0) {
			r.targets = append(r.targets, target{name: name})
		}
	}
	r.hinted, r.ledger = true, newLedger()
	for i := range r.targets {
		t, hint := &r.targets[i], hints.GetSites()[r.targets[i].name]
		t.laneKey = laneKey{site: t.name, resource: hint.GetQueue().GetResource()}
		t.estimate = newEstimate(hint, curves)
		if hint.MaxShare != nil && hint.GetMaxShare() < 1 {
			t.spacing = 1 / max(hint.GetMaxShare(), t.share)
		}
		if t.exact = hint.GetExact() && t.share > 0; t.exact {
			t.spacing = 1 / t.share
		}
		r.marginalDelay += t.share * hint.GetMarginalDelay()
	}
	r.countSlots(hints)
	return true
}

func (r *row) accepts(hints *sluicev1.Hints) bool {
	for i := range r.targets {
		if hints.GetSites()[r.targets[i].name] == nil {
			return false
		}
	}
	for _, h := range hints.GetSites() {
		q := h.GetQueue()
		if h == nil || q != nil && (q.GetServers() == 0 || q.GetServiceTime() == 0 || q.GetOriginShare() > 1) ||
			!sane(h.GetMarginalDelay(), h.GetResponseTime(), h.GetRouteTime(), h.GetMaxShare(),
				q.GetLoad(), q.GetOriginShare(), q.GetBackground(), q.GetServiceTime(), q.GetMarginalDelay(), q.GetResponseTime()) {
			return false
		}
	}
	return sane(hints.GetRate())
}

// sane refuses what is negative, not a number, or large enough to overflow a cost.
func sane(values ...float64) bool {
	return !slices.ContainsFunc(values, func(x float64) bool { return !(x >= 0 && x < 1e100) })
}

func newEstimate(hint *sluicev1.SiteHint, curves map[queueShape]*curve) estimate {
	e := estimate{
		responseTime: hint.GetResponseTime(), routeTime: hint.GetRouteTime(), pricedJobs: -1,
		pace: 1 / max(hint.GetResponseTime(), math.SmallestNonzeroFloat32),
	}
	q := hint.GetQueue()
	if q == nil {
		e.service, e.fixed = e.responseTime, hint.GetMarginalDelay()-e.responseTime
		return e
	}
	shape := queueShape{
		servers: float64(q.GetServers()), load: q.GetLoad(), background: q.GetBackground(), visible: q.GetOriginShare(),
		here: 1 / float64(max(1, q.GetReplicas())),
	}
	if here := q.GetResponseTime(); here > 0 && here < e.responseTime {
		// Rounded, so that classes can share a curve.
		shape.here *= math.Exp2(math.Round(2*math.Log2(here/e.responseTime)) / 2)
	}
	if curves[shape] == nil {
		curves[shape] = newCurve(shape)
	}
	// Stretch the curve's waiting so that its mean is the plan's marginal delay, which also
	// knows about background jobs' weight and whatever else the chain leaves out.
	service, marginal := q.GetServiceTime(), max(q.GetMarginalDelay(), q.GetServiceTime())
	e.curve = curves[shape]
	e.slope = (marginal - (1-fitSlack)*service) / (e.curve.planned - (1 - fitSlack))
	e.service = (1-fitSlack)*service + fitSlack*e.slope
	e.fixed = hint.GetMarginalDelay() - marginal
	return e
}
