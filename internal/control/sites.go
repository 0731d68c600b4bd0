package control

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// forgetAfter is how many of a site's reports must leave a class out before it is forgotten there.
// A restarted agent knows only the classes that it has seen since.
const forgetAfter = 300

type workKey struct{ class, task string }

func (k workKey) String() string {
	if k.task == "" {
		return fmt.Sprintf("class %q", k.class)
	}
	return fmt.Sprintf("task %q of class %q", k.task, k.class)
}

// siteStates is everything known about the sites, by name.
type siteStates map[string]*siteState

type siteState struct {
	declared *sluicev1.Site // nil for a site that joined by reporting
	// site is the last report laid over declared. It is replaced, never changed, as are the
	// maps of numbers and the finished epoch.
	site       *sluicev1.Site
	siteBytes  int
	reports    int // refused ones included
	reportedAt time.Time
	window     float64
	// restated says that the last report changed a figure that is used as it comes, not pooled.
	restated          bool
	health            *sluicev1.SiteHealth
	utilization, scv  map[string]float64
	roundTrips        map[string]float64
	arrivals          map[string]*arrivalState // by class
	counters          counters
	work              map[workKey]*workState
	filling, finished *epoch
}

type arrivalState struct {
	rate   series
	listed int // the site's count of reports when this was last in one
}

// workState is what a site says of a class or task. Its maps are replaced, never changed.
type workState struct {
	serves, refuses bool // with neither, the model decides
	declared        map[string]float64
	estimates       map[string]*sluicev1.DemandEstimate
	windows         series
	measured        sample  // windows, pooled
	variance        float64 // of that, relative to its square
	outcomes        outcomes
	listed          int
}

func newSiteState(declared *sluicev1.Site) *siteState {
	return &siteState{
		declared: declared, site: declared,
		arrivals: map[string]*arrivalState{}, work: map[workKey]*workState{}, filling: &epoch{},
	}
}

func (s *siteState) reported() bool { return s.window > 0 }

func (s *siteState) down() bool { return s.health != nil && !s.health.GetUp() }

func (s *siteState) silent(now time.Time, after time.Duration) bool {
	return s.reported() && now.Sub(s.reportedAt) > max(after, 3*duration(s.window))
}

// unknown counts the classes and tasks that a report would add.
func (s *siteState) unknown(report *sluicev1.ReportRequest) (count int) {
	for _, class := range report.GetClasses() {
		if s.work[workKey{class.GetClass(), class.GetTask()}] == nil {
			count++
		}
	}
	return count
}

// age counts a report, and forgets what has long been in none that was accepted.
func (s *siteState) age() {
	s.reports++
	maps.DeleteFunc(s.arrivals, func(_ string, a *arrivalState) bool { return s.reports-a.listed >= forgetAfter })
	maps.DeleteFunc(s.work, func(_ workKey, w *workState) bool { return s.reports-w.listed >= forgetAfter })
}

// record takes in a report that has been checked. site is the report's, laid over the declared one.
func (s *siteState) record(now time.Time, site *sluicev1.Site, report *sluicev1.ReportRequest) {
	before, roundTrips := s.site, s.roundTrips
	first := !s.reported()
	s.site, s.reportedAt, s.window, s.health = site, now, report.GetWindow(), proto.CloneOf(report.GetHealth())
	s.utilization, s.scv = maps.Clone(report.GetUtilization()), maps.Clone(report.GetServiceScv())
	s.recordRoundTrips(report.GetRoundTrips())
	s.restated = !proto.Equal(before, site) || !maps.Equal(roundTrips, s.roundTrips)

	arrived := map[string]float64{}
	for _, class := range report.GetClasses() {
		if class.Arrivals != nil {
			// Several tasks of a class may each state the class's arrivals.
			arrived[class.GetClass()] = max(arrived[class.GetClass()], class.GetArrivals())
		}
		s.recordWork(now, class)
	}
	for class, jobs := range arrived {
		if s.arrivals[class] == nil {
			s.arrivals[class] = &arrivalState{}
		}
		s.arrivals[class].listed = s.reports
		s.arrivals[class].rate.addRate(sample{amount: jobs, weight: s.window})
	}
	s.restated = s.restated && !first
	switch {
	case report.GetCountsUnknown():
	case s.filling.add(report):
		s.filling, s.finished = &epoch{}, s.filling
	case s.filling.reports >= forgetAfter:
		s.filling = &epoch{}
	}
	s.age()
}

// recordRoundTrips keeps the last figure for a site that was not reached this time.
func (s *siteState) recordRoundTrips(latest map[string]float64) {
	if len(latest) == 0 {
		return
	}
	all := maps.Clone(latest)
	for site, seconds := range s.roundTrips {
		if _, reached := all[site]; !reached && len(all) < maxRemembered {
			all[site] = seconds
		}
	}
	s.roundTrips = all
}

