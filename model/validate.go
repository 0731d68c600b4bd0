package model

import (
	"maps"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Validate makes the checks of [ReadFile] on a model from elsewhere.
// It returns nil or an [*InvalidError].
func Validate(m *sluicev1.Model) error {
	return asInvalidError(schemafile.Check((&modelCheck{model: m}).run))
}

// admit validates a model, and returns it as the solver takes it.
func admit(watch *contain.Watch, m *sluicev1.Model) (*sluicev1.Model, error) {
	c := &modelCheck{model: m, watch: watch}
	if err := schemafile.Check(c.run); err != nil {
		return nil, asInvalidError(err)
	}
	if c.tooFine {
		return coarsened(m), nil
	}
	return m, nil
}

// modelCheck finds the mistakes in one model.
type modelCheck struct {
	model   *sluicev1.Model
	watch   *contain.Watch
	partial bool // agents may yet add sites, zones, resources and demands

	mistakes *schemafile.Mistakes
	// tooFine says that some positive number is below leastAmount.
	tooFine bool
	// places holds the sites that each site name, zone name and "*" matches.
	places  map[string]*checkedPlace
	sites   map[string]bool
	links   map[string]bool
	classes map[string]bool // made when first needed
}

type checkedPlace struct {
	sites     []*sluicev1.Site
	resources map[string]bool // of any of the sites; made when first needed
}

func (c *modelCheck) run(mistakes *schemafile.Mistakes) {
	c.mistakes = mistakes
	root := schemafile.Root()
	c.checkSites(root.Field("sites"))
	c.links = make(map[string]bool, len(c.model.GetLinks()))
	c.checkResources(root.Field("links"), "link", c.model.GetLinks(), limitLinks, c.links)
	c.checkRoutes(root.Field("routes"))
	c.checkClasses(root.Field("classes"))
	c.checkObjective(root.Field("objective"))
	c.checkZones(root.Field("zones"))
	c.checkLimitsOnClosedClasses(root)
	if _, known := sluicev1.Method_name[int32(c.model.GetMethod())]; !known {
		c.mistakes.Addf(root.Field("method"), "unknown method %d", c.model.GetMethod())
	}
}

func (c *modelCheck) checkRoutes(list *schemafile.Path) {
	c.checkLength(list, len(c.model.GetRoutes()), limitRoutes)
	for i, route := range c.model.GetRoutes() {
		c.watch.Check()
		at := list.Index(i)
		c.checkPlace(at.Field("from"), route.GetFrom())
		c.checkPlace(at.Field("to"), route.GetTo())
		c.checkAmount(at.Field("latency"), route.GetLatency())
		c.checkAmount(at.Field("cost"), route.GetCost())
		for link, demand := range route.GetDemands() {
			at := at.Field("demands").Key(link)
			c.checkAmount(at, demand)
			if !c.links[link] {
				c.mistakes.Unknown(at, "link", link, maps.Keys(c.links))
			}
		}
	}
}

// checkPlace checks a reference to a site, a zone or "*". It returns nil if nothing has that name.
func (c *modelCheck) checkPlace(at *schemafile.Path, name string) *checkedPlace {
	place := c.places[name]
	switch {
	case name == "":
		c.mistakes.Addf(at, `missing; give a site, a zone or "*"`)
	case place == nil && !c.partial:
		c.mistakes.Unknown(at, "site or zone", name, maps.Keys(c.places))
	}
	return place
}

func (c *modelCheck) checkObjective(at *schemafile.Path) {
	objective := c.model.GetObjective()
	if objective == nil {
		return
	}
	c.checkAmount(at.Field("open_weight"), objective.GetOpenWeight())
	c.checkAmount(at.Field("background_weight"), objective.GetBackgroundWeight())
	c.checkAmount(at.Field("cost_price"), objective.GetCostPrice())
	if objective.OpenWeight != nil && objective.GetOpenWeight() == 0 &&
		objective.BackgroundWeight != nil && objective.GetBackgroundWeight() == 0 {
		c.mistakes.Addf(at, "open_weight and background_weight are both 0, which leaves nothing to minimize; raise one")
	}
}

func (c *modelCheck) checkZones(list *schemafile.Path) {
	listed := map[string]bool{}
	for i, zone := range c.model.GetZones() {
		at, name := list.Index(i), zone.GetName()
		switch {
		case !c.checkNewName(at.Field("name"), "zone", name, listed):
		case c.sites[name]:
			c.mistakes.Addf(at.Field("name"), "%s is a site, not a zone", schemafile.Quote(name))
		case c.places[name] == nil && !c.partial:
			c.mistakes.Unknown(at.Field("name"), "zone", name, c.zoneNames)
		}
		c.noteFineness(zone.GetMaxLeavingShare())
		if share := zone.GetMaxLeavingShare(); !(share >= 0 && share <= 1) {
			c.mistakes.Addf(at.Field("max_leaving_share"), "%v is not a share from 0 to 1; write 20%% as 0.2", share)
		}
	}
}

func (c *modelCheck) zoneNames(yield func(string) bool) {
	for name := range c.places {
		if name != "*" && !c.sites[name] && !yield(name) {
			return
		}
	}
}
