package model

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Bytes and arithmetic operations for each part of a compiled fleet, with its search and its plan.
const (
	bytesPerHost, bytesPerArc, bytesPerUse, bytesPerStation = 250, 300, 60, 2500
	// bytesPerPair is for two resources that one arc uses, and bytesPerCurvature for two coordinates of one station.
	bytesPerPair, bytesPerCurvature = 4, 64
	// bytesPerRate is for each server of a resource that needs a table of its rates.
	bytesPerRate = 16

	workPerHost, workPerArc, workPerStation = 600, 300, 6000
)

// census is the size of a valid model once compiled. Taking it is no dearer than reading the model.
type census struct {
	// hosts counts the pairs of a task and a site that can run it, and arcs is a lower bound on those of the flow graph.
	hosts, arcs float64
	// uses counts the resources that hosts use, and pairs the pairs among each host's.
	uses, pairs float64
	// stationBytes is what the sites and links take, apart from their hosts.
	stationBytes float64
	stations     float64
}

func (c census) bytes() float64 {
	return bytesPerHost*c.hosts + bytesPerArc*c.arcs + bytesPerUse*c.uses + bytesPerPair*c.pairs + c.stationBytes
}

// planWork is the arithmetic of compiling the fleet and writing out a plan, without the queues.
func (c census) planWork() float64 { return workPerHost*c.hosts + workPerStation*c.stations }

// stepWork is that of one step of the search, without the queues.
func (c census) stepWork() float64 { return workPerArc*c.arcs + 20*c.uses + 2*c.pairs }

func (c census) check() error {
	if c.hosts > limitArcs {
		return tooLarge("its tasks can run in %.0f places in all, and the limit is %d; let classes run in fewer sites, or merge equal sites with replicas",
			c.hosts, limitArcs)
	}
	return checkBytes(c.bytes())
}

func checkBytes(bytes float64) error {
	if bytes > limitBytes {
		return tooLarge("solving it would take about %.0f GiB of memory, and the limit is %d GiB", bytes/(1<<30), limitBytes>>30)
	}
	return nil
}

// sizeError is ErrTooLarge with a reason of its own.
type sizeError string

func (e sizeError) Error() string { return "the model is too large: " + string(e) }
func (e sizeError) Unwrap() error { return ErrTooLarge }

func tooLarge(format string, args ...any) error { return sizeError(fmt.Sprintf(format, args...)) }

func takeCensus(watch *contain.Watch, m *sluicev1.Model, places *placeIndex) census {
	c := census{stations: float64(len(m.GetSites()) + len(m.GetLinks()))}
	// A bursty class has a coordinate of its own at each resource that it uses.
	bursts := 0.0
	for _, class := range m.GetClasses() {
		sources, widest := float64(len(class.GetArrivals())+len(class.GetPopulation())), 0.0
		for _, task := range fleet.Tasks(class) {
			watch.Check()
			hosts, uses, pairs := places.countHosts(task.GetDemands())
			c.hosts, c.uses, c.pairs, widest = c.hosts+hosts, c.uses+uses, c.pairs+pairs, max(widest, uses)
			if len(class.GetArrivals())+len(class.GetPopulation()) > 0 {
				c.arcs, sources = c.arcs+2*sources+hosts, hosts
			}
		}
		if isBursty(class) {
			bursts += widest
		}
	}
	// The sum of the squares of the sites' coordinates is least if they are spread evenly.
	c.stationBytes = bytesPerCurvature*bursts*bursts/float64(len(m.GetSites())) + bytesPerStation*c.stations
	// Each class keeps its use of every link.
	c.stationBytes += 8 * float64(len(m.GetClasses())*len(m.GetLinks()))
	for _, site := range m.GetSites() {
		c.stationBytes += tableBytes(site, site.GetResources(), bursts > 0)
	}
	c.stationBytes += tableBytes(nil, m.GetLinks(), bursts > 0)
	return c
}

// tableBytes is the memory of a station's demands and tables of rates.
func tableBytes(site *sluicev1.Site, resources []*sluicev1.Resource, bursty bool) float64 {
	tabled := bursty || len(site.GetPools()) > 0 || slices.ContainsFunc(site.GetBackground(), func(work *sluicev1.Background) bool {
		return fleet.Rank(work) < 0 || fleet.StreamSCV(work) != 1
	})
	bytes := bytesPerUse * float64(len(resources)*len(site.GetBackground()))
	for _, r := range resources {
		if tabled || r.GetMttr() > 0 {
			bytes += bytesPerRate * float64(fleet.Servers(r))
		}
	}
	for _, task := range site.GetLayered().GetTasks() {
		bytes += 8 * float64(len(task.GetEntries())*len(task.GetEntries()))
	}
	return bytes
}

// placeIndex finds the sites that the keys of demands match.
type placeIndex struct {
	sites []*sluicev1.Site
	// members lists in order the sites that a site's name, a zone or "*" matches.
	members map[string][]int
	// equipped remembers how many of a place's sites have some set of resources.
	equipped map[[2]string]float64
}

func newPlaceIndex(sites []*sluicev1.Site) *placeIndex {
	p := &placeIndex{sites: sites, members: make(map[string][]int, len(sites)+1), equipped: map[[2]string]float64{}}
	all := make([]int, len(sites))
	for i, site := range sites {
		all[i] = i
		p.members[site.GetName()] = all[i : i+1 : i+1]
		if zone := site.GetZone(); zone != "" {
			p.members[zone] = append(p.members[zone], i)
		}
	}
	p.members[fleet.Anywhere] = all
	return p
}

