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
	first    map[[2]string]int
	from, to grouping
	// found caches, by group and group, one more than the index of the route.
	found [][]int32
}

type grouping struct {
	// of is each site's group.
	of []int
	// keys lists, for each group, the names by which routes match it.
	keys [][]string
	// member is one site of each group.
	member []int
}

func (f *compiledFleet) newRouteTable(declared []*sluicev1.Route) routeTable {
	links := map[string]*station{}
	for i := len(f.sites); i < len(f.stations); i++ {
		links[f.stations[i].resources[0].GetName()] = &f.stations[i]
	}
	t := routeTable{routes: make([]route, len(declared)+1), first: map[[2]string]int{}}
	starts, ends := map[string]bool{}, map[string]bool{}
	for i, r := range declared {
		pair := [2]string{r.GetFrom(), r.GetTo()}
		if _, shadowed := t.first[pair]; shadowed {
			continue
		}
		t.first[pair], starts[r.GetFrom()], ends[r.GetTo()] = i, true, true
		t.routes[i] = route{latency: r.GetLatency(), cost: r.GetCost()}
		for _, demand := range sortedDemands(r.GetDemands()) {
			link := links[demand.resource]
			t.routes[i].links = append(t.routes[i].links, linkDemand{link, demand.seconds / fleet.Speed(link.resources[0])})
		}
	}
	t.from, t.to = f.groupSites(starts), f.groupSites(ends)
	t.found = make([][]int32, len(t.from.keys))
	return t
}

func (f *compiledFleet) groupSites(named map[string]bool) grouping {
	g := grouping{of: make([]int, len(f.sites))}
	index := map[string]int{}
	for i := range f.sites {
		site := f.sites[i].site
		keys := append(make([]string, 0, 3), "*")
		if named[site.GetZone()] || f.quotaOf[i] != noQuota {
			keys = append(keys, site.GetZone())
		}
		if named[site.GetName()] {
			keys = append(keys, site.GetName())
		}
		group, known := index[keys[len(keys)-1]]
		if !known {
			group = len(g.keys)
			index[keys[len(keys)-1]] = group
			g.keys, g.member = append(g.keys, keys), append(g.member, i)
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
		t.found[from] = make([]int32, len(t.to.keys))
	}
	if t.found[from][to] == 0 {
		earliest := len(t.routes) - 1
		for _, start := range t.from.keys[from] {
			for _, end := range t.to.keys[to] {
				if i, matches := t.first[[2]string{start, end}]; matches {
					earliest = min(earliest, i)
				}
			}
		}
		t.found[from][to] = int32(earliest + 1)
	}
	return &t.routes[t.found[from][to]-1]
}
