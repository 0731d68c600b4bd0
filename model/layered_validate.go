package model

import (
	"maps"
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/fleet/layereddef"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// A search solves a layered site once for every pair of served entries, at each step.
const limitLayeredTasks, limitServedEntries = 200, 20

func (c *modelCheck) checkLayered(siteAt *schemafile.Path, site *sluicev1.Site) {
	stack, at := site.GetLayered(), siteAt.Field("layered")
	if stack == nil {
		return
	}
	if len(site.GetResources())+len(site.GetBackground())+len(site.GetPools()) > 0 {
		c.mistakes.Addf(at, "site %s is layered, so it cannot also have resources, background or pools", schemafile.Quote(site.GetName()))
	}
	if c.checkLength(at.Field("tasks"), len(stack.GetTasks()), limitLayeredTasks); len(stack.GetTasks()) > limitLayeredTasks {
		return
	}
	layereddef.Check(stack, at, c.mistakes)
	const ownWork = "a layered site runs only the fleet's classes; make this a class that can run nowhere else"
	served, serving := map[[2]string]bool{}, 0
	for t, task := range stack.GetTasks() {
		at := at.Field("tasks").Index(t)
		if task != nil && task.Population != nil {
			c.mistakes.Addf(at.Field("population"), ownWork)
		}
		for e, entry := range task.GetEntries() {
			at := at.Field("entries").Index(e)
			if entry.GetRate() != 0 {
				c.mistakes.Addf(at.Field("rate"), ownWork)
			}
			serving += min(1, len(entry.GetServes()))
			for w, work := range entry.GetServes() {
				c.checkServed(at.Field("serves").Index(w), work, served)
			}
		}
	}
	if serving > limitServedEntries {
		c.mistakes.Addf(at, "%d entries serve classes, and the limit is %d", serving, limitServedEntries)
	}
	for _, class := range c.model.GetClasses() {
		c.checkClassAtLayered(at, site, class)
	}
}

func (c *modelCheck) checkServed(at *schemafile.Path, work *sluicev1.LayeredWork, served map[[2]string]bool) {
	key := [2]string{work.GetClass(), work.GetTask()}
	if served[key] {
		c.mistakes.Addf(at, "another entry already serves this work of class %s", schemafile.Quote(work.GetClass()))
	}
	if served[key] = true; !c.checkName(at.Field("class"), "class", work.GetClass()) {
		return
	}
	classes := map[string]*sluicev1.Class{}
	for _, class := range c.model.GetClasses() {
		classes[class.GetName()] = class
	}
	tasks := []string{""}
	for _, task := range classes[work.GetClass()].GetTasks() {
		tasks = append(tasks, task.GetName())
	}
	if classes[work.GetClass()] == nil {
		c.mistakes.Unknown(at.Field("class"), "class", work.GetClass(), maps.Keys(classes))
	} else if !slices.Contains(tasks, work.GetTask()) {
		c.mistakes.Unknown(at.Field("task"), "task", work.GetTask(), slices.Values(tasks[1:]))
	}
}

// checkClassAtLayered holds the class's demands and the entries' serves to the same story.
func (c *modelCheck) checkClassAtLayered(at *schemafile.Path, site *sluicev1.Site, class *sluicev1.Class) {
	name, siteName := schemafile.Quote(class.GetName()), schemafile.Quote(site.GetName())
	if fleet.IsClosed(class) {
		c.mistakes.Addf(at, "class %s has a population, which a fleet with a layered site cannot have; give it arrivals", name)
	}
	for _, task := range fleet.Tasks(class) {
		_, served := layereddef.EntryFor(site.GetLayered(), class.GetName(), task.GetName())
		needs, matched := fleet.MostSpecific(task.GetDemands(), site)
		work := "class " + name
		if task.GetName() != "" {
			work = "task " + schemafile.Quote(task.GetName()) + " of " + work
		}
		switch runs := matched && len(needs.GetSeconds()) == 0; {
		case runs && !served:
			c.mistakes.Addf(at, "%s may run at site %s, but no entry serves it; add serves: [{class: %s}] to one", work, siteName, name)
		case runs && isBursty(class):
			c.mistakes.Addf(at, "class %s has an arrival_scv, but a layered site takes only Poisson arrivals", name)
		case matched && !runs && served:
			c.mistakes.Addf(at, "an entry serves %s, but its demands here name resources; add %s: {} to its demands", work, siteName)
		}
	}
}
