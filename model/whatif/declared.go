package whatif

import (
	"cmp"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// A live model spells its demands out site by site. This file recovers what the declared model said of zones and "*".

// Export returns a copy of the fleet's model in which the declared demands of zones and of "*" stand again,
// so that they cover sites added later. A key is left out if it would give work to a site that has none of it now.
func (f Fleet) Export() *sluicev1.Model {
	m := proto.CloneOf(f.Model)
	zones := map[string][]*sluicev1.Site{}
	for _, site := range m.GetSites() {
		if zone := site.GetZone(); zone != "" {
			zones[zone] = append(zones[zone], site)
		}
	}
	for _, class := range m.GetClasses() {
		for _, task := range fleet.Tasks(class) {
			declared := taskIn(f.Declared, class, task).GetDemands()
			// Zones go first, since they keep "*" from their sites.
			for zone, sites := range zones {
				restoreKey(task.GetDemands(), zone, declared[zone], sites)
			}
			restoreKey(task.GetDemands(), "*", declared["*"], m.GetSites())
			if len(declared) > 0 {
				dropRepeats(task.GetDemands(), m.GetSites())
			}
		}
	}
	return m
}

// taskIn returns the task of the same name and class in another model, or nil.
func taskIn(m *sluicev1.Model, class *sluicev1.Class, task *sluicev1.Task) *sluicev1.Task {
	return find(fleet.Tasks(find(m.GetClasses(), class.GetName())), task.GetName())
}

// restoreKey adds a key that covers some sites, unless it is invalid there or lets another of them run the work.
func restoreKey(keys map[string]*sluicev1.Demands, place string, needs *sluicev1.Demands, sites []*sluicev1.Site) {
	if needs == nil || keys == nil || keys[place] != nil {
		return
	}
	for resource := range needs.GetSeconds() {
		if !slices.ContainsFunc(sites, func(site *sluicev1.Site) bool { return find(site.GetResources(), resource) != nil }) {
			return
		}
	}
	restored := map[string]*sluicev1.Demands{place: proto.CloneOf(needs)}
	for _, site := range sites {
		_, covered := fleet.MostSpecific(keys, site)
		if _, runs := fleet.DemandsAt(restored, site); runs && !covered {
			return
		}
	}
	maps.Copy(keys, restored)
}

// dropRepeats removes the sites' keys that say what a wider key says, and would hide a change to it.
func dropRepeats(keys map[string]*sluicev1.Demands, sites []*sluicev1.Site) {
	for _, site := range sites {
		if wider, found := fleet.MostSpecific(keys, &sluicev1.Site{Zone: site.GetZone()}); found && proto.Equal(wider, keys[site.GetName()]) {
			delete(keys, site.GetName())
		}
	}
}

// inheritDemands gives new sites what the declared model says of them, unless an earlier edit covers them.
func (d *draft) inheritDemands(sites []*sluicev1.Site) error {
	for _, class := range d.model.GetClasses() {
		for _, task := range fleet.Tasks(class) {
			original := taskIn(d.fleet.Declared, class, task)
			if len(original.GetDemands()) == 0 {
				continue
			}
			declared := demandsBySite(original, sites)
			if err := cmp.Or(d.visit(len(sites)), d.grow(len(declared))); err != nil {
				return err
			}
			for _, site := range sites {
				_, covered := fleet.MostSpecific(task.GetDemands(), site)
				if needs := declared[site.GetName()]; needs != nil && !covered && task.Demands != nil {
					task.Demands[site.GetName()] = needs
				}
			}
		}
	}
	return nil
}

// refusers returns the live sites that do not run a task although the declared model lets them.
// Added demands leave those out unless they name the site itself.
func (d *draft) refusers(class *sluicev1.Class, task *sluicev1.Task) map[string]bool {
	declared, refusers := taskIn(d.fleet.Declared, class, task), map[string]bool{}
	if declared == nil {
		return refusers
	}
	live := taskIn(d.fleet.Model, class, task)
	if live == nil {
		return refusers
	}
	for _, site := range d.fleet.Model.GetSites() {
		if _, named := task.GetDemands()[site.GetName()]; !named && !runsAt(live, site) && runsAt(declared, site) {
			refusers[site.GetName()] = true
		}
	}
	return refusers
}
