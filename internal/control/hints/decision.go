package hints

import (
	"cmp"
	"maps"
	"math"
	"slices"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// decision is a row, resolved.
type decision struct {
	row *sluicev1.Row
	place
	stream *stream
	rate   float64
	offers []offer
	// marginal is the mean cost of this task and the later ones.
	marginal float64
	offered  bool
}

type place struct {
	task *task
	// origin and from are indices of sites.
	origin, from int
}

// stream is the rows of one class and origin.
type stream struct {
	rows map[place]*decision
	// firm is set for several tasks under a limit. A choice that strays in one task changes the
	// flow through the rows of the next, so only the shares themselves are known to be safe.
	firm bool
}

// offer is one site of a row.
type offer struct {
	host *host
	move move
	// headroom is the factor by which limits let the share grow, and later the cost of later tasks.
	share, headroom, later float64
	// limited is set by the model's limits, and exact by a duty.
	limited, exact bool
}

func (o offer) marginal() float64 { return o.host.marginal + o.move.marginal + o.later }

// decisions resolves the rows that fit the model, and gives them their rates and costs.
func (f *plannedFleet) decisions(rows []*sluicev1.Row) []*decision {
	var all []*decision
	streams := map[[2]string]*stream{}
	for _, row := range rows {
		d := f.resolve(row)
		if d == nil {
			continue
		}
		key := [2]string{row.GetClass(), row.GetOrigin()}
		if streams[key] == nil {
			streams[key] = &stream{rows: map[place]*decision{}}
		}
		d.stream, streams[key].rows[d.place] = streams[key], d
		limited := slices.ContainsFunc(d.offers, func(o offer) bool { return o.limited })
		d.stream.firm = d.stream.firm || limited && len(d.task.class.GetTasks()) > 1
		all = append(all, d)
	}
	slices.SortStableFunc(all, func(a, b *decision) int { return a.task.position - b.task.position })
	f.addRates(all)
	for _, d := range slices.Backward(all) {
		for i := range d.offers {
			o := &d.offers[i]
			o.later, _ = d.later(o.host)
			d.marginal += o.share * o.marginal()
			if d.stream.firm {
				o.headroom = 1
			}
		}
	}
	return all
}

func (f *plannedFleet) resolve(row *sluicev1.Row) *decision {
	origin, knownOrigin := f.siteIndex[row.GetOrigin()]
	from, knownFrom := f.siteIndex[cmp.Or(row.GetFrom(), row.GetOrigin())]
	d := &decision{row: row, place: place{f.tasks[taskKey{row.GetClass(), row.GetTask()}], origin, from}}
	if d.task == nil || !knownOrigin || !knownFrom {
		return nil
	}
	total := 0.0
	for _, name := range slices.Sorted(maps.Keys(row.GetWeights())) {
		if weight := row.GetWeights()[name]; weight > 0 {
			if d.task.byName[name] == nil {
				return nil
			}
			o := f.offerOf(d, d.task.byName[name])
			if duty := f.options.duty(row, name); duty != Free {
				o.headroom, o.exact = 1, duty == Exactly
			}
			o.share, total = weight, total+weight
			d.offers = append(d.offers, o)
		}
	}
	for i := range d.offers {
		d.offers[i].share /= total
	}
	return d
}

func (f *plannedFleet) offerOf(d *decision, h *host) offer {
	o := offer{host: h, move: f.routes.between(d.from, h.site, d.task.class)}
	o.headroom = min(h.headroom, o.move.headroom)
	sites := f.model.GetSites()
	if zone := sites[d.origin].GetZone(); zone == sites[d.from].GetZone() && zone != sites[h.site].GetZone() {
		if room, limited := f.quotaRoom[zone]; limited {
			o.headroom = min(o.headroom, room)
		}
	}
	o.limited = !math.IsInf(o.headroom, 1)
	return o
}

// addRates takes decisions in order of task.
func (f *plannedFleet) addRates(decisions []*decision) {
	perClient := map[*sluicev1.Class]float64{}
	for i, class := range f.model.GetClasses() {
		clients := 0.0
		for _, population := range class.GetPopulation() {
			clients += float64(population)
		}
		perClient[class] = f.plan.GetClasses()[i].GetRate() / max(clients, 1)
	}
	for _, d := range decisions {
		if class, origin := d.task.class, d.row.GetOrigin(); d.task.position == 0 {
			d.rate = class.GetArrivals()[origin] + perClient[class]*float64(class.GetPopulation()[origin])
		}
		for _, o := range d.offers {
			if next := d.stream.rows[place{d.task.next, d.origin, o.host.site}]; next != nil {
				next.rate += d.rate * o.share
			}
		}
	}
}

// later returns the cost of the tasks after one at a host, and whether the table routes them.
func (d *decision) later(h *host) (float64, bool) {
	if next := d.stream.rows[place{d.task.next, d.origin, h.site}]; next != nil {
		return next.marginal, true
	}
	return 0, d.task.next == nil
}

// addSpares offers the cheapest sites that have no share and are under no limit.
func (f *plannedFleet) addSpares(d *decision) {
	if d.stream.firm || len(d.offers) == 0 {
		return
	}
	var spares []offer
	for _, h := range d.task.hosts {
		if len(spares) == mostSpares && h.marginal >= spares[mostSpares-1].marginal() {
			break
		}
		o, routed := f.offerOf(d, h), false
		if o.later, routed = d.later(h); !routed || o.limited {
			continue
		}
		if len(spares) == mostSpares && o.marginal() >= spares[mostSpares-1].marginal() || d.row.GetWeights()[h.name] > 0 {
			continue
		}
		at, _ := slices.BinarySearchFunc(spares, o, func(a, b offer) int { return cmp.Or(cmp.Compare(a.marginal(), b.marginal()), -1) })
		if at < mostSpares && f.options.duty(d.row, h.name) == Free {
			spares = slices.Insert(spares[:min(len(spares), mostSpares-1)], at, o)
		}
	}
	d.offers = append(d.offers, spares...)
}