func (s *siteState) recordWork(now time.Time, class *sluicev1.ClassReport) {
	key := workKey{class.GetClass(), class.GetTask()}
	if s.work[key] == nil {
		s.work[key] = &workState{}
	}
	work := s.work[key]
	work.listed, work.serves, work.refuses = s.reports, class.GetServes(), class.Serves != nil && !class.GetServes()
	s.restated = s.restated || !maps.Equal(work.declared, class.GetDeclaredDemands())
	work.declared = maps.Clone(class.GetDeclaredDemands())
	work.outcomes.add(now, float64(class.GetCompletions()), float64(class.GetErrors()))

	// Failed jobs are left out, here and below: a site that fails fast would otherwise look fast.
	if latest := class.GetEstimatedDemands(); len(latest) > 0 && (work.estimates == nil || work.outcomes.latest < failingMargin) {
		s.restated, work.estimates = true, map[string]*sluicev1.DemandEstimate{}
		for resource, e := range latest {
			work.estimates[resource] = &sluicev1.DemandEstimate{Seconds: e.GetSeconds(), StandardError: min(e.GetStandardError(), maxAmount), Separable: e.GetSeparable()}
		}
	}
	window := sample{weight: float64(class.GetCompletions() - class.GetErrors())}
	for _, resource := range s.site.GetResources() {
		if seconds, ok := class.GetServiceSeconds()[resource.GetName()]; ok {
			window.byResource = append(window.byResource, resourceTime{resource.GetName(), seconds * fleet.Speed(resource)})
			window.amount += seconds * fleet.Speed(resource)
		}
	}
	if window.weight > 0 && window.amount > 0 {
		work.windows.addDemand(window)
		steady := work.windows.steady()
		work.measured, work.variance = steady.pooled(), steady.relativeVariance()
	}
}

// overlay returns the declared site with every field that the report sets replaced.
func overlay(declared, reported *sluicev1.Site) *sluicev1.Site {
	if declared == nil {
		return proto.CloneOf(reported)
	}
	site := proto.CloneOf(declared)
	site.Zone = cmp.Or(reported.GetZone(), site.GetZone())
	site.Approximate = site.GetApproximate() || reported.GetApproximate()
	if reported.Replicas != nil {
		site.Replicas = new(reported.GetReplicas())
	}
	for _, resource := range reported.GetResources() {
		merged := findOrAdd(&site.Resources, resource.GetName(), &sluicev1.Resource{})
		if len(resource.GetThroughputCurve()) > 0 {
			merged.ThroughputCurve = nil // a merge would append
		}
		proto.Merge(merged, resource)
	}
	if len(reported.GetEndpoints()) > 0 {
		site.Endpoints = slices.Clone(reported.GetEndpoints())
	}
	if len(reported.GetPools()) > 0 {
		site.Pools = proto.CloneOf(reported).GetPools()
	}
	for _, work := range reported.GetBackground() {
		merged := findOrAdd(&site.Background, work.GetName(), &sluicev1.Background{})
		if work.Rate != nil {
			merged.Population, merged.ThinkTime = nil, 0
		} else if work.Population != nil {
			merged.Rate = nil
		}
		proto.Merge(merged, work)
	}
	return site
}

// withVariability gives first-come, first-served resources that declare no scv the measured one.
// One within a factor of two of 1 is left out: it is noisy, and would cost the exact solution.
func withVariability(site *sluicev1.Site, report *sluicev1.ReportRequest) *sluicev1.Site {
	for i, resource := range site.GetResources() {
		scv, known := report.GetServiceScv()[resource.GetName()]
		if !known || scv >= 0.5 && scv <= 2 || resource.Scv != nil || resource.GetKind() != sluicev1.ResourceKind_RESOURCE_KIND_FCFS {
			continue
		}
		// The measurement is over all classes, whereas the model's scv is within each.
		scv = max(0, (1+scv)/classSpread(report, resource.GetName())-1)
		changed := proto.CloneOf(site)
		changed.Resources[i].PerClassService = true
		if changed.Resources[i].Scv = new(math.Round(10*scv) / 10); checkSite(changed) == nil {
			site = changed
		}
	}
	return site
}

// classSpread is the mean square of the classes' mean service times at a resource, over the square of their mean.
func classSpread(report *sluicev1.ReportRequest, resource string) float64 {
	var jobs, seconds, squares float64
	for _, class := range report.GetClasses() {
		if n, total := float64(class.GetCompletions()), class.GetServiceSeconds()[resource]; n > 0 && total > 0 {
			jobs, seconds, squares = jobs+n, seconds+total, squares+total*total/n
		}
	}
	if spread := jobs * squares / (seconds * seconds); spread > 1 {
		return spread
	}
	return 1
}

type named interface{ GetName() string }

// find returns the item of that name, or nil.
func find[T named](items []T, name string) (found T) {
	if i := slices.IndexFunc(items, func(item T) bool { return item.GetName() == name }); i >= 0 {
		return items[i]
	}
	return found
}

func findOrAdd[T named](items *[]T, name string, blank T) T {
	if i := slices.IndexFunc(*items, func(item T) bool { return item.GetName() == name }); i >= 0 {
		return (*items)[i]
	}
	*items = append(*items, blank)
	return blank
}

// lacking returns the first resource in demands, by name, that is not among resources.
func lacking(resources []*sluicev1.Resource, demands map[string]float64) (name string, lacks bool) {
	for resource := range demands {
		if find(resources, resource) == nil && (!lacks || resource < name) {
			name, lacks = resource, true
		}
	}
	return name, lacks
}
