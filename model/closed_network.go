package model

import (
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/mva/approx"
	"github.com/sluice-lb/sluice/mva/mixed"
)

// limitCells bounds the centres of a whole fleet times the work that may visit them.
const limitCells = 4e6

// whole is a fleet as one queueing network. A closed class ties together the sites that it
// uses, since delay at one holds back the jobs that would come to another.
type whole struct {
	*compiledFleet
	// factor multiplies every arrival rate.
	factor float64
	// fixed has every replica's resources and background, at the places in replicas, which is by station.
	fixed    mixed.Spec
	replicas [][]placement
	// weights are those of the background chains in the objective.
	weights []float64
	stops   []stop
	stopOf  map[stopKey]int
	// nominal is the time of a closed class's job that never waits, and ceiling the most jobs a second that its hosts can serve.
	nominal, ceiling []float64
}

// stop is one class's task at one site, or its crossing of a link.
type stop struct {
	job
	station int
	// streams describes it at each replica.
	streams []mixed.Stream
}

type stopKey struct {
	station, class, task int
	// seconds tells apart the crossings of a link.
	seconds float64
}

// tour is what a routing means for the jobs of one class and origin.
type tour struct {
	class int
	origin
	// visits are a job's mean numbers of stops. latency and cost are its totals over all moves.
	visits        []visit
	latency, cost float64
	decisions     []decision
}

type visit struct {
	stop  int
	times float64
}

func (f *compiledFleet) newWhole(factor float64) (*whole, error) {
	w := &whole{compiledFleet: f, factor: factor, replicas: make([][]placement, len(f.stations)), stopOf: map[stopKey]int{}}
	var centres, visitors float64
	for _, c := range f.classes {
		visitors += float64(len(c.origins))
	}
	for i := range f.stations {
		s := &f.stations[i]
		centres += s.replicas * float64(len(s.resources))
		visitors += s.replicas * float64(2*len(s.site.GetBackground())+len(s.jobs(f.model)))
	}
	if centres*visitors > limitCells {
		return nil, unsolvable(fmt.Errorf("closed classes make one network of the fleet's %.0f queues and %.0f kinds of job, and the product "+
			"of those may be %.0f at most; give the classes arrivals in place of populations", centres, visitors, limitCells))
	}
	for i := range f.stations {
		w.watch.Check()
		w.addStation(i, int(centres))
	}
	w.boundClasses()
	return w, nil
}

func (w *whole) addStation(index, centres int) {
	s := &w.stations[index]
	for range int(s.replicas) {
		w.replicas[index] = append(w.replicas[index], s.place(&w.fixed, centres))
		for _, weight := range s.weights.Chains {
			w.weights = append(w.weights, weight/s.replicas)
		}
	}
	for _, j := range s.jobs(w.model) {
		key, at := stopKey{station: index, class: j.class, task: j.task}, stop{job: j, station: index}
		if s.site == nil {
			key.seconds = j.demands[0]
		}
		for _, replica := range w.replicas[index] {
			at.streams = append(at.streams, replica.stream(w.compiledFleet, j))
		}
		w.stopOf[key], w.stops = len(w.stops), append(w.stops, at)
	}
}

func (w *whole) boundClasses() {
	w.nominal, w.ceiling = make([]float64, len(w.classes)), slices.Repeat([]float64{math.Inf(1)}, len(w.classes))
	for i, c := range w.classes {
		for k, t := range c.tasks {
			least, served := math.Inf(1), 0.0
			for _, h := range t.hosts {
				s, demands := &w.sites[h.site], w.stops[w.stopOf[stopKey{station: h.site, class: i, task: k}]].demands
				busiest := 0.0
				for j, demand := range demands {
					busiest = max(busiest, demand/w.fixed.Centres[w.replicas[h.site][0].centre+j].Capacity())
				}
				least, served = min(least, floats.Sum(demands)), served+s.replicas/busiest
			}
			w.nominal[i], w.ceiling[i] = w.nominal[i]+least, min(w.ceiling[i], served)
		}
	}
}

// newTours follows a routing from every origin.
func (w *whole) newTours(route router) (tours []tour) {
	for i, c := range w.classes {
		for _, o := range c.origins {
			tours = append(tours, w.newTour(route, i, o))
		}
	}
	return tours
}

// newTour expects a router that has answers wherever there are jobs.
func (w *whole) newTour(route router, class int, o origin) tour {
	t, c := tour{class: class, origin: o}, &w.classes[class]
	follower := walk{compiledFleet: w.compiledFleet, route: route, next: make([]float64, len(w.sites)), visit: func(d decision, reach float64, targets []target) {
		t.decisions = append(t.decisions, d)
		for _, to := range targets {
			site, chance := c.tasks[d.task].hosts[to.host].site, reach*to.share
			t.visits = append(t.visits, visit{w.stopOf[stopKey{station: site, class: class, task: d.task}], chance})
			if site != d.from {
				w.addMove(&t, w.routes.between(d.from, site), chance)
			}
		}
	}}
	_ = follower.fromOrigin(class, o.site, 1)
	return t
}

