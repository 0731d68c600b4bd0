package observe

import (
	"cmp"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/sluice-lb/sluice/internal/fleet/proxyname"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/internal/measure/counters"
	"github.com/sluice-lb/sluice/internal/measure/hoststat"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	maxNameBytes = 256
	maxClasses   = 200
	maxPeriod    = 3600
)

type checker struct {
	*schemafile.Mistakes
	// resources holds the site's, and whether each has a source yet.
	resources map[string]bool
}

// Check notes what is wrong with a file's measure section. It reads none of the sources, which may come up later.
func Check(file *sluicev1.SiteFile, mistakes *schemafile.Mistakes) {
	c := checker{Mistakes: mistakes, resources: map[string]bool{}}
	for _, resource := range file.GetSite().GetResources() {
		c.resources[resource.GetName()] = false
	}
	measure, at := file.GetMeasure(), schemafile.Root().Field("measure")
	if period := measure.GetPeriod(); !(period >= 0 && period <= maxPeriod) {
		c.Addf(at.Field("period"), "%v is not between 0 and %v seconds", period, maxPeriod)
	}
	if measure.GetCpu() != nil {
		c.cpu(at.Field("cpu"), measure.GetCpu())
	}
	for i, disk := range measure.GetDisks() {
		at := at.Field("disks").Index(i)
		c.resource(at.Field("resource"), cmp.Or(disk.GetResource(), defaultDisk))
		if disk.GetDevice() == "" {
			c.Missingf(at, "a disk needs a device, such as sda or nvme0n1")
		}
	}
	if measure.GetCounters() != nil {
		c.counters(at.Field("counters"), measure.GetCounters())
	}
	if health := measure.GetHealth(); strings.Contains(health, "://") {
		c.url(at.Field("health"), health)
	} else if _, _, err := proxyname.SplitEndpoint(health); health != "" && err != nil {
		c.Addf(at.Field("health"), "neither an HTTP URL nor an address: %v", err)
	}
	for _, site := range slices.Sorted(maps.Keys(measure.GetPeers())) {
		c.name(at.Field("peers").Key(site), "peer", site)
		if _, _, err := proxyname.SplitEndpoint(measure.GetPeers()[site]); err != nil {
			c.Addf(at.Field("peers").Key(site), "%v", err)
		}
	}
}

func (c checker) name(at *schemafile.Path, kind, name string) {
	if strings.TrimSpace(name) == "" || name == "*" || len(name) > maxNameBytes {
		c.Addf(at, `a %s needs a name of up to %d bytes, other than "*"`, kind, maxNameBytes)
	}
}

func (c checker) resource(at *schemafile.Path, name string) {
	switch taken, listed := c.resources[name]; {
	case !listed:
		c.Addf(at, "resource %s is not among the site's resources; list it there", schemafile.Quote(name))
	case taken:
		c.Addf(at, "resource %s is measured twice", schemafile.Quote(name))
	default:
		c.resources[name] = true
	}
}

// url does not repeat the text, which may hold a password.
func (c checker) url(at *schemafile.Path, text string) {
	if parsed, err := url.Parse(text); err != nil || parsed.Host == "" || parsed.Scheme != "http" && parsed.Scheme != "https" {
		c.Addf(at, "want a URL that starts with http:// or https://")
	}
}

func (c checker) target(at *schemafile.Path, t hoststat.Target) {
	if t.Cgroup != "" && (t.PID != 0 || t.PIDFile != "") || t.PID != 0 && t.PIDFile != "" {
		c.Addf(at, "give only one of cgroup, pid and pid_file")
	}
}

func (c checker) cpu(at *schemafile.Path, source *sluicev1.CpuSource) {
	c.resource(at.Field("resource"), cmp.Or(source.GetResource(), defaultCPU))
	c.target(at, target(source))
	names, targets := map[string]bool{}, map[hoststat.Target]bool{target(source): true}
	for i, work := range source.GetBackground() {
		at := at.Field("background").Index(i)
		c.name(at.Field("name"), "background load", work.GetName())
		c.target(at, target(work))
		switch {
		case target(work) == hoststat.Target{}:
			c.Missingf(at, "background work needs a cgroup, a pid or a pid_file")
		case names[work.GetName()] || targets[target(work)]:
			c.Addf(at, "%s repeats a name, a cgroup or a process", schemafile.Quote(work.GetName()))
		}
		names[work.GetName()], targets[target(work)] = true, true
	}
}

func (c checker) counters(at *schemafile.Path, source *sluicev1.CounterSource) {
	checkQuery := counters.CheckQuery
	switch scrape, server := source.GetScrape(), source.GetPrometheus(); {
	case (scrape == "") == (server == ""):
		c.Missingf(at, "give either scrape, the URL of a metrics page, or prometheus, the URL of a server")
	case scrape != "":
		c.url(at.Field("scrape"), scrape)
		checkQuery = func(query string) error {
			_, err := counters.ParseSelector(query)
			return err
		}
	default:
		c.url(at.Field("prometheus"), server)
	}
	if n := len(source.GetClasses()); n == 0 || n > maxClasses {
		c.Missingf(at, "list from 1 to %d classes", maxClasses)
	}
	seen := map[[2]string]bool{}
	for i, class := range source.GetClasses() {
		at, key := at.Field("classes").Index(i), [2]string{class.GetName(), class.GetTask()}
		c.name(at.Field("name"), "class", class.GetName())
		if class.GetTask() != "" {
			c.name(at.Field("task"), "task", class.GetTask())
		}
		if seen[key] {
			c.Addf(at, "class %s is listed twice", schemafile.Quote(class.GetName()))
		}
		seen[key] = true
		if class.GetRequests() == "" && (class.GetArrivals() == "" || class.GetErrors()+class.GetResponseSeconds() != "" || len(class.GetServiceSeconds()) > 0) {
			c.Missingf(at, "a class needs requests, unless it has arrivals alone")
		}
		if class.GetArrivals() != "" && class.GetArrivals() == class.GetRequests() {
			c.Addf(at.Field("arrivals"), "these are the requests that ran here, after routing; count arrivals before it, at the proxy")
		}
		for field, query := range map[string]string{
			"requests": class.GetRequests(), "errors": class.GetErrors(), "response_seconds": class.GetResponseSeconds(), "arrivals": class.GetArrivals(),
		} {
			if err := checkQuery(query); query != "" && err != nil {
				c.Addf(at.Field(field), "%v", err)
			}
		}
		c.serviceSeconds(at.Field("service_seconds"), class, checkQuery)
	}
}

func (c checker) serviceSeconds(at *schemafile.Path, class *sluicev1.ClassCounters, checkQuery func(string) error) {
	for _, resource := range slices.Sorted(maps.Keys(class.GetServiceSeconds())) {
		at, query := at.Key(resource), class.GetServiceSeconds()[resource]
		// Any number of classes may time one resource, but not one that has another source.
		if taken, listed := c.resources[resource]; taken || !listed {
			c.resource(at, resource)
		}
		if err := checkQuery(query); err != nil {
			c.Addf(at, "%v", err)
		} else if query == class.GetResponseSeconds() {
			c.Addf(at, "this is also response_seconds, which includes waiting; keep the one that the sum is")
		}
	}
}
