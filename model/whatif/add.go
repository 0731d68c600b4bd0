package whatif

import (
	"fmt"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// copyPlace adds a site or zone beside an existing one. A copied zone's sites are named ZONE-SITE.
func (d *draft) copyPlace(name, like string) error {
	if name == "" || like == "*" {
		return fmt.Errorf("cannot copy %q as %q: give a new name and one site or zone", like, name)
	}
	if slices.ContainsFunc(d.model.GetSites(), func(site *sluicev1.Site) bool { return fleet.Matches(name, site) }) {
		return fmt.Errorf("cannot copy %q as %q: that name is taken", like, name)
	}
	sites, err := d.sitesAt(like)
	if err != nil {
		return err
	}
	renamed := map[string]string{like: name}
	for _, original := range sites {
		if err := d.grow(partsOfSite(original)); err != nil {
			return err
		}
		site := proto.CloneOf(original)
		if site.GetZone() == like {
			site.Zone, renamed[site.GetName()] = name, name+"-"+site.GetName()
		}
		site.Name, site.Endpoints = renamed[site.GetName()], nil
		removeBackground(site)
		d.model.Sites, d.added = append(d.model.Sites, site), append(d.added, site)
	}
	for _, class := range d.model.GetClasses() {
		for _, task := range fleet.Tasks(class) {
			if err := d.copyDemands(task.GetDemands(), renamed); err != nil {
				return err
			}
		}
	}
	if zone := proto.CloneOf(find(d.model.GetZones(), like)); zone != nil {
		zone.Name = name
		d.model.Zones = append(d.model.Zones, zone)
	}
	return d.copyRoutes(renamed)
}

func (d *draft) copyDemands(keys map[string]*sluicev1.Demands, renamed map[string]string) error {
	olds := maps.Keys(renamed)
	if len(keys) < len(renamed) {
		olds = slices.Values(slices.Collect(maps.Keys(keys)))
	}
	before := len(keys)
	for old := range olds {
		if needs, found := keys[old]; found && renamed[old] != "" {
			keys[renamed[old]] = needs
		}
	}
	return d.grow(len(keys) - before)
}

func removeBackground(site *sluicev1.Site) {
	site.Background = nil
	site.Pools = slices.DeleteFunc(site.Pools, func(pool *sluicev1.Pool) bool {
		return len(pool.GetBackground()) > 0 && len(pool.GetClasses()) == 0
	})
	for _, pool := range site.GetPools() {
		pool.Background = nil
	}
}

func (d *draft) copyRoutes(renamed map[string]string) error {
	withCopy := func(place string) []string {
		if fresh, copied := renamed[place]; copied {
			return []string{place, fresh}
		}
		return []string{place}
	}
	routes := make([]*sluicev1.Route, 0, len(d.model.GetRoutes()))
	for _, route := range d.model.GetRoutes() {
		if renamed[route.GetFrom()] == "" && renamed[route.GetTo()] == "" {
			routes = append(routes, route)
			continue
		}
		if err := d.grow(2 + 2*len(route.GetDemands())); err != nil {
			return err
		}
		for _, from := range withCopy(route.GetFrom()) {
			for _, to := range withCopy(route.GetTo()) {
				routes = append(routes, rerouted(route, from, to))
			}
		}
	}
	d.model.Routes = routes
	return nil
}

func rerouted(route *sluicev1.Route, from, to string) *sluicev1.Route {
	route = proto.CloneOf(route)
	route.From, route.To = from, to
	return route
}

// merge lays part of a model over the draft, and uses the part up.
func (d *draft) merge(part *sluicev1.Model) error {
	if part == nil {
		return nil
	}
	if err := d.visit(d.mergeVisits(part)); err != nil {
		return err
	}
	d.added = append(d.added, part.GetSites()...)
	if err := d.inheritDemands(part.GetSites()); err != nil {
		return err
	}
	d.model.Sites, part.Sites = append(d.model.Sites, part.Sites...), nil
	d.model.Routes, part.Routes = append(part.Routes, d.model.Routes...), nil
	part.Zones = slices.DeleteFunc(part.Zones, func(zone *sluicev1.Zone) bool {
		old := find(d.model.GetZones(), zone.GetName())
		if old != nil {
			proto.Merge(old, zone)
		}
		return old != nil
	})
	part.Classes = slices.DeleteFunc(part.Classes, func(class *sluicev1.Class) bool {
		old := find(d.model.GetClasses(), class.GetName())
		if old != nil {
			d.mergeClass(old, class)
		}
		return old != nil
	})
	proto.Merge(d.model, part)
	return nil
}

// mergeVisits counts the sites and zones that merging goes through for what the draft has already.
func (d *draft) mergeVisits(part *sluicev1.Model) int {
	known := map[string]bool{}
	for _, class := range d.model.GetClasses() {
		known[class.GetName()] = true
	}
	// Comparing two names is a small part of a visit.
	const namesPerVisit = 8
	visits := (len(part.GetZones())*len(d.model.GetZones()) + len(part.GetClasses())*len(known)) / namesPerVisit
	for _, class := range part.GetClasses() {
		if known[class.GetName()] {
			visits += len(fleet.Tasks(class)) * (len(d.model.GetSites()) + len(part.GetSites()))
		}
	}
	return visits
}

func (d *draft) mergeClass(old, class *sluicev1.Class) {
	for _, task := range fleet.Tasks(class) {
		dropShadows(find(fleet.Tasks(old), task.GetName()).GetDemands(), task.GetDemands(), d.model.GetSites())
	}
	class.Tasks = slices.DeleteFunc(class.Tasks, func(task *sluicev1.Task) bool {
		oldTask := find(old.GetTasks(), task.GetName())
		if oldTask != nil {
			proto.Merge(oldTask, task)
		}
		return oldTask != nil
	})
	proto.Merge(old, class)
}

// dropShadows removes the old keys that, being more specific, would win over added ones.
func dropShadows(old, added map[string]*sluicev1.Demands, sites []*sluicev1.Site) {
	if _, everywhere := added["*"]; everywhere {
		clear(old)
	}
	for _, site := range sites {
		if _, matched := fleet.MostSpecific(added, site); matched {
			delete(old, site.GetName())
		}
	}
}

// warnings names the added sites that no class can use, which is seldom what was meant, and the sites of unknown size.
func (d *draft) warnings() []*sluicev1.Warning {
	var warnings []*sluicev1.Warning
	for _, site := range d.added {
		used := d.closed[site.GetName()] || slices.ContainsFunc(d.model.GetClasses(), func(class *sluicev1.Class) bool {
			return slices.ContainsFunc(fleet.Tasks(class), func(task *sluicev1.Task) bool { return runsAt(task, site) })
		})
		if !used {
			warnings = append(warnings, &sluicev1.Warning{
				Code: "site_unused", Site: site.GetName(),
				Message: fmt.Sprintf("no class can run at added site %q: give demands for it, or copy a site that has them", site.GetName()),
			})
		}
	}
	if sites := fleet.LowerBounds(d.model.GetSites()); len(sites) > 0 {
		warnings = append(warnings, &sluicev1.Warning{Code: "rests_on_lower_bound", Message: "this rests on lower bounds: " + fleet.DescribeLowerBounds(sites)})
	}
	return warnings
}
