package model

import (
	"cmp"
	"maps"
	"slices"

	"github.com/sluice-lb/sluice/flowdev"
	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/numeric/parallel"
	"github.com/sluice-lb/sluice/mva/approx"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// compiledFleet is a valid model with its names resolved to indices.
type compiledFleet struct {
	model *sluicev1.Model
	watch *contain.Watch
	// checkpoint is the watch's Check, for the queueing kernels.
	checkpoint func()
	places     *placeIndex
	size       census
	// solver is the one for closed chains, and budget guides its choice if that is automatic.
	solver approx.Method
	budget float64
	// bursty says that some class's arrivals are not Poisson, and closed that some class has a population.
	bursty, closed, wantsMoments bool
	// stations holds the sites and then the links.
	stations, sites []station
	siteIndex       map[string]int
	// resources counts the coordinates of all stations.
	resources int
	// work estimates the arithmetic in solving every station once.
	work      float64
	classes   []class
	routes    routeTable
	objective objective
	// quotas are the zones whose leaving share is limited, and quotaOf each site's or noQuota.
	quotas  []*sluicev1.Zone
	quotaOf []int
	// curved lists the stations' curved limits.
	curved []*sluicev1.Bottleneck
}

const noQuota = -1

type objective struct{ open, background, costPrice float64 }

// searchOpen is the weight of open jobs during the search. It is never quite zero,
// or nothing would keep open work from filling a queue that no closed job uses.
func (o objective) searchOpen() float64 { return max(o.open, 1e-10*o.background) }

type class struct {
	index    int
	name     string
	transfer float64
	origins  []origin
	rate     float64
	tasks    []task
}

type origin struct {
	site int
	rate float64
	// population is that of a closed class, whose rate is 0.
	population int
}

type task struct {
	name string
	// hosts are the sites that may run the task, in order.
	hosts []host
}

type host struct {
	site int
	// uses is the load on one replica from one job a second to the site.
	uses []flowdev.Use
}

func (t *task) hostIndex(site int) (int, bool) {
	// The commonest task may run anywhere.
	if site < len(t.hosts) && t.hosts[site].site == site {
		return site, true
	}
	return slices.BinarySearchFunc(t.hosts, site, func(h host, site int) int { return h.site - site })
}

// outlineFleet checks a model and its size, and compiles what takes no more memory than the model does.
// The method, unless it is unspecified, replaces the model's.
func outlineFleet(watch *contain.Watch, m *sluicev1.Model, method sluicev1.Method) (*compiledFleet, error) {
	m, err := admit(watch, m)
	if err != nil {
		return nil, err
	}
	f := &compiledFleet{model: m, watch: watch, checkpoint: watch.Check, solver: solverOf[cmp.Or(method, m.GetMethod())], siteIndex: make(map[string]int, len(m.GetSites()))}
	f.places = newPlaceIndex(m.GetSites())
	f.size = takeCensus(watch, m, f.places)
	if err := f.size.check(); err != nil {
		return nil, err
	}
	f.budget = budgetOf(m)
	f.bursty, f.closed = slices.ContainsFunc(m.GetClasses(), isBursty), slices.ContainsFunc(m.GetClasses(), fleet.IsClosed)
	f.objective.open, f.objective.background = fleet.Weights(m.GetObjective())
	f.objective.costPrice = m.GetObjective().GetCostPrice()
	for i, site := range m.GetSites() {
		f.siteIndex[site.GetName()] = i
	}
	f.classes = make([]class, len(m.GetClasses()))
	f.eachClass(func(i int) { f.classes[i] = f.newClass(i) })
	f.listStations(m)
	f.addQuotas(m.GetZones())
	f.routes = f.newRouteTable(m.GetRoutes())
	return f, nil
}

func newFleet(watch *contain.Watch, m *sluicev1.Model, method sluicev1.Method) (*compiledFleet, error) {
	f, err := outlineFleet(watch, m, method)
	if err != nil {
		return nil, err
	}
	return f, f.complete()
}

func newFleetToSearch(watch *contain.Watch, m *sluicev1.Model, method sluicev1.Method) (*compiledFleet, error) {
	f, err := outlineFleet(watch, m, method)
	if err == nil {
		err = f.countArcs()
	}
	if err != nil {
		return nil, err
	}
	return f, f.complete()
}

// complete prepares the stations of an outline, and finds where each task can run.
func (f *compiledFleet) complete() error {
	if err := f.prepareStations(); err != nil {
		return err
	}
	f.eachClass(f.addTasks)
	return nil
}

func (f *compiledFleet) eachClass(do func(class int)) {
	parallel.Ranges(len(f.classes), float64(100*len(f.classes)*len(f.siteIndex)), func(from, to int) {
		for i := from; i < to; i++ {
			f.watch.Check()
			do(i)
		}
	})
}

func (f *compiledFleet) listStations(m *sluicev1.Model) {
	f.stations = make([]station, 0, len(m.GetSites())+len(m.GetLinks()))
	for _, site := range m.GetSites() {
		f.stations = append(f.stations, station{site: site, resources: site.GetResources(), replicas: float64(fleet.Replicas(site))})
	}
	for _, link := range m.GetLinks() {
		f.stations = append(f.stations, station{resources: []*sluicev1.Resource{link}, replicas: 1})
	}
	f.sites = f.stations[:len(m.GetSites())]
	f.work = 3000 * float64(len(f.stations))
}

func (f *compiledFleet) prepareStations() error {
	if err := f.eachStation(func(i int) error { return f.stations[i].prepare(f) }); err != nil {
		return err
	}
	bytes := f.size.bytes()
	for i := range f.stations {
		s := &f.stations[i]
		s.index, s.first, s.firstCurved = i, f.resources, len(f.curved)
		for _, name := range s.curvedLimits {
			f.curved = append(f.curved, &sluicev1.Bottleneck{Site: s.site.GetName(), Resource: name})
		}
		f.resources += len(s.bounds)
		f.work += s.work
		bytes += curvatureBytes(len(s.bounds))
	}
	return checkBytes(bytes)
}

// eachStation runs do on all stations in parallel, and returns the first station's error.
func (f *compiledFleet) eachStation(do func(station int) error) error {
	errs := make([]error, len(f.stations))
	parallel.Ranges(len(f.stations), f.work, func(from, to int) {
		for i := from; i < to; i++ {
			f.watch.Check()
			errs[i] = do(i)
		}
	})
	return cmp.Or(errs...)
}

func (f *compiledFleet) addQuotas(zones []*sluicev1.Zone) {
	index := map[string]int{}
	for _, zone := range zones {
		if zone.MaxLeavingShare != nil {
			index[zone.GetName()] = len(f.quotas)
			f.quotas = append(f.quotas, zone)
		}
	}
	f.quotaOf = slices.Repeat([]int{noQuota}, len(f.sites))
	for i := range f.sites {
		if quota, limited := index[f.sites[i].site.GetZone()]; limited {
			f.quotaOf[i] = quota
		}
	}
}

// newClass returns a class without its tasks, whose uses depend on the stations' methods.
func (f *compiledFleet) newClass(index int) class {
	declared := f.model.GetClasses()[index]
	c := class{index: index, name: declared.GetName(), transfer: fleet.Transfer(declared)}
	for name, rate := range declared.GetArrivals() {
		c.origins = append(c.origins, origin{site: f.siteIndex[name], rate: rate})
	}
	for name, clients := range declared.GetPopulation() {
		c.origins = append(c.origins, origin{site: f.siteIndex[name], population: int(clients)})
	}
	slices.SortFunc(c.origins, func(a, b origin) int { return a.site - b.site })
	for _, o := range c.origins {
		c.rate += o.rate
	}
	return c
}

func (f *compiledFleet) addTasks(index int) {
	c := &f.classes[index]
	for t, declared := range fleet.Tasks(f.model.GetClasses()[index]) {
		c.tasks = append(c.tasks, task{declared.GetName(), f.findHosts(index, t, declared.GetDemands())})
	}
}

type namedDemand struct {
	resource string
	seconds  float64
}

// sortedDemands fixes the order of a map, and with it the rounding of every sum over it.
func sortedDemands(demands map[string]float64) []namedDemand {
	sorted := make([]namedDemand, 0, len(demands))
	for _, name := range slices.Sorted(maps.Keys(demands)) {
		sorted = append(sorted, namedDemand{name, demands[name]})
	}
	return sorted
}

func (f *compiledFleet) findHosts(class, task int, keys map[string]*sluicev1.Demands) []host {
	sorted, widest := make(map[*sluicev1.Demands][]namedDemand, len(keys)), 0
	for _, needs := range keys {
		sorted[needs] = sortedDemands(needs.GetSeconds())
		widest = max(widest, len(needs.GetSeconds()))
	}
	f.watch.Check()
	sites := f.places.matched(keys)
	hosts, uses := make([]host, 0, len(sites)), make([]flowdev.Use, 0, widest*len(sites))
	for _, i := range sites {
		s := &f.sites[i]
		needs, matched := fleet.MostSpecific(keys, s.site)
		if !matched {
			continue
		}
		demands, start := sorted[needs], len(uses)
		for _, demand := range demands {
			j := fleet.ResourceIndex(s.resources, demand.resource)
			if j >= 0 {
				uses = append(uses, flowdev.Use{Resource: s.first + j, Amount: demand.seconds / fleet.Speed(s.resources[j]) / s.replicas})
			}
		}
		if len(uses)-start < len(demands) {
			uses = uses[:start]
			continue
		}
		if s.hasExtras() {
			f.watch.Check()
			uses = s.appendExtras(uses, job{class, task, s.serviceTimes(needs.GetSeconds())})
		}
		hosts = append(hosts, host{i, slices.Clip(uses[start:])})
	}
	if len(hosts) < cap(hosts)/2 {
		return compactHosts(hosts)
	}
	return hosts
}

// compactHosts copies hosts out of the room that was made for more.
func compactHosts(hosts []host) []host {
	hosts = slices.Clone(hosts)
	for i := range hosts {
		hosts[i].uses = slices.Clone(hosts[i].uses)
	}
	return hosts
}

// bottleneck names a resource of the flow problem, where the quotas follow the stations' resources.
// The curved limits come last.
func (f *compiledFleet) bottleneck(resource int) *sluicev1.Bottleneck {
	if curved := resource - f.resources - len(f.quotas); curved >= 0 {
		return f.curved[curved]
	}
	if resource >= f.resources {
		return &sluicev1.Bottleneck{Zone: f.quotas[resource-f.resources].GetName()}
	}
	after, _ := slices.BinarySearchFunc(f.stations, resource+1, func(s station, first int) int { return s.first - first })
	s := &f.stations[after-1]
	return &sluicev1.Bottleneck{Site: s.site.GetName(), Resource: s.nameOf(resource - s.first)}
}

func (f *compiledFleet) siteName(site int) string { return f.sites[site].site.GetName() }
