// Package hints turns a model and its plan into what a live picker needs beyond the shares: each
// site's marginal delay, the queue that matters there, spare sites, and limits.
package hints

import (
	"cmp"
	"math"
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// mostSpares is how many sites without a share a row offers.
	mostSpares = 8
	// A hint takes about 300 bytes in etcd. These bound those of a table and of a row.
	tableBudget, rowBudget = 30_000, 2_000
	// traceShare of a row's jobs is taken to go to every site, so that an idle site's load has a known source.
	traceShare = 1e-4
)

// Duty is how closely pickers must keep to a site's weight in a row, apart from the model's limits.
type Duty int

// The duties.
const (
	Free Duty = iota
	AtMost
	Exactly
)

// Options adjust Attach and Outdated.
type Options struct {
	// Duty is nil if all sites are Free.
	Duty func(row *sluicev1.Row, site string) Duty
	// Schedulers is how many equal ones each origin has, where that is known.
	Schedulers map[string]float64
	// SharedSCV, which may be nil, gives QueueHint's field of that name.
	SharedSCV func(class, site string) *float64
}

func (o Options) duty(row *sluicev1.Row, site string) Duty {
	if o.Duty == nil {
		return Free
	}
	return o.Duty(row, site)
}

// Attach returns rows with hints, sharing their weights with those given. The plan must be the
// prediction for those rows. A row has no hints if it leaves no choice, if the plan has no figures
// for it, or if busier rows have used up the table's budget.
func Attach(m *sluicev1.Model, plan *sluicev1.Plan, rows []*sluicev1.Row, options Options) []*sluicev1.Row {
	hinted := make([]*sluicev1.Row, len(rows))
	for i, r := range rows {
		hinted[i] = &sluicev1.Row{Class: r.GetClass(), Origin: r.GetOrigin(), Task: r.GetTask(), From: r.GetFrom(), Weights: r.GetWeights()}
	}
	// With no weight on open jobs, marginal delays say nothing about them.
	if open, _ := fleet.Weights(m.GetObjective()); open == 0 || len(plan.GetSites()) != len(m.GetSites()) {
		return hinted
	}
	f := newFleet(m, plan, options)
	decisions := f.decisions(hinted)
	slices.SortStableFunc(decisions, func(a, b *decision) int { return cmp.Compare(b.rate, a.rate) })
	budget := tableBudget
	for _, d := range decisions {
		if len(d.offers) <= min(budget, rowBudget) {
			f.addSpares(d)
			if d.offered = len(d.offers) > 1; d.offered {
				budget -= len(d.offers)
			}
		}
	}
	own := ownLoads(decisions)
	for _, d := range decisions {
		if d.offered {
			d.row.Hints = d.hints(own, options)
		}
	}
	return hinted
}

// ownLoads returns the load on each queue from each origin's rows and, under anyOrigin, the traces of all.
func ownLoads(decisions []*decision) map[source]float64 {
	loads := map[source]float64{}
	for _, d := range decisions {
		for _, o := range d.offers {
			if q := o.host.queue; q != nil {
				perShare := d.rate * o.host.queueService / q.replicas
				loads[source{d.origin, q}] += (o.share + traceShare) * perShare
				loads[source{anyOrigin, q}] += traceShare * perShare
			}
		}
	}
	return loads
}

const anyOrigin = -1

type source struct {
	origin int
	queue  *queue
}

func (d *decision) hints(own map[source]float64, options Options) *sluicev1.Hints {
	hints := &sluicev1.Hints{Rate: round(d.rate), Schedulers: round(options.Schedulers[d.row.GetOrigin()]), Sites: make(map[string]*sluicev1.SiteHint, len(d.offers))}
	// Only the differences between later tasks' costs bear on the choice.
	later := slices.MinFunc(d.offers, func(a, b offer) int { return cmp.Compare(a.later, b.later) }).later
	for _, o := range d.offers {
		h := o.host
		hint := &sluicev1.SiteHint{MarginalDelay: round(o.marginal() - later), ResponseTime: round(h.response), RouteTime: round(o.move.time), Exact: o.exact}
		if limit := o.share * o.headroom; limit < 1 {
			hint.MaxShare = new(round(limit))
		}
		if q := h.queue; q != nil {
			hint.Queue = &sluicev1.QueueHint{
				Resource: q.declared.GetName(), Servers: uint32(q.servers), Replicas: uint32(q.replicas),
				Load: round(q.load), Background: round(q.background),
				ServiceTime: round(h.queueService), ResponseTime: round(h.queueResponse), MarginalDelay: round(h.queueMarginal),
			}
			if options.SharedSCV != nil {
				hint.Queue.SharedScv = options.SharedSCV(d.row.GetClass(), h.name)
			}
			if total := q.load + own[source{anyOrigin, q}]; total > 0 {
				hint.Queue.OriginShare = round(min(1, own[source{d.origin, q}]/total))
			}
		}
		hints.Sites[h.name] = hint
	}
	return hints
}

// round keeps six digits, which keeps the table short.
func round(x float64) float64 {
	if !(x > 1e-200) {
		return 0
	}
	scale := math.Pow10(5 - int(math.Floor(math.Log10(min(x, 1e99)))))
	return math.Round(min(x, 1e99)*scale) / scale
}
