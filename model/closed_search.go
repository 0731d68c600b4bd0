package model

import (
	"cmp"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/flowdev"
	"github.com/sluice-lb/sluice/mva/approx"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// closedBudget bounds the arithmetic of a search with closed classes, and searchBudget that of each solution in it.
	closedBudget = 6e9
	searchBudget = 2e6
	// Each start is searched to roughGap, and only the best goes further.
	roughGap     = 1e-3
	randomStarts = 6
	// openRounds is how often closed classes are routed as open ones, to make the first start.
	openRounds = 3
)

// solveClosed routes a fleet with closed classes, from the routing that was found for its open work alone.
// The objective has several minima (thesis, section 6.3), so it descends from several starts.
func (l *layout) solveClosed(ctx context.Context, found finding, options Options) (*sluicev1.Plan, error) {
	w, err := l.newWhole(found.factor)
	if err != nil {
		return nil, err
	}
	s := &closedSearch{whole: w, ctx: ctx}
	s.options, s.work = w.searchOptions()
	starts := s.starts(l.routerOf(found.result), options.Start.GetRouting())
	var best *candidate
	for i, start := range starts {
		// The first starts are the likeliest, so they may use what the later ones would have had.
		s.allowed = s.spent + (closedBudget/2-s.spent)/float64(min(2, len(starts)-i))
		c := s.newCandidate(start)
		// Where sweeps are dear, they are better spent on the best start alone.
		if s.sweepWork(c) < closedBudget/20 {
			s.descend(c, roughGap)
		}
		if best == nil || c.cost < best.cost*(1-roughGap/10) {
			best = c
		}
		if ctx.Err() != nil {
			break
		}
	}
	s.allowed = closedBudget
	s.descend(best, cmp.Or(options.Gap, flowdev.DefaultGap))
	if errors.Is(ctx.Err(), context.Canceled) {
		return nil, ctx.Err()
	}
	t, err := l.newTraffic(best.route, found.factor, true)
	if err != nil {
		return nil, err
	}
	plan, err := t.predictWhole(best.route)
	if err != nil {
		return nil, err
	}
	plan.Gap, plan.Iterations = best.gap, uint32(s.sweeps)
	plan.StopReason, plan.Optimality = stopReasons[best.status], sluicev1.Optimality_OPTIMALITY_BEST_FOUND
	if found.overload != nil {
		l.markOverload(plan, found.overload)
	}
	return plan, nil
}

// searchOptions returns a choice of solver that no routing changes, since a change would make
// the objective jump, and the arithmetic in one solution. The dearest routing uses every host.
func (w *whole) searchOptions() (approx.Options, float64) {
	spec := w.specOf(w.newTours(w.spread), approx.Options{Method: w.solver, Budget: searchBudget})
	building := 100 * float64(len(spec.Centres)*(len(spec.Chains)+len(spec.Streams)))
	for {
		solved, _ := solveSpec(spec)
		if solved.network == nil {
			return spec.Options, searchBudget + building
		}
		methods := solved.network.Methods()
		switch method := spec.Options.Method; {
		// Clustering would find other clusters as the routing moves.
		case method == approx.Clustering, method == approx.Automatic && slices.Contains(methods, string(approx.Clustering)),
			method == approx.Automatic && slices.Contains(methods, string(approx.Schweitzer)):
			spec.Options.Method = approx.Schweitzer
		case method == approx.Automatic && slices.Contains(methods, string(approx.Linearizer)):
			spec.Options.Method = approx.Linearizer
		default:
			return spec.Options, solved.network.Work()/w.thinning() + building + 5e4
		}
	}
}

// thinning is how far replicas make the solver's estimate of its work too high. It expects all
// jobs at every queue, and a queue's work grows with the square root of the jobs there.
func (w *whole) thinning() float64 {
	distinct := 0
	for i := range w.stations {
		distinct += len(w.stations[i].resources)
	}
	return math.Sqrt(float64(len(w.fixed.Centres)) / float64(distinct))
}

