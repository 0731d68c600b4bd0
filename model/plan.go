package model

import (
	"slices"
	"strings"

	"gonum.org/v1/gonum/floats"
	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/flowdev"
	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// limitTolerance is the rounding by which a plan may pass a limit without breaking it.
const limitTolerance = 1e-6

// prediction is the solved queues of some traffic.
type prediction struct {
	*traffic
	plan   *sluicev1.Plan
	states []*steadyState
	// poisson says that no station disturbs the arrivals at another.
	poisson bool
	// times is an open job's time for each unit that it uses, and prices the marginal cost of load, by coordinate.
	times, prices []float64
}

// predict returns the plan for traffic that fits.
func (t *traffic) predict() (*sluicev1.Plan, error) {
	costs, prices, err := t.priceStations()
	if err != nil {
		return nil, err
	}
	p := prediction{traffic: t, states: make([]*steadyState, len(t.stations)), times: make([]float64, t.resources), prices: prices, plan: &sluicev1.Plan{
		Delay: t.delay(costs), Routing: t.rows, LoadFactor: t.factor, LocalDelay: t.localDelay(), AtLeast: fleet.LowerBounds(t.model.GetSites()),
		Sites: make([]*sluicev1.SiteResult, len(t.sites)), Links: make([]*sluicev1.ResourceResult, len(t.links())),
	}}
	p.addMethods()
	if err := t.eachStation(p.addStation); err != nil {
		return nil, err
	}
	p.plan.Converged = !slices.ContainsFunc(p.states, func(s *steadyState) bool { return !s.converged })
	p.addClasses()
	p.addLimits()
	p.plan.Objective = p.plan.Delay + t.perJob(t.objective.open*t.objective.costPrice*p.plan.CostRate)
	return p.plan, nil
}

func (t *traffic) localDelay() *float64 {
	local, err := t.newTraffic(t.stayLocal, t.factor, false)
	if err != nil || local.overload() != nil || !local.keepsCeilings() {
		return nil
	}
	costs, _, err := local.priceStations()
	if err != nil {
		return nil
	}
	return proto.Float64(local.delay(costs))
}

func (p *prediction) addStation(index int) error {
	s := &p.stations[index]
	state, err := s.queueing.solve(s.own(p.load))
	if err != nil {
		return err
	}
	if p.wantsMoments && s.exact && p.poisson {
		moments, err := s.queueing.moments(s.own(p.load))
		if err != nil {
			return err
		}
		setMoments(state.resources, moments, true)
	}
	p.states[index] = state
	copy(s.own(p.times), state.times)
	if s.site == nil {
		p.plan.Links[index-len(p.sites)] = state.resources[0]
		return nil
	}
	p.plan.Sites[index] = &sluicev1.SiteResult{
		Name: s.site.GetName(), Resources: state.resources, Background: state.background, Pools: state.pools,
		Work: p.workAt(index), Method: joinMethods(s.methods),
	}
	return nil
}

func joinMethods(methods []string) string { return strings.Join(methods, "+") }

// addMethods says what the figures rest on. A station without product form sends on a stream that
// is no longer Poisson, which leaves whatever comes next inexact.
func (p *prediction) addMethods() {
	var methods []string
	p.plan.Exact, p.poisson = true, true
	severalTasks := slices.ContainsFunc(p.classes, func(c class) bool { return len(c.tasks) > 1 })
	for i := range p.stations {
		s := &p.stations[i]
		for _, name := range s.methods {
			if !slices.Contains(methods, name) {
				methods = append(methods, name)
			}
		}
		feedsOthers := severalTasks || s.site == nil
		p.plan.Exact, p.poisson = p.plan.Exact && s.exact, p.poisson && (s.productForm || !feedsOthers)
	}
	p.plan.Exact = p.plan.Exact && p.poisson
	slices.Sort(methods)
	p.plan.Method = joinMethods(methods)
}

func (p *prediction) workAt(site int) []*sluicev1.WorkResult {
	results := make([]*sluicev1.WorkResult, 0, min(len(p.classes), 32))
	for i := range p.classes {
		for k := range p.classes[i].tasks {
			t := &p.classes[i].tasks[k]
			if h, runsHere := t.hostIndex(site); runsHere {
				results = append(results, &sluicev1.WorkResult{
					Class: p.classes[i].name, Task: t.name, Rate: p.rate(i) * p.byClass[i].visits[k][h],
					ResponseTime: p.responseTime(t.hosts[h]), MarginalDelay: priceUses(p.prices, t.hosts[h].uses),
				})
			}
		}
	}
	return results
}

func (p *prediction) responseTime(h host) float64 {
	return p.sites[h.site].replicas * priceUses(p.times, h.uses)
}

func (p *prediction) addClasses() {
	for i, own := range p.byClass {
		response := own.latency + floats.Dot(own.linkUses, p.times[p.firstLink():])
		for k, visits := range own.visits {
			for h, chance := range visits {
				if chance > 0 {
					response += chance * p.responseTime(p.classes[i].tasks[k].hosts[h])
				}
			}
		}
		p.plan.Classes = append(p.plan.Classes, &sluicev1.ClassResult{Name: p.classes[i].name, Rate: p.rate(i), ResponseTime: response})
		p.plan.CostRate += p.rate(i) * own.cost
	}
}

// addLimits reports the zones' leaving shares, and the limits that movable work breaks.
func (p *prediction) addLimits() {
	for i := range p.stations {
		s := &p.stations[i]
		for _, coordinate := range s.brokenCeilings(s.own(p.load), p.states[i]) {
			p.plan.Bottlenecks = append(p.plan.Bottlenecks, p.bottleneck(coordinate))
		}
	}
	for quota, rate := range p.quotaRates() {
		zone := &sluicev1.ZoneResult{Name: p.quotas[quota].GetName()}
		if rate > 0 {
			zone.LeavingShare = p.leaving[quota] / (p.factor * rate)
		}
		p.plan.Zones = append(p.plan.Zones, zone)
		if zone.LeavingShare > p.quotas[quota].GetMaxLeavingShare()+limitTolerance {
			p.plan.Bottlenecks = append(p.plan.Bottlenecks, p.bottleneck(p.resources+quota))
		}
	}
}

func (f *compiledFleet) markOverload(plan *sluicev1.Plan, over *flowdev.OverloadError) *sluicev1.Plan {
	plan.MaxLoadFactor, plan.Bottlenecks = proto.Float64(over.LoadFactor), nil
	for _, resource := range over.Bottlenecks {
		plan.Bottlenecks = append(plan.Bottlenecks, f.bottleneck(resource))
	}
	return plan
}
