package model

import (
	"maps"

	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// checkSites also indexes the sites for the checks that follow.
func (c *modelCheck) checkSites(list *schemafile.Path) {
	sites := c.model.GetSites()
	if len(sites) == 0 && !c.partial {
		c.mistakes.Addf(list, "a model needs at least one site")
	}
	c.checkLength(list, len(sites), limitSites)
	c.sites = make(map[string]bool, len(sites))
	c.places = make(map[string]*checkedPlace, len(sites)+1)
	for i, site := range sites {
		c.checkNewName(list.Index(i).Field("name"), "site", site.GetName(), c.sites)
		c.indexSite(site.GetName(), site)
		c.indexSite(site.GetZone(), site)
	}
	c.places["*"] = &checkedPlace{sites: sites}
	for i, site := range sites {
		if site != nil {
			c.watch.Check()
			c.checkSite(list.Index(i), site)
		}
	}
}

func (c *modelCheck) indexSite(name string, site *sluicev1.Site) {
	if name == "" {
		return
	}
	place := c.places[name]
	if place == nil {
		place = new(checkedPlace)
		c.places[name] = place
	}
	place.sites = append(place.sites, site)
}

func (c *modelCheck) checkSite(at *schemafile.Path, site *sluicev1.Site) {
	if zone := site.GetZone(); zone != "" && c.checkName(at.Field("zone"), "zone", zone) && c.sites[zone] {
		c.mistakes.Addf(at.Field("zone"), "zone %s has the name of a site; rename one", schemafile.Quote(zone))
	}
	c.checkCount(at.Field("replicas"), site.Replicas, 1, limitReplicas)
	c.checkEndpoints(at.Field("endpoints"), site.GetEndpoints())
	c.checkLayered(at, site)
	if len(site.GetResources()) == 0 && site.GetLayered() == nil && !c.partial {
		c.mistakes.Addf(at.Field("resources"), "site %s has no resources; add one such as {name: cpu}", schemafile.Quote(site.GetName()))
	}
	resources := map[string]bool{}
	c.checkResources(at.Field("resources"), "resource", site.GetResources(), limitResources, resources)

	c.checkLength(at.Field("background"), len(site.GetBackground()), limitBackground)
	names := map[string]bool{}
	for i, work := range site.GetBackground() {
		at := at.Field("background").Index(i)
		c.checkNewName(at.Field("name"), "background load", work.GetName(), names)
		if work != nil {
			c.checkBackground(at, work)
			c.checkStanding(at, site, work)
		}
		for resource, demand := range work.GetDemands() {
			at := at.Field("demands").Key(resource)
			c.checkAmount(at, demand)
			if !resources[resource] && len(resources) > 0 && !c.partial {
				c.mistakes.Unknown(at, "resource", resource, maps.Keys(resources))
			}
		}
	}
	c.checkPools(at.Field("pools"), site, resources, names)
}

// checkResources checks a site's resources or the links, and adds them to names.
func (c *modelCheck) checkResources(list *schemafile.Path, kind string, resources []*sluicev1.Resource, most int, names map[string]bool) {
	c.checkLength(list, len(resources), most)
	for i, resource := range resources {
		at := list.Index(i)
		c.checkNewName(at.Field("name"), kind, resource.GetName(), names)
		if resource == nil {
			continue
		}
		if _, known := sluicev1.ResourceKind_name[int32(resource.GetKind())]; !known {
			c.mistakes.Addf(at.Field("kind"), "unknown kind %d", resource.GetKind())
		}
		c.checkCount(at.Field("servers"), resource.Servers, 1, limitServers)
		if resource.Speed != nil {
			c.checkPositive(at.Field("speed"), resource.GetSpeed())
		}
		c.checkService(at, resource, kind == "link")
		c.noteFineness(resource.GetMaxUtilization())
		switch ceiling := resource.GetMaxUtilization(); {
		case resource.MaxUtilization == nil:
		case resource.GetKind() == sluicev1.ResourceKind_RESOURCE_KIND_DELAY:
			c.mistakes.Addf(at.Field("max_utilization"), "%s is a delay, which never fills; remove max_utilization", schemafile.Quote(resource.GetName()))
		case !(ceiling > 0 && ceiling <= 1):
			c.mistakes.Addf(at.Field("max_utilization"), "%v is not above 0 and at most 1; write 80%% as 0.8", ceiling)
		}
	}
}

func (c *modelCheck) checkBackground(at *schemafile.Path, work *sluicev1.Background) {
	c.checkCount(at.Field("population"), work.Population, 0, limitPopulation)
	c.checkAmount(at.Field("think_time"), work.GetThinkTime())
	c.checkAmount(at.Field("rate"), work.GetRate())
	takesTime := work.GetThinkTime() != 0
	for _, demand := range work.GetDemands() {
		if takesTime = takesTime || demand != 0; takesTime {
			break
		}
	}
	switch closed, open := work.Population != nil, work.Rate != nil; {
	case closed && open:
		c.mistakes.Addf(at, "%s has both population and rate; keep one", schemafile.Quote(work.GetName()))
	case !closed && !open:
		c.mistakes.Addf(at, "%s needs a population (closed chain) or a rate (open stream)", schemafile.Quote(work.GetName()))
	case open && work.GetThinkTime() != 0:
		c.mistakes.Addf(at.Field("think_time"), "%s is an open stream, which does not think; remove think_time, or give a population in place of the rate", schemafile.Quote(work.GetName()))
	case work.GetPopulation() > 0 && !takesTime:
		c.mistakes.Addf(at.Field("demands"), "the jobs of %s would cycle in no time; give a think_time or a demand", schemafile.Quote(work.GetName()))
	}
}

func resourceNamesOf(sites []*sluicev1.Site) map[string]bool {
	names := map[string]bool{}
	for _, site := range sites {
		for _, resource := range site.GetResources() {
			if name := resource.GetName(); name != "" {
				names[name] = true
			}
		}
	}
	return names
}
