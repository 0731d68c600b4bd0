package hints

import (
	"math"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// move is what one job pays on a route.
type move struct{ time, marginal, headroom float64 }

var freeMove = move{headroom: math.Inf(1)}

// routes prices moves between sites. A search for spares asks about most pairs, many times over.
type routes struct {
	sites []*sluicev1.Site
	// first is one more than the index of the first route written for two places.
	first map[[2]string]int
	// priced has one entry for each route, and a last for moves that match none.
	priced []pricedRoute
	// place is, by site, the first site that no route tells apart from it.
	place []int
	// found caches the matches, by place and place.
	found [][]int32
}

// pricedRoute has, beside the latency, the parts of a move that grow with the class's transfer.
type pricedRoute struct {
	latency float64
	move
}

func newRoutes(m *sluicev1.Model, plan *sluicev1.Plan) routes {
	r := routes{sites: m.GetSites(), first: map[[2]string]int{}, found: make([][]int32, len(m.GetSites()))}
	for i, route := range m.GetRoutes() {
		if pair := [2]string{route.GetFrom(), route.GetTo()}; r.first[pair] == 0 {
			r.first[pair] = i + 1
		}
		priced := pricedRoute{route.GetLatency(), freeMove}
		priced.marginal = m.GetObjective().GetCostPrice() * route.GetCost()
		for j := 0; j < len(m.GetLinks()) && len(route.GetDemands()) > 0; j++ {
			priced.addLink(m.GetLinks()[j], plan.GetLinks()[j], route.GetDemands())
		}
		r.priced = append(r.priced, priced)
	}
	r.priced = append(r.priced, pricedRoute{move: freeMove})
	named, firstOfZone := map[string]bool{}, map[string]int{}
	for pair := range r.first {
		named[pair[0]], named[pair[1]] = true, true
	}
	for i, site := range r.sites {
		place, known := firstOfZone[site.GetZone()]
		if named[site.GetName()] {
			place = i
		} else if !known {
			place, firstOfZone[site.GetZone()] = i, i
		}
		r.place = append(r.place, place)
	}
	return r
}

func (p *pricedRoute) addLink(declared *sluicev1.Resource, result *sluicev1.ResourceResult, demands map[string]float64) {
	if demands[declared.GetName()] == 0 {
		return
	}
	q := newQueue(declared, result, 1)
	// In an open queue with product form, the marginal stretch is the variance over the load.
	marginal := q.stretch
	if busy := result.GetUtilization() * q.servers; busy > 0 {
		marginal = max(marginal, result.GetQueueStdDev()*result.GetQueueStdDev()/busy)
	}
	p.time += q.service(demands) * q.stretch
	p.marginal += q.service(demands) * marginal
	p.headroom = min(p.headroom, q.headroom)
}

func (r *routes) between(from, to int, class *sluicev1.Class) move {
	if from == to {
		return freeMove
	}
	if from, to = r.place[from], r.place[to]; r.found[from] == nil {
		r.found[from] = make([]int32, len(r.sites))
	}
	if r.found[from][to] == 0 {
		r.found[from][to] = int32(r.match(r.sites[from], r.sites[to]))
	}
	p, transfer := &r.priced[r.found[from][to]-1], fleet.Transfer(class)
	return move{p.latency + transfer*p.time, p.latency + transfer*p.marginal, p.headroom}
}

func (r *routes) match(from, to *sluicev1.Site) int {
	earliest := len(r.priced)
	for _, start := range [...]string{from.GetName(), from.GetZone(), "*"} {
		for _, end := range [...]string{to.GetName(), to.GetZone(), "*"} {
			if i := r.first[[2]string{start, end}]; i > 0 {
				earliest = min(earliest, i)
			}
		}
	}
	return earliest
}
