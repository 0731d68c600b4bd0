package model

import (
	"maps"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func (c *modelCheck) checkClasses(list *schemafile.Path) {
	c.checkLength(list, len(c.model.GetClasses()), limitClasses)
	names := map[string]bool{}
	for i, class := range c.model.GetClasses() {
		at, name := list.Index(i), class.GetName()
		c.checkNewName(at.Field("name"), "class", name, names)
		c.checkArrivals(at.Field("arrivals"), class.GetArrivals())
		c.checkAmount(at.Field("transfer"), class.GetTransfer())
		c.checkClients(at, class)

		tasks := class.GetTasks()
		if len(tasks) > 0 && len(class.GetDemands()) > 0 {
			c.mistakes.Addf(at.Field("tasks"), "class %s has both demands and tasks; keep one", schemafile.Quote(name))
		}
		if len(tasks) == 0 && len(class.GetDemands()) == 0 && !c.partial {
			c.mistakes.Missingf(at, "class %s needs demands or tasks", schemafile.Quote(name))
		}
		c.checkDemands(at.Field("demands"), "class", name, class.GetDemands())
		c.checkTasks(at.Field("tasks"), tasks)
	}
}

func (c *modelCheck) checkArrivals(arrivals *schemafile.Path, rates map[string]float64) {
	for origin, rate := range rates {
		at := arrivals.Key(origin)
		c.checkAmount(at, rate)
		c.checkOrigin(at, origin)
	}
}

func (c *modelCheck) checkOrigin(at *schemafile.Path, origin string) {
	switch {
	case c.sites[origin]:
	case c.places[origin] != nil:
		c.mistakes.Addf(at, "%s is not a single site; give each origin its own rate", schemafile.Quote(origin))
	case c.partial:
		c.checkName(at, "site", origin)
	case len(c.sites) > 0:
		c.mistakes.Unknown(at, "site", origin, maps.Keys(c.sites))
	}
}

func (c *modelCheck) checkTasks(list *schemafile.Path, tasks []*sluicev1.Task) {
	c.checkLength(list, len(tasks), limitTasks)
	names := map[string]bool{}
	for i, task := range tasks {
		at := list.Index(i)
		c.checkNewName(at.Field("name"), "task", task.GetName(), names)
		if len(task.GetDemands()) == 0 && !c.partial {
			c.mistakes.Addf(at.Field("demands"), "task %s needs demands", schemafile.Quote(task.GetName()))
		}
		c.checkDemands(at.Field("demands"), "task", task.GetName(), task.GetDemands())
	}
}

func (c *modelCheck) checkDemands(demands *schemafile.Path, kind, name string, keys map[string]*sluicev1.Demands) {
	// If a name is unknown, that is the mistake, and having nowhere to run only follows from it.
	resolved := !c.partial
	c.watch.Check()
	for key, needs := range keys {
		place := c.checkPlace(demands.Key(key), key)
		if place != nil && place.resources == nil {
			place.resources = resourceNamesOf(place.sites)
		}
		declared := place != nil && len(place.resources) > 0
		resolved = resolved && declared
		for resource, demand := range needs.GetSeconds() {
			at := demands.Key(key).Key(resource)
			c.checkAmount(at, demand)
			if declared && !c.partial && !place.resources[resource] {
				resolved = false
				c.mistakes.Unknown(at, "resource", resource, maps.Keys(place.resources))
			}
		}
	}
	if resolved && len(keys) > 0 && !c.runsSomewhere(keys) {
		c.mistakes.Addf(demands, "no site can run %s %s: a site needs every resource under the most specific key that matches it", kind, schemafile.Quote(name))
	}
}

func (c *modelCheck) runsSomewhere(keys map[string]*sluicev1.Demands) bool {
	for key := range keys {
		for _, site := range c.places[key].sites {
			if _, ok := fleet.DemandsAt(keys, site); ok {
				return true
			}
		}
	}
	return false
}
