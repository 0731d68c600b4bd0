package agent

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/fleet/proxyname"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Mistake is one fault in a site's description or in a measurement. Several are joined with [errors.Join].
type Mistake struct {
	// Path leads to the faulty value through field names, list indexes and map keys.
	Path []string
	// Problem says what is wrong with it.
	Problem string
}

func (m *Mistake) Error() string { return fmt.Sprintf("%q: %s", strings.Join(m.Path, "."), m.Problem) }

// checker collects mistakes. Demands may name only the resources that it knows.
type checker struct {
	resources []string
	mistakes  []error
}

type path []string

func (p path) to(steps ...string) path { return slices.Concat(p, steps) }

func item(index int, list ...string) path { return path(list).to(fmt.Sprint(index)) }

func (c *checker) require(ok bool, at path, format string, args ...any) {
	if !ok {
		c.mistakes = append(c.mistakes, &Mistake{Path: at, Problem: fmt.Sprintf(format, args...)})
	}
}

func (c *checker) amount(at path, value float64) {
	c.require(value >= 0 && !math.IsInf(value, 1), at, "%v must be finite and not negative", value)
}

func (c *checker) name(at path, kind, name string, taken bool) {
	c.require(name != "", at, "a %s needs a name", kind)
	c.optionalName(at.to("name"), name)
	c.require(name == "" || !taken, at.to("name"), "%s %q is listed twice", kind, name)
}

func (c *checker) optionalName(at path, name string) {
	c.require(usable(name), at, `a name is up to %d bytes of UTF-8, other than "*" or spaces alone`, fleet.MaxNameBytes)
}

func (c *checker) times(at path, seconds map[string]float64) {
	for _, name := range slices.Sorted(maps.Keys(seconds)) {
		c.require(slices.Contains(c.resources, name), at.to(name),
			"unknown resource %q; the site's resources are %q", name, c.resources)
		c.amount(at.to(name), seconds[name])
	}
}

func (c *checker) resource(at path, r *sluicev1.Resource) {
	c.name(at, "resource", r.GetName(), slices.Contains(c.resources, r.GetName()))
	c.resources = append(c.resources, r.GetName())
	if r == nil {
		return
	}
	c.require(r.Servers == nil || r.GetServers() > 0, at.to("servers"), "servers must be at least 1")
	c.require(speedOf(r) > 0 && !math.IsInf(speedOf(r), 1), at.to("speed"), "speed must be finite and above 0")
	c.require(r.MaxUtilization == nil || r.GetMaxUtilization() > 0 && r.GetMaxUtilization() <= 1,
		at.to("max_utilization"), "max_utilization must be above 0 and at most 1")
}

func (c *checker) background(list path, all []*sluicev1.Background) {
	seen := map[string]bool{}
	for i, work := range all {
		at := item(i, list...)
		c.name(at, "background load", work.GetName(), seen[work.GetName()])
		seen[work.GetName()] = true
		if work == nil {
			continue
		}
		c.require((work.Population == nil) != (work.Rate == nil), at,
			"background load %q needs either a population or a rate", work.GetName())
		c.require(work.Rate == nil || work.GetThinkTime() == 0, at.to("think_time"),
			"think_time goes with a population, not with a rate")
		c.require(work.GetPopulation() == 0 || work.GetThinkTime() != 0 || total(work.GetDemands()) != 0, at,
			"the jobs of %q would cycle in no time; give a think_time or a demand", work.GetName())
		c.amount(at.to("rate"), work.GetRate())
		c.amount(at.to("think_time"), work.GetThinkTime())
		c.times(at.to("demands"), work.GetDemands())
	}
}

func checkSiteFile(file *sluicev1.SiteFile) error {
	var c checker
	site := file.GetSite()
	c.name(path{"site"}, "site", site.GetName(), false)
	c.optionalName(path{"site", "zone"}, site.GetZone())
	c.require(site == nil || site.Replicas == nil || site.GetReplicas() > 0,
		path{"site", "replicas"}, "replicas must be at least 1")
	for i, err := range proxyname.CheckEndpoints(site.GetEndpoints()) {
		c.require(false, item(i, "site", "endpoints"), "%q: %v", site.GetEndpoints()[i], err)
	}
	for i, r := range site.GetResources() {
		c.resource(item(i, "site", "resources"), r)
	}
	c.background(path{"site", "background"}, site.GetBackground())

	seen, arrives := map[classKey]bool{}, map[string]bool{}
	for i, class := range file.GetClasses() {
		at, key := item(i, "classes"), classKey{class.GetName(), class.GetTask()}
		c.name(at, "class", key.class, seen[key])
		c.optionalName(at.to("task"), key.task)
		seen[key] = true
		c.times(at.to("demands"), class.GetDemands())
		if class != nil && class.Arrivals != nil {
			c.amount(at.to("arrivals"), class.GetArrivals())
			c.require(!arrives[key.class], at.to("arrivals"), "class %q has arrivals twice", key.class)
			arrives[key.class] = true
		}
	}
	return errors.Join(c.mistakes...)
}

func checkMeasurement(m *sluicev1.Measurement, site *sluicev1.Site) error {
	var c checker
	for _, r := range site.GetResources() {
		c.resources = append(c.resources, r.GetName())
	}
	c.require(m.GetWindow() >= 0 && m.GetWindow() <= maxPostedWindow.Seconds(), path{"window"},
		"%v is not between 0 and %v seconds", m.GetWindow(), maxPostedWindow.Seconds())
	for i, class := range m.GetClasses() {
		at := item(i, "classes")
		c.name(at, "class", class.GetName(), false)
		c.optionalName(at.to("task"), class.GetTask())
		c.require(class.GetErrors() <= class.GetCompletions(), at.to("errors"),
			"%d errors among %d completions; completions include the failed jobs", class.GetErrors(), class.GetCompletions())
		c.amount(at.to("response_seconds"), class.GetResponseSeconds())
		c.times(at.to("service_seconds"), class.GetServiceSeconds())
		c.require(len(class.GetServiceSeconds()) == 0 || class.GetCompletions() > class.GetErrors() || total(class.GetServiceSeconds()) == 0,
			at.to("service_seconds"), "service time needs the successful completions that took it")
	}
	c.background(path{"background"}, m.GetBackground())
	return errors.Join(c.mistakes...)
}

func total(seconds map[string]float64) (sum float64) {
	for _, value := range seconds {
		sum += value
	}
	return sum
}

func speedOf(r *sluicev1.Resource) float64 {
	if r.Speed == nil {
		return 1
	}
	return r.GetSpeed()
}
