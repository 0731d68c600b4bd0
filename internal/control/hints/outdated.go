package hints

import (
	"fmt"
	"maps"
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// mostDrift is the factor by which the work may differ from what hints describe. It is far above
// the noise in reports, and within it pickers lose little.
const mostDrift = 1.5

// leastDrift is a share of the servers. The work of a nearly idle fleet swings widely, and does not matter.
const leastDrift = 0.05

// audit compares hints with a later model.
type audit struct {
	Options
	sites   map[string]*sluicev1.Site
	classes map[string]*sluicev1.Class
	quotas  map[string]bool
	// The seconds of service that arrive each second for first tasks, by the hints and by the model.
	hinted, actual float64
	// servers is by site, at the queue that was hinted.
	servers map[string]float64
}

// Outdated says why rows need new hints even if their weights still do, or returns "". It solves nothing.
func Outdated(m *sluicev1.Model, rows []*sluicev1.Row, options Options) string {
	a := audit{Options: options, sites: map[string]*sluicev1.Site{}, classes: map[string]*sluicev1.Class{}, quotas: map[string]bool{}, servers: map[string]float64{}}
	for _, site := range m.GetSites() {
		a.sites[site.GetName()] = site
	}
	for _, class := range m.GetClasses() {
		a.classes[class.GetName()] = class
	}
	for _, zone := range m.GetZones() {
		a.quotas[zone.GetName()] = zone.MaxLeavingShare != nil
	}
	for _, row := range rows {
		if reason := a.check(row); reason != "" {
			return reason
		}
	}
	servers := 0.0
	for _, count := range a.servers {
		servers += count
	}
	if less, more := min(a.actual, a.hinted), max(a.actual, a.hinted); more > mostDrift*less && more-less > leastDrift*servers {
		if a.hinted == 0 {
			return "work has begun that the pickers' hints do not describe"
		}
		return fmt.Sprintf("the work is %.2g times what the pickers' hints describe", a.actual/a.hinted)
	}
	return ""
}

func (a *audit) check(row *sluicev1.Row) string {
	class := a.classes[row.GetClass()]
	tasks := fleet.Tasks(class)
	position := slices.IndexFunc(tasks, func(t *sluicev1.Task) bool { return t.GetName() == row.GetTask() })
	for _, name := range slices.Sorted(maps.Keys(row.GetHints().GetSites())) {
		hint, site, weight := row.GetHints().GetSites()[name], a.sites[name], row.GetWeights()[name]
		// A class that is missing just now keeps its rows, and its spares while they are there.
		demands, runs := map[string]float64(nil), site != nil
		if class != nil && position >= 0 && runs {
			demands, runs = fleet.DemandsAt(tasks[position].GetDemands(), site)
		}
		duty := a.duty(row, name)
		if weight == 0 && (!runs || duty != Free || a.limited(row, site, demands)) {
			return fmt.Sprintf("site %q may no longer be a spare", name)
		}
		// A small share is a probe's, and those come and go with no need of a table.
		if weight >= 1/float64(len(row.GetWeights())) && hint.GetExact() != (duty == Exactly) {
			return fmt.Sprintf("a pin of class %q has begun or ended", row.GetClass())
		}
		if rate, open := class.GetArrivals()[row.GetOrigin()]; open && position == 0 && runs {
			a.addWork(hint.GetQueue(), site, demands, weight*row.GetHints().GetRate(), weight*rate)
		}
	}
	return ""
}

func (a *audit) limited(row *sluicev1.Row, site *sluicev1.Site, demands map[string]float64) bool {
	zone := a.sites[row.GetOrigin()].GetZone()
	return site.GetLayered() != nil || a.quotas[zone] && zone == a.sites[row.GetFrom()].GetZone() && zone != site.GetZone() ||
		slices.ContainsFunc(site.GetResources(), func(r *sluicev1.Resource) bool { return r.MaxUtilization != nil && demands[r.GetName()] > 0 })
}

func (a *audit) addWork(queue *sluicev1.QueueHint, site *sluicev1.Site, demands map[string]float64, hintedRate, rate float64) {
	if j := fleet.ResourceIndex(site.GetResources(), queue.GetResource()); j >= 0 && hintedRate+rate > 0 {
		a.servers[site.GetName()] = float64(queue.GetServers()) * float64(queue.GetReplicas())
		a.hinted += hintedRate * queue.GetServiceTime()
		a.actual += rate * demands[queue.GetResource()] / fleet.Speed(site.GetResources()[j])
	}
}
