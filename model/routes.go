package model

import (
	"github.com/sluice-lb/sluice/flowdev"
	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// route is what one job pays to change site, for a class whose transfer is 1.
type route struct {
	latency, cost float64
	links         []linkDemand
}

type linkDemand struct {
	link    *station
	seconds float64
}

// appendUses appends the load on the links from one job of a class a second.
func (r *route) appendUses(uses []flowdev.Use, c *class) []flowdev.Use {
	for _, d := range r.links {
		seconds := d.link.occupancy(c.transfer * d.seconds)
		uses = append(uses, flowdev.Use{Resource: d.link.first, Amount: seconds})
		if d.link.hasExtras() {
			uses = d.link.appendExtras(uses, job{class: c.index, demands: []float64{seconds}})
		}
	}
	return uses
}

// routeTable finds the route between two sites. Sites that no route or quota tells
// apart form a group, so a fleet of ten zones has a hundred pairs whatever its size.
// It is not safe for concurrent use.
type routeTable struct {
	// routes ends with the free route of a pair that nothing matches.
	routes   []route
	matcher  *fleet.Routes
	sites    []station
	from, to grouping
	// found caches, by group and group, one more than the index of the route.
	found [][]int32
}

type grouping struct {
	// of is each site's group.
	of []int

	// member is one site of each group.
	member []int
}

func (f *compiledFleet) newRouteTable(declared []*sluicev1.Route) routeTable {
	links := map[string]*station{}
	for i := len(f.sites); i < len(f.stations); i++ {
		links[f.stations[i].resources[0].GetName()] = &f.stations[i]
	}
	t := routeTable{routes: make([]route, len(declared)+1), matcher: fleet.NewRoutes(declared), sites: f.sites}
	for i, r := range declared {
		f.watch.Check()
		t.routes[i] = route{latency: r.GetLatency(), cost: r.GetCost()}
		for _, demand := range sortedDemands(r.GetDemands()) {
			link := links[demand.resource]
			t.routes[i].links = append(t.routes[i].links, linkDemand{link, demand.seconds / fleet.Speed(link.resources[0])})
		}
	}
	t.from, t.to = f.groupSites(t.matcher.StartAt), f.groupSites(t.matcher.EndAt)
	t.found = make([][]int32, len(t.from.member))
	return t
}

func (f *compiledFleet) groupSites(named func(place string) bool) grouping {
	g := grouping{of: make([]int, len(f.sites))}
	index := map[string]int{}
	for i := range f.sites {
		site := f.sites[i].site
		place := fleet.Anywhere
		if named(site.GetName()) {
			place = site.GetName()
		} else if named(site.GetZone()) || f.quotaOf[i] != noQuota {
			place = site.GetZone()
		}
		group, known := index[place]
		if !known {
			group = len(g.member)
			index[place], g.member = group, append(g.member, i)
		}
		g.of[i] = group
	}
	return g
}

// between returns the route between two different sites.
func (t *routeTable) between(from, to int) *route {
	return t.betweenGroups(t.from.of[from], t.to.of[to])
}

func (t *routeTable) betweenGroups(from, to int) *route {
	if t.found[from] == nil {
		t.found[from] = make([]int32, len(t.to.member))
	}
	if t.found[from][to] == 0 {
		t.found[from][to] = int32(1 + t.matcher.Match(t.sites[t.from.member[from]].site, t.sites[t.to.member[to]].site))
	}
	return &t.routes[t.found[from][to]-1]
}
