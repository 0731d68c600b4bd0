package model

import (
	"maps"
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// checkStanding checks a background entry's priority and burstiness.
func (c *modelCheck) checkStanding(at *schemafile.Path, site *sluicev1.Site, work *sluicev1.Background) {
	if work.ArrivalScv != nil {
		c.checkSCV(at.Field("arrival_scv"), work.GetArrivalScv())
		if work.Rate == nil {
			c.mistakes.Addf(at.Field("arrival_scv"), "%s has no arrivals; remove arrival_scv", schemafile.Quote(work.GetName()))
		}
	}
	if _, known := sluicev1.Priority_name[int32(work.GetPriority())]; !known {
		c.mistakes.Addf(at.Field("priority"), "unknown priority %d", work.GetPriority())
	}
	if fleet.Rank(work) == 0 {
		return
	}
	for _, r := range site.GetResources() {
		switch name := schemafile.Quote(r.GetName()); {
		case work.GetDemands()[r.GetName()] == 0 || r.GetKind() == sluicev1.ResourceKind_RESOURCE_KIND_DELAY:
		case len(r.GetThroughputCurve()) > 0:
			c.mistakes.Addf(at.Field("priority"), "no method covers a priority at %s, which has a throughput_curve; remove one", name)
		case fleet.Rank(work) < 0 && work.Rate != nil && c.hasNormalChain(site, r.GetName()):
			c.mistakes.Addf(at.Field("priority"), "no method covers an open stream of low priority under closed work of normal priority, "+
				"which may starve it, at %s; give the stream a population, or the closed work another priority", name)
		}
	}
}

func (c *modelCheck) hasNormalChain(site *sluicev1.Site, resource string) bool {
	return slices.ContainsFunc(site.GetBackground(), func(work *sluicev1.Background) bool {
		return work.GetPopulation() > 0 && fleet.Rank(work) == 0 && work.GetDemands()[resource] > 0
	}) || slices.ContainsFunc(c.model.GetClasses(), func(class *sluicev1.Class) bool {
		return fleet.IsClosed(class) && usesAny(class, site, resource)
	})
}

// usesAny reports whether a class may put load on any of some resources at a site.
func usesAny(class *sluicev1.Class, site *sluicev1.Site, resources ...string) bool {
	return slices.ContainsFunc(fleet.Tasks(class), func(task *sluicev1.Task) bool {
		demands, _ := fleet.DemandsAt(task.GetDemands(), site)
		return slices.ContainsFunc(resources, func(name string) bool { return demands[name] > 0 })
	})
}

// checkClients checks how a class's jobs come: in bursts, or from a population.
func (c *modelCheck) checkClients(at *schemafile.Path, class *sluicev1.Class) {
	if class == nil {
		return
	}
	name := func() string { return schemafile.Quote(class.GetName()) }
	if class.ArrivalScv != nil {
		c.checkSCV(at.Field("arrival_scv"), class.GetArrivalScv())
	}
	c.checkAmount(at.Field("think_time"), class.GetThinkTime())
	if !fleet.IsClosed(class) {
		if class.GetThinkTime() != 0 {
			c.mistakes.Addf(at.Field("think_time"), "class %s has no population to think; add one or remove think_time", name())
		}
		return
	}
	if len(class.GetArrivals()) > 0 || class.ArrivalScv != nil {
		c.mistakes.Addf(at.Field("population"), "class %s has both a population and arrivals or arrival_scv; keep one", name())
	}
	for origin, clients := range class.GetPopulation() {
		c.checkCount(at.Field("population").Key(origin), &clients, 0, limitPopulation)
		c.checkOrigin(at.Field("population").Key(origin), origin)
	}
	if class.GetThinkTime() == 0 && c.mayTakeNoTime(class) {
		c.mistakes.Addf(at.Field("population"), "the clients of class %s could cycle in no time; give a think_time or a demand", name())
	}
}

func (c *modelCheck) mayTakeNoTime(class *sluicev1.Class) bool {
	return !slices.ContainsFunc(fleet.Tasks(class), func(task *sluicev1.Task) bool {
		return !slices.ContainsFunc(slices.Collect(maps.Values(task.GetDemands())), func(needs *sluicev1.Demands) bool {
			return !slices.ContainsFunc(slices.Collect(maps.Values(needs.GetSeconds())), func(demand float64) bool { return demand != 0 })
		})
	})
}

// checkLimitsOnClosedClasses refuses the limits that the search for closed classes' routes cannot keep.
func (c *modelCheck) checkLimitsOnClosedClasses(root *schemafile.Path) {
	i := slices.IndexFunc(c.model.GetClasses(), fleet.IsClosed)
	if i < 0 {
		return
	}
	refuse := func(at *schemafile.Path, field string) {
		c.mistakes.Addf(at.Field(field), "no method keeps %s while routing closed class %s; remove it, or give the class arrivals",
			field, schemafile.Quote(c.model.GetClasses()[i].GetName()))
	}
	check := func(list *schemafile.Path, resources []*sluicev1.Resource) {
		for j, r := range resources {
			if r != nil && fleet.MaxUtilization(r) < 1 {
				refuse(list.Index(j), "max_utilization")
			}
		}
	}
	for s, site := range c.model.GetSites() {
		check(root.Field("sites").Index(s).Field("resources"), site.GetResources())
	}
	check(root.Field("links"), c.model.GetLinks())
	for z, zone := range c.model.GetZones() {
		if zone != nil && zone.MaxLeavingShare != nil {
			refuse(root.Field("zones").Index(z), "max_leaving_share")
		}
	}
}
