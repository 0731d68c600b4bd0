package flowdev

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/numeric/sparse"
)

const (
	// DefaultGap is the gap that Solve aims for unless told otherwise.
	DefaultGap           = 1e-6
	defaultMaxIterations = 1000
)

// ErrNotFinite reports a block whose cost is infinite or not a number below capacity.
var ErrNotFinite = errors.New("the cost of a feasible flow is not finite")

// Settings adjust a search. The zero value is a good choice.
type Settings struct {
	// Gap is the gap to reach. Zero means DefaultGap.
	Gap float64
	// Start is a flow on each arc to start from, such as the answer to a similar problem.
	// Only the proportions at each node matter, and it need not fit. Nil means a cold start.
	Start []float64
	// MaxIterations bounds the steps of each descent. Zero means 1,000.
	MaxIterations int
}

// Status is why a search stopped.
type Status int

const (
	// Converged means that the gap was reached.
	Converged Status = iota + 1
	// Deadline means that the context's deadline passed.
	Deadline
	// IterationLimit means that Settings.MaxIterations was reached.
	IterationLimit
	// Stalled means that rounding error left no step that improves the flow.
	Stalled
)

// Result is a feasible flow.
type Result struct {
	// Flow is by arc.
	Flow []float64
	// Share is each arc's part of the flow out of its node. At a node without
	// flow it says where the first unit would go, if there is a way.
	Share []float64
	// Load is by resource.
	Load []float64
	Cost float64
	// Gap is the sum over paths of flow times marginal cost above the cheapest path's, over Cost.
	Gap    float64
	Status Status
	// Global says that the problem is convex, so that no flow is cheaper by more than Gap times Cost.
	Global bool
	// Iterations counts the steps of all descents.
	Iterations int
}

// search is the state of one call of Solve.
type search struct {
	*evaluator
	Settings
	watch *contain.Watch
	// open holds the arcs that could carry flow, and live those of them that supply reaches.
	open, live *graph
	// feeds lists the live arcs into each block that may not be convex. It is nil for a convex problem.
	feeds [][]int32
	// matrix is the live graph's, whose layout is costly and serves every descent.
	matrix     *sparse.Matrix
	iterations int
}

// Solve returns the cheapest flow that it can find, or an *OverloadError. When the
// context's deadline passes it returns the best flow so far, and if there is none yet it
// finishes finding one. When the context is cancelled it returns the context's error.
// A panic in a block's cost, in whichever goroutine, comes back as an error.
func Solve(ctx context.Context, p *Problem, settings Settings) (*Result, error) {
	const unlimitedGrace = math.MaxInt64
	return contain.Value("the search", func() (*Result, error) { return solve(ctx, contain.WatchOf(ctx, unlimitedGrace), p, settings) })
}

func solve(ctx context.Context, watch *contain.Watch, p *Problem, settings Settings) (*Result, error) {
	if err := errors.Join(p.check(), settings.check(p)); err != nil {
		return nil, err
	}
	settings.Gap = cmp.Or(settings.Gap, DefaultGap)
	settings.MaxIterations = cmp.Or(settings.MaxIterations, defaultMaxIterations)
	s := &search{evaluator: newEvaluator(ctx, p.Blocks), Settings: settings, watch: watch}
	if err := s.findUsableArcs(p); err != nil {
		return nil, err
	}
	best, err := s.firstOptimum()
	if s.feeds = s.nonConvexFeeds(); err == nil && s.feeds != nil {
		best = s.escape(best)
	}
	if errors.Is(ctx.Err(), context.Canceled) {
		return nil, ctx.Err()
	}
	if err != nil {
		return nil, err
	}
	return s.result(best), nil
}

func (s Settings) check(p *Problem) error {
	if !isAmount(s.Gap) || s.MaxIterations < 0 {
		return errors.New("the gap and the iteration limit may not be negative")
	}
	if s.Start != nil && (len(s.Start) != len(p.Arcs) || slices.ContainsFunc(s.Start, func(f float64) bool { return !isAmount(f) })) {
		return errors.New("the start needs a finite flow, not negative, on each arc")
	}
	return nil
}

func (s *search) newLiveNewton() *newton {
	n := newNewton(s.live, s.matrix)
	s.matrix = n.matrix
	return n
}

func (s *search) firstOptimum() (*outcome, error) {
	if s.Start != nil {
		if found := s.resume(s.evaluator, s.live.gather(s.Start), s.Gap); found != nil && found.status != Stalled {
			return found, nil
		}
	}
	at := s.newPoint(s.live, s.live.spreadFlow())
	if err := s.findRoom(at); err != nil {
		return nil, err
	}
	if !s.evaluate(s.live, at, true) {
		return nil, ErrNotFinite
	}
	d := newDescent(s.newLiveNewton(), s.evaluator, at)
	if d.savings > 0 {
		// Starting well inside the bounds saves more steps than it costs.
		d.centre(at, 3*d.savings/d.pairs)
		d.measure()
	}
	return s.finish(d, s.Gap), nil
}

func (s *search) result(best *outcome) *Result {
	flow := s.live.scatter(best.flow)
	at := *best.point
	at.flow = s.open.gather(flow)
	p := s.open.newPaths()
	gap := relative(s.open.savings(&at, best.tolls, p), at.cost)
	share := at.flow
	for v, cheapest := range p.best {
		out := share[s.open.first[v]:s.open.first[v+1]]
		if total := floats.Sum(out); total > 0 {
			for i := range out {
				out[i] /= total
			}
		} else if cheapest >= 0 {
			share[cheapest] = 1
		}
	}
	return &Result{
		Flow: flow, Share: s.open.scatter(share), Load: at.load, Cost: at.cost, Gap: gap,
		Status: best.status, Global: s.feeds == nil, Iterations: s.iterations,
	}
}