func (w *whole) addMove(t *tour, r *route, chance float64) {
	transfer := w.classes[t.class].transfer
	t.latency, t.cost = t.latency+chance*r.latency, t.cost+chance*transfer*r.cost
	for _, d := range r.links {
		if at, crosses := w.stopOf[stopKey{station: d.link.index, class: t.class, seconds: d.link.occupancy(transfer * d.seconds)}]; crosses {
			t.visits = append(t.visits, visit{at, chance})
		}
	}
}

func (w *whole) isClosed(class int) bool { return fleet.IsClosed(w.model.GetClasses()[class]) }

// specOf describes the network under some tours. A chain for each tour follows
// those of the background, and so do the open classes' streams, stop by stop.
func (w *whole) specOf(tours []tour, options approx.Options) mixed.Spec {
	spec := w.fixed
	options.Checkpoint = w.checkpoint
	spec.Options, spec.Chains, spec.Streams = options, slices.Clip(spec.Chains), slices.Clip(spec.Streams)
	rates := make([]float64, len(w.stops))
	for _, t := range tours {
		spec.Chains = append(spec.Chains, w.chainOf(t))
		for _, v := range t.visits {
			rates[v.stop] += w.factor * t.rate * v.times
		}
	}
	for i, at := range w.stops {
		for r := 0; !w.isClosed(at.class) && r < len(at.streams); r++ {
			stream, rate := at.streams[r], rates[i]/float64(len(at.streams))
			if rate > 0 {
				stream.Burstiness *= rate / stream.Rate
			}
			stream.Rate = rate
			spec.Streams = append(spec.Streams, stream)
		}
	}
	return spec
}

// chainOf counts the time in transit as thinking.
func (w *whole) chainOf(t tour) mixed.Chain {
	centres := len(w.fixed.Centres)
	chain := mixed.Chain{
		Population: t.population, ThinkTime: w.thinkTime(t) + t.latency, Demands: make([]float64, centres), Visits: make([]float64, centres),
	}
	for i := 0; t.population > 0 && i < len(t.visits); i++ {
		at := &w.stops[t.visits[i].stop]
		times := t.visits[i].times / float64(len(at.streams))
		for r, replica := range w.replicas[at.station] {
			for j, demand := range at.demands {
				if demand > 0 {
					chain.Demands[replica.centre+j] += times * demand
					chain.Visits[replica.centre+j] += times
				}
			}
			chain.Takes = addTakes(chain.Takes, at.streams[r].Takes, times)
		}
	}
	return chain
}

func addTakes(sum, takes []mixed.Take, times float64) []mixed.Take {
	for _, take := range takes {
		i := slices.IndexFunc(sum, func(known mixed.Take) bool { return known.Pool == take.Pool })
		if i < 0 {
			i, sum = len(sum), append(sum, mixed.Take{Pool: take.Pool})
		}
		sum[i].Share += times
	}
	return sum
}

func (w *whole) thinkTime(t tour) float64 { return w.model.GetClasses()[t.class].GetThinkTime() }

// weightOf is a tour's number of jobs a second in the objective. For a closed
// class that is a bound on its throughput, which no routing changes.
func (w *whole) weightOf(t tour) float64 {
	if t.population == 0 {
		return w.factor * t.rate
	}
	clients := 0.0
	for _, o := range w.classes[t.class].origins {
		clients += float64(o.population)
	}
	return float64(t.population) * min(1/(w.thinkTime(t)+w.nominal[t.class]), w.ceiling[t.class]/clients)
}

// outcome is a solved network.
type outcome struct {
	spec     mixed.Spec
	network  *mixed.Network
	solution *mixed.Solution
}

func solveSpec(spec mixed.Spec) (outcome, error) {
	network, err := mixed.NewNetwork(spec)
	if err != nil {
		return outcome{}, unsolvable(err)
	}
	solution, err := network.Solve(network.Base())
	return outcome{spec, network, solution}, err
}

// costs returns the numerators of the delay and of the objective, for a weight of movable and open work.
func (w *whole) costs(tours []tour, solution *mixed.Solution, open float64) (delay, objective float64) {
	delay = open * solution.OpenJobs
	for k, weight := range w.weights {
		delay += weight * solution.Chains[k].ResponseTime
	}
	for i, t := range tours {
		weight := open * w.weightOf(t)
		delay += weight * (t.latency + solution.Chains[len(w.weights)+i].ResponseTime)
		objective += weight * w.objective.costPrice * t.cost
	}
	return delay, delay + objective
}
