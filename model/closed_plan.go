package model

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/sluice-lb/sluice/mva/approx"
	"github.com/sluice-lb/sluice/mva/mixed"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// marginalBudget bounds the arithmetic spent on the marginal delays of a fleet with closed classes.
const marginalBudget = 2e9

// wholePlan is a plan in the making, for a fleet with closed classes.
type wholePlan struct {
	*whole
	outcome
	tours []tour
	plan  *sluicev1.Plan
	// rates and responses are by stop.
	rates, responses []float64
}

// predictWhole is predict for a fleet with closed classes, whose open traffic fits.
func (t *traffic) predictWhole(route router) (*sluicev1.Plan, error) {
	w, err := t.newWhole(t.factor)
	if err != nil {
		return nil, err
	}
	p := wholePlan{whole: w, tours: w.newTours(route)}
	if p.outcome, err = solveSpec(w.specOf(p.tours, w.finalOptions())); err != nil {
		return nil, err
	}
	delay, objective := w.costs(p.tours, p.solution, w.objective.open)
	crowded := slices.ContainsFunc(p.solution.Pools, func(pool mixed.PoolResult) bool { return pool.Saturation >= mixed.Saturated })
	p.plan = &sluicev1.Plan{
		Delay: p.perJob(t, delay), Objective: p.perJob(t, objective), Routing: t.rows, LoadFactor: t.factor, LocalDelay: p.localDelay(t),
		Method: joinMethods(p.network.Methods()), Exact: p.network.Exact(), Converged: p.solution.Converged && !crowded,
	}
	// A closed job's round trip feeds each queue from the last.
	p.plan.Exact = p.plan.Exact && p.network.ProductForm()
	p.addStops()
	p.addClasses()
	return p.plan, p.addStations()
}

func (w *whole) finalOptions() approx.Options {
	return approx.Options{Method: w.solver, Budget: exactBudget}
}

func (p *wholePlan) perJob(t *traffic, total float64) float64 {
	rate := t.weightedRate()
	for _, tour := range p.tours {
		if tour.population > 0 {
			rate += p.objective.open * p.weightOf(tour)
		}
	}
	if rate == 0 {
		return 0
	}
	return total / rate
}

func (p *wholePlan) localDelay(t *traffic) *float64 {
	local, err := t.newTraffic(t.stayLocal, t.factor, false)
	if err != nil || local.overload() != nil {
		return nil
	}
	tours := p.newTours(t.stayLocal)
	solved, err := solveSpec(p.specOf(tours, p.finalOptions()))
	if err != nil {
		return nil
	}
	delay, _ := p.costs(tours, solved.solution, p.objective.open)
	return new(p.perJob(t, delay))
}

func (p *wholePlan) chain(tour int) int { return len(p.weights) + tour }

func (p *wholePlan) rateOf(tour int) float64 {
	return p.factor*p.tours[tour].rate + p.solution.Chains[p.chain(tour)].Throughput
}

func (p *wholePlan) addStops() {
	p.rates, p.responses = make([]float64, len(p.stops)), make([]float64, len(p.stops))
	for i, t := range p.tours {
		for _, v := range t.visits {
			rate := p.rateOf(i) * v.times
			if p.rates[v.stop] += rate; t.population > 0 {
				p.responses[v.stop] += rate * p.closedResponse(p.chain(i), &p.stops[v.stop])
			}
		}
	}
	stream := len(p.fixed.Streams)
	for i, at := range p.stops {
		switch {
		case !p.isClosed(at.class):
			p.responses[i], stream = p.solution.Streams[stream], stream+len(at.streams)
		case p.rates[i] > 0:
			p.responses[i] /= p.rates[i]
		default:
			for j, demand := range at.streams[0].Demands {
				if demand > 0 {
					p.responses[i] += demand*p.solution.Centres[j].Stretch + p.solution.Centres[j].Wait
				}
			}
		}
	}
}

