package control

import (
	"cmp"
	"math"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Bounds that keep a simplified site cheap, and within a model's limits.
const (
	maxSimpleServers, maxSimplePopulation = 10_000, 200
	leastSpeed, mostSpeed                 = 1e-12, 1e12
)

// isIntricate says that a site has more than servers and a few streams, and so may be dear to solve.
func isIntricate(site *sluicev1.Site) bool {
	return site.GetLayered() != nil || len(site.GetPools()) > 0 ||
		slices.ContainsFunc(site.GetResources(), func(r *sluicev1.Resource) bool {
			return fleet.ServesInOneVisit(r) || r.GetMttr() > 0 || len(r.GetThroughputCurve()) > 0
		}) ||
		slices.ContainsFunc(site.GetBackground(), func(work *sluicev1.Background) bool {
			return work.GetPopulation() > 0 || fleet.Rank(work) != 0 || fleet.StreamSCV(work) != 1
		})
}

// simplified returns a site in product form with about the same capacity: plain servers, one closed
// chain at most, and no pools. It misjudges delays, but a rough share is better than none.
func simplified(site *sluicev1.Site) *sluicev1.Site {
	simple := shallow(site)
	simple.Resources, simple.Background, simple.Pools, simple.Approximate = nil, nil, nil, false
	for _, resource := range site.GetResources() {
		simple.Resources = append(simple.Resources, plainResource(resource))
	}
	for _, pool := range site.GetPools() {
		if len(pool.GetClasses()) == 0 {
			shareOut(pool.GetSize(), fleet.Held(site.GetPools(), pool), simple.GetResources())
		}
	}
	var chains []*sluicev1.Background
	for _, work := range site.GetBackground() {
		if work.GetPopulation() > 0 {
			chains = append(chains, work)
		} else if work.GetRate() > 0 {
			simple.Background = append(simple.Background, &sluicev1.Background{Name: work.GetName(), Rate: work.Rate, Demands: work.GetDemands()})
		}
	}
	if len(chains) > 0 {
		simple.Background = append(simple.Background, thinned(site, mergeChains(site, chains)))
	}
	return simple
}

// plainResource keeps a resource's greatest throughput and, for a curve, about that of a lone job.
func plainResource(r *sluicev1.Resource) *sluicev1.Resource {
	plain := &sluicev1.Resource{
		Name: r.GetName(), Kind: r.GetKind(), Servers: r.Servers, MaxUtilization: r.MaxUtilization, UnitCost: r.UnitCost, AtLeast: r.GetAtLeast(),
	}
	speed := fleet.Speed(r) * fleet.Availability(r)
	if curve := r.GetThroughputCurve(); len(curve) > 0 {
		// Under a heavy load it is the last point that holds.
		full := curve[len(curve)-1]
		servers := min(max(1, math.Round(full/curve[0])), float64(len(curve)))
		plain.Servers, speed = new(uint32(servers)), speed*full/servers
	}
	plain.Speed = new(min(max(speed, leastSpeed), mostSpeed))
	return plain
}

// shareOut divides a pool's tokens evenly among the resources that it holds, so that together
// they serve no more jobs at once than it admits. What a small resource cannot use goes to the others.
func shareOut(tokens uint32, held []string, resources []*sluicev1.Resource) {
	sharers := slices.DeleteFunc(slices.Clone(resources), func(r *sluicev1.Resource) bool { return !slices.Contains(held, r.GetName()) })
	slices.SortStableFunc(sharers, func(a, b *sluicev1.Resource) int { return cmp.Compare(fleet.Capacity(a), fleet.Capacity(b)) })
	left := float64(min(tokens, maxSimpleServers))
	for i, r := range sharers {
		share := max(1, math.Floor(left/float64(len(sharers)-i)))
		if share < fleet.Capacity(r) {
			r.Kind, r.Servers = sluicev1.ResourceKind_RESOURCE_KIND_PS, new(uint32(share))
		}
		left -= fleet.Capacity(r)
	}
}

// mergeChains weighs each chain by its throughput with no queueing, so that the one chain then offers the same load.
func mergeChains(site *sluicev1.Site, chains []*sluicev1.Background) *sluicev1.Background {
	if len(chains) == 1 {
		only := proto.CloneOf(chains[0])
		only.Priority = sluicev1.Priority_PRIORITY_UNSPECIFIED
		return only
	}
	throughputs, total, population := make([]float64, len(chains)), 0.0, uint32(0)
	for k, chain := range chains {
		throughputs[k] = unloadedThroughput(site, chain)
		total, population = total+throughputs[k], population+chain.GetPopulation()
	}
	merged := &sluicev1.Background{Name: chains[0].GetName(), Population: &population, Demands: weights{}}
	for k, chain := range chains {
		merged.ThinkTime = min(merged.ThinkTime+chain.GetThinkTime()*throughputs[k]/total, maxAmount)
		for resource, seconds := range chain.GetDemands() {
			merged.Demands[resource] = min(merged.Demands[resource]+seconds*(throughputs[k]/total), maxAmount)
		}
	}
	return merged
}

// thinned cuts a chain's population to what is quick to solve exactly, and its think time so that it offers the
// same load. Only a chain that keeps more jobs than that in service at once is understated.
func thinned(site *sluicev1.Site, chain *sluicev1.Background) *sluicev1.Background {
	if population := float64(chain.GetPopulation()); population > maxSimplePopulation {
		busy := unloadedSeconds(site, chain.GetDemands())
		chain.Population, chain.ThinkTime = new(uint32(maxSimplePopulation)), max(0, (chain.GetThinkTime()+busy)*maxSimplePopulation/population-busy)
	}
	return chain
}

func unloadedThroughput(site *sluicev1.Site, chain *sluicev1.Background) float64 {
	const shortestCycle = 1e-12
	return float64(chain.GetPopulation()) / max(chain.GetThinkTime()+unloadedSeconds(site, chain.GetDemands()), shortestCycle)
}

// opened turns the chain of a site that [simplified] has made into an open stream. Closed
// jobs slow down as a resource fills, so the stream leaves some room at each.
func opened(site *sluicev1.Site) *sluicev1.Site {
	const mostOfRoom = 0.9
	for _, work := range site.GetBackground() {
		if work.GetPopulation() == 0 {
			continue
		}
		rate := min(unloadedThroughput(site, work), maxAmount)
		for _, resource := range site.GetResources() {
			if demand := work.GetDemands()[resource.GetName()]; demand > 0 {
				rate = min(rate, mostOfRoom*max(0, throughput(resource)-openBackground(site, resource))/demand)
			}
		}
		work.Population, work.ThinkTime, work.Rate = nil, 0, &rate
	}
	return site
}
