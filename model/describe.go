package model

import (
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/mva/mixed"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// placement is one replica of a station within a network of package mixed.
type placement struct {
	*station
	// centres counts the network's. The rest are the indices at which the station's parts begin.
	centres, centre, pool, background int
	// pools lists the site's pools by position, each before those nested in it.
	pools []*sluicev1.Pool
}

// place adds a replica to a spec that will have so many centres in all.
// Every background entry is both a chain and a stream, one of them empty.
func (s *station) place(spec *mixed.Spec, centres int) placement {
	p := placement{station: s, centres: centres, centre: len(spec.Centres), pool: len(spec.Pools), background: len(spec.Chains)}
	for _, r := range s.resources {
		spec.Centres = append(spec.Centres, centreOf(r))
	}
	p.addPools(spec)
	for _, work := range s.site.GetBackground() {
		times := s.serviceTimes(work.GetDemands())
		chain := mixed.Chain{Population: int(work.GetPopulation()), ThinkTime: work.GetThinkTime(), Priority: fleet.Rank(work)}
		stream := mixed.Stream{Rate: work.GetRate(), Burstiness: burstiness(fleet.StreamSCV(work), 1), Priority: chain.Priority}
		takes := p.takes(fleet.Taker{Name: work.GetName(), Background: true}, times)
		if work.Rate != nil {
			stream.Demands, stream.Takes, chain.Demands = p.widen(times), takes, p.widen(nil)
		} else {
			chain.Demands, chain.Takes, stream.Demands = p.widen(times), takes, p.widen(nil)
		}
		spec.Chains, spec.Streams = append(spec.Chains, chain), append(spec.Streams, stream)
	}
	return p
}

func centreOf(r *sluicev1.Resource) mixed.Centre {
	centre := mixed.Centre{
		Servers: fleet.Servers(r), SCV: fleet.SCV(r), PerClass: fleet.ServesInOneVisit(r),
		MTBF: r.GetMtbf(), MTTR: r.GetMttr(), Restart: r.GetRecovery() == sluicev1.Recovery_RECOVERY_RESTART,
		Propagation: r.GetPropagationDelay(),
	}
	centre.FCFS = centre.PerClass || r.GetKind() == sluicev1.ResourceKind_RESOURCE_KIND_FCFS
	if len(r.GetThroughputCurve()) > 0 {
		centre.Curve = r.GetThroughputCurve()
	}
	return centre
}

func (p *placement) addPools(spec *mixed.Spec) {
	declared := p.site.GetPools()
	p.pools = slices.DeleteFunc(slices.Clone(declared), func(pool *sluicev1.Pool) bool { return fleet.IsNested(declared, pool) })
	for i := 0; i < len(p.pools); i++ {
		pool := mixed.Pool{Tokens: int(p.pools[i].GetSize()), Retry: p.pools[i].GetRetryTime()}
		for _, name := range p.pools[i].GetHolds() {
			if inner := fleet.PoolIndex(declared, name); inner >= 0 {
				pool.Inner, p.pools = append(pool.Inner, p.pool+len(p.pools)), append(p.pools, declared[inner])
			} else {
				pool.Centres = append(pool.Centres, p.centre+fleet.ResourceIndex(p.resources, name))
			}
		}
		spec.Pools = append(spec.Pools, pool)
	}
}

// widen turns times by resource into demands by centre.
func (p *placement) widen(times []float64) []float64 {
	demands := make([]float64, p.centres)
	copy(demands[p.centre:], times)
	return demands
}

// takes lists the outermost pools whose tokens some work needs, given its times by resource.
func (p *placement) takes(taker fleet.Taker, times []float64) (takes []mixed.Take) {
	uses := func(name string) bool { return times[fleet.ResourceIndex(p.resources, name)] > 0 }
	for i, pool := range p.pools {
		if !fleet.IsNested(p.pools, pool) && taker.Needs(pool) && slices.ContainsFunc(fleet.Held(p.pools, pool), uses) {
			takes = append(takes, mixed.Take{Pool: p.pool + i, Share: 1})
		}
	}
	return takes
}

// stream describes movable work, at the whole rate of its class.
func (p *placement) stream(f *compiledFleet, j job) mixed.Stream {
	c, declared := &f.classes[j.class], f.model.GetClasses()[j.class]
	return mixed.Stream{
		Rate: c.rate, Demands: p.widen(j.demands), Source: j.class, Takes: p.takes(fleet.Taker{Name: c.name}, j.demands),
		Burstiness: burstiness(fleet.ArrivalSCV(declared), len(fleet.Tasks(declared))),
	}
}

// burstiness keeps smooth arrivals from cancelling all queueing, which would let a resource fill
// at no cost. A job's tasks share its smoothness, since each comes when the last is done.
func burstiness(scv float64, tasks int) float64 {
	if scv < 1 {
		return max(scv-1, -0.99) / float64(tasks)
	}
	return scv - 1
}

// read takes the replica's part of a solution, but for the times.
func (p *placement) read(solution *mixed.Solution) *steadyState {
	state := newSteadyState(0, len(p.resources))
	state.converged = solution.Converged
	for j, resource := range p.resources {
		centre, full := solution.Centres[p.centre+j], fleet.FullLoad(resource)
		state.pressing[j] = min(1, (centre.Busy-centre.Yielding)/full)
		state.resources[j] = &sluicev1.ResourceResult{Name: resource.GetName(), Utilization: min(1, centre.Busy/full), QueueMean: centre.Mean}
	}
	for k, work := range p.site.GetBackground() {
		chain, stream := solution.Chains[p.background+k], solution.Streams[p.background+k]
		state.background = append(state.background, &sluicev1.BackgroundResult{
			Name: work.GetName(), Throughput: chain.Throughput + work.GetRate(), ResponseTime: chain.ResponseTime + stream,
		})
	}
	for _, declared := range p.site.GetPools() {
		pool := solution.Pools[p.pool+slices.Index(p.pools, declared)]
		state.saturation = append(state.saturation, pool.Saturation/mixed.Saturated)
		state.pools = append(state.pools, &sluicev1.PoolResult{
			Name: declared.GetName(), Utilization: min(1, pool.Held/float64(declared.GetSize())), WaitTime: pool.Wait,
		})
	}
	return state
}