// spread routes jobs to all their hosts alike.
func (f *compiledFleet) spread(d decision) ([]target, error) {
	targets := make([]target, len(f.classes[d.class].tasks[d.task].hosts))
	for h := range targets {
		targets[h] = target{h, 1 / float64(len(targets))}
	}
	return targets, nil
}

// starts lists routings to descend from. All but the first two route the open classes as is best without the closed.
func (s *closedSearch) starts(open router, previous []*sluicev1.Row) []router {
	forClosed := func(route router) router {
		return func(d decision) ([]target, error) {
			if s.isClosed(d.class) {
				return orElse(route, open)(d)
			}
			return open(d)
		}
	}
	first := forClosed(s.spread)
	s.watch.Optional(func() { first = s.asIfOpen(first, open) })
	starts := []router{first, forClosed(s.stayLocal), forClosed(s.spread), open}
	if len(previous) > 0 {
		starts = slices.Insert(starts, 0, orElse(s.routerOfRows(previous), open))
	}
	// Other minima tend to lie where each origin keeps to one site.
	for seed := range uint64(randomStarts) {
		starts = append(starts, forClosed(func(d decision) ([]target, error) {
			dice := rand.New(rand.NewPCG(seed, uint64((d.class*len(s.sites)+d.origin)*limitTasks+d.task)))
			return []target{{dice.IntN(len(s.classes[d.class].tasks[d.task].hosts)), 1}}, nil
		}))
	}
	return starts
}

func orElse(first, second router) router {
	return func(d decision) ([]target, error) {
		if targets, err := first(d); err == nil {
			return targets, nil
		}
		return second(d)
	}
}

// asIfOpen routes the closed classes as open ones with the throughputs that they have, less the share of the
// job that arrives, which does not wait behind itself. For large populations that is close to the best.
func (s *closedSearch) asIfOpen(route, fallback router) router {
	best := s.newCandidate(route)
	for range openRounds {
		solved, err := solveSpec(s.specOf(best.tours, s.options))
		if err != nil {
			break
		}
		m := proto.CloneOf(s.model)
		for _, class := range m.GetClasses() {
			class.Population, class.ThinkTime, class.Arrivals = nil, nil, map[string]float64{}
		}
		for i, t := range best.tours {
			throughput := solved.solution.Chains[len(s.weights)+i].Throughput * (1 - 1/(1+float64(t.population)))
			m.GetClasses()[t.class].Arrivals[s.siteName(t.site)] = s.factor*t.rate + throughput
		}
		f, err := newFleet(s.watch, m, m.GetMethod())
		if err != nil {
			break
		}
		plan, err := f.solve(s.ctx, Options{Gap: roughGap})
		if err != nil {
			break
		}
		next := s.newCandidate(orElse(s.routerOfRows(plan.GetRouting()), fallback))
		if !(next.cost < best.cost) {
			break
		}
		best = next
	}
	return best.route
}

// closedSearch is the state of a search with closed classes.
type closedSearch struct {
	*whole
	ctx     context.Context
	options approx.Options
	// work is the arithmetic in one cost. The descent in hand stops when spent reaches allowed.
	work, spent, allowed float64
	sweeps               int
}

func (s *closedSearch) sweepWork(c *candidate) (work float64) {
	for _, t := range c.tours {
		for _, d := range t.decisions {
			work += 2 * s.work * float64(len(s.classes[d.class].tasks[d.task].hosts))
		}
	}
	return work
}

// trialCostOf is costOf for a change that the search can do without, and is infinite once the deadline has passed.
func (s *closedSearch) trialCostOf(tours []tour) float64 {
	cost := math.Inf(1)
	s.watch.Optional(func() { cost = s.costOf(tours) })
	return cost
}

// costOf is infinite for tours that do not fit.
func (s *closedSearch) costOf(tours []tour) float64 {
	s.spent += s.work
	solved, err := solveSpec(s.specOf(tours, s.options))
	if err != nil {
		return math.Inf(1)
	}
	_, cost := s.costs(tours, solved.solution, s.objective.searchOpen())
	return cost
}