// closedResponse is the time that a stop takes the jobs of a chain.
func (p *wholePlan) closedResponse(chain int, at *stop) (time float64) {
	for j, demand := range at.streams[0].Demands {
		if whole := p.spec.Chains[chain].Demands[j]; demand > 0 && whole > 0 {
			time += demand / whole * p.solution.Chains[chain].Residence[j]
		}
	}
	var wait func(pool int)
	wait = func(pool int) {
		time += p.solution.Pools[pool].Wait
		for _, inner := range p.spec.Pools[pool].Inner {
			wait(inner)
		}
	}
	for _, take := range at.streams[0].Takes {
		wait(take.Pool)
	}
	return time
}

func (p *wholePlan) addClasses() {
	weights := make([]float64, len(p.classes))
	for _, c := range p.classes {
		p.plan.Classes = append(p.plan.Classes, &sluicev1.ClassResult{Name: c.name})
	}
	for i, t := range p.tours {
		response := t.latency + p.solution.Chains[p.chain(i)].ResponseTime
		for v := 0; t.population == 0 && v < len(t.visits); v++ {
			response += t.visits[v].times * p.responses[t.visits[v].stop]
		}
		// Origins count alike in a class with no jobs.
		result, weight := p.plan.Classes[t.class], max(p.rateOf(i), 1e-200)
		result.Rate, result.ResponseTime = result.Rate+p.rateOf(i), result.ResponseTime+weight*response
		weights[t.class] += weight
		p.plan.CostRate += p.rateOf(i) * t.cost
	}
	for i, weight := range weights {
		if weight > 0 {
			p.plan.Classes[i].ResponseTime /= weight
		}
	}
}

func (p *wholePlan) addStations() error {
	moments, err := p.network.Moments(p.network.Base())
	if err != nil {
		return err
	}
	for i := range p.stations {
		s, first := &p.stations[i], &p.replicas[i][0]
		state := first.read(p.solution)
		if moments != nil {
			setMoments(state.resources, moments[first.centre:], p.wantsMoments)
		}
		if s.site == nil {
			p.plan.Links = append(p.plan.Links, state.resources[0])
			continue
		}
		p.plan.Sites = append(p.plan.Sites, &sluicev1.SiteResult{
			Name: s.site.GetName(), Resources: state.resources, Background: state.background, Pools: state.pools, Method: p.plan.Method,
		})
	}
	options, work := p.searchOptions()
	for i, at := range p.stops {
		if at.station >= len(p.sites) {
			break
		}
		c := &p.classes[at.class]
		result := &sluicev1.WorkResult{Class: c.name, Task: c.tasks[at.task].name, Rate: p.rates[i], ResponseTime: p.responses[i]}
		if result.MarginalDelay = p.objective.open * p.responses[i]; 2*work*float64(len(p.stops)) < marginalBudget {
			p.watch.Optional(func() { result.MarginalDelay = p.marginalDelay(&at, options, result.MarginalDelay) })
		}
		p.plan.Sites[at.station].Work = append(p.plan.Sites[at.station].Work, result)
	}
	return nil
}

// marginalDelay is the cost of an open job like those of a stop, or its own part of that if there is no room for one.
func (p *wholePlan) marginalDelay(at *stop, options approx.Options, own float64) float64 {
	probe, spec := at.streams[0], p.spec
	if p.isClosed(at.class) {
		probe.Takes = nil
	}
	step := 1e-6 / floats.Sum(probe.Demands)
	var costs [2]float64
	for i := range costs {
		probe.Rate, probe.Burstiness = float64(i+1)*step, 0
		spec.Options, spec.Streams = options, append(slices.Clip(p.spec.Streams), probe)
		solved, err := solveSpec(spec)
		if err != nil || math.IsInf(step, 1) {
			return own
		}
		costs[i], _ = p.costs(p.tours, solved.solution, p.objective.open)
	}
	return (costs[1] - costs[0]) / step
}
