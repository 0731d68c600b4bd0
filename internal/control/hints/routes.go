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
	sites   []*sluicev1.Site
	matcher *fleet.Routes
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
	r := routes{sites: m.GetSites(), matcher: fleet.NewRoutes(m.GetRoutes()), found: make([][]int32, len(m.GetSites()))}
	for _, route := range m.GetRoutes() {
		priced := pricedRoute{route.GetLatency(), freeMove}
		priced.marginal = m.GetObjective().GetCostPrice() * route.GetCost()
		for j := 0; j < len(m.GetLinks()) && len(route.GetDemands()) > 0; j++ {
			priced.addLink(m.GetLinks()[j], plan.GetLinks()[j], route.GetDemands())
		}
		r.priced = append(r.priced, priced)
	}
	r.priced = append(r.priced, pricedRoute{move: freeMove})
	firstOfZone := map[string]int{}
	for i, site := range r.sites {
		place, known := firstOfZone[site.GetZone()]
		if r.matcher.StartAt(site.GetName()) || r.matcher.EndAt(site.GetName()) {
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
		r.found[from][to] = int32(1 + r.matcher.Match(r.sites[from], r.sites[to]))
	}
	p, transfer := &r.priced[r.found[from][to]-1], fleet.Transfer(class)
	return move{p.latency + transfer*p.time, p.latency + transfer*p.marginal, p.headroom}
}