// matched lists in order the sites that some key matches. The caller must not change the list.
func (p *placeIndex) matched(keys map[string]*sluicev1.Demands) (sites []int) {
	if _, anywhere := keys[fleet.Anywhere]; anywhere || len(keys) > len(p.sites)/2 {
		return p.members[fleet.Anywhere]
	}
	for key := range keys {
		sites = append(sites, p.members[key]...)
	}
	slices.Sort(sites)
	return slices.Compact(sites)
}

// countHosts counts the sites that can run a task, without going through them. Each key adds
// the sites that have what it names, and takes its own from the wider key that it overrides.
func (p *placeIndex) countHosts(keys map[string]*sluicev1.Demands) (hosts, uses, pairs float64) {
	add := func(place string, needs *sluicev1.Demands, sign float64) {
		count, width := sign*p.countEquipped(place, needs.GetSeconds()), float64(len(needs.GetSeconds()))
		hosts, uses, pairs = hosts+count, uses+count*width, pairs+count*(width+2)*(width+3)/2
	}
	for key, needs := range keys {
		if add(key, needs, 1); key == fleet.Anywhere {
			continue
		}
		wider, overridden := keys[fleet.Anywhere]
		if site := p.sites[p.members[key][0]]; site.GetName() == key {
			if ofZone, has := keys[site.GetZone()]; has {
				wider, overridden = ofZone, true
			}
		}
		if overridden {
			add(key, wider, -1)
		}
	}
	return hosts, uses, pairs
}

func (p *placeIndex) countEquipped(place string, demands map[string]float64) (count float64) {
	const fewSites = 4
	members := p.members[place]
	if len(members) <= fewSites {
		return p.countAmong(members, demands)
	}
	key := [2]string{place, strings.Join(slices.Sorted(maps.Keys(demands)), "\xff")}
	count, known := p.equipped[key]
	if !known {
		count = p.countAmong(members, demands)
		p.equipped[key] = count
	}
	return count
}

func (p *placeIndex) countAmong(members []int, demands map[string]float64) (count float64) {
	for _, i := range members {
		found := 0
		for _, r := range p.sites[i].GetResources() {
			if _, named := demands[r.GetName()]; named {
				found++
			}
		}
		if found == len(demands) {
			count++
		}
	}
	return count
}

// countArcs makes the census's arcs exact, unless they are sure to be few. It must precede a search.
func (f *compiledFleet) countArcs() error {
	const few = 1e5
	tasks, groups := 0, len(f.routes.from.member)*len(f.routes.to.member)
	for _, class := range f.model.GetClasses() {
		tasks += max(1, len(class.GetTasks()))
	}
	if (f.size.arcs+float64(tasks)*float64(groups))*float64(1+len(f.quotas)) < few {
		return nil
	}
	arcs := 0.0
	for i := 0; i < len(f.classes) && max(arcs, f.size.arcs) <= limitArcs; i++ {
		arcs += f.arcsOf(i)
	}
	if f.size.arcs = max(arcs, f.size.arcs); f.size.arcs > limitArcs {
		return tooLarge("it has over %d choices of route; write routes between zones and not between sites, or let classes run in fewer sites", limitArcs)
	}
	return f.size.check()
}

// arcsOf is what planStages will find for a class.
func (f *compiledFleet) arcsOf(index int) (arcs float64) {
	tasks := fleet.Tasks(f.model.GetClasses()[index])
	streams := f.splitByQuota(&f.classes[index], len(tasks))
	var sources, exits float64
	for _, s := range streams {
		groups := map[int]bool{}
		for _, o := range s.origins {
			groups[f.routes.from.of[o.site]] = true
		}
		sources, exits = sources+float64(len(s.origins)), exits+float64(len(groups))
	}
	copies := float64(len(streams))
	for t := 0; t < len(tasks) && copies > 0 && arcs <= limitArcs; t++ {
		f.watch.Check()
		keys := tasks[t].GetDemands()
		hosts, _, _ := f.places.countHosts(keys)
		entries, nextExits := 1, 1
		if len(f.routes.from.member)+len(f.routes.to.member) > 2 {
			entries, nextExits = f.groupsOfHosts(keys, hosts)
		}
		arcs += 2*sources + exits*float64(entries) + copies*hosts
		sources, exits = copies*hosts, copies*float64(nextExits)
	}
	return arcs
}

func (f *compiledFleet) groupsOfHosts(keys map[string]*sluicev1.Demands, hosts float64) (to, from int) {
	if int(hosts) == len(f.sites) {
		return len(f.routes.to.member), len(f.routes.from.member)
	}
	entries, exits := newNumbering(&f.routes.to), newNumbering(&f.routes.from)
	for _, site := range f.places.matched(keys) {
		if _, runs := fleet.DemandsAt(keys, f.sites[site].site); runs {
			entries.of(site)
			exits.of(site)
		}
	}
	return len(entries.groups), len(exits.groups)
}

// checkRows refuses a routing that is too large to write out, as when thousands of origins each spread over thousands of sites.
func (f *compiledFleet) checkRows(route router) error {
	most := 0.0
	for _, c := range f.classes {
		sources := 1.0
		for _, t := range c.tasks {
			most, sources = most+float64(len(c.origins))*sources*float64(len(t.hosts)), float64(len(t.hosts))
		}
	}
	if most <= limitWeights {
		return nil
	}
	weights := 0
	return f.follow(route, func(_ decision, _ float64, targets []target) {
		if weights += len(targets); weights > limitWeights {
			contain.Abandon(tooLarge("its routing would have over %d weights; merge equal sites with replicas", limitWeights))
		}
	})
}
