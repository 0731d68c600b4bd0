package model

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"gonum.org/v1/gonum/floats"
	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/flowdev"
	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/numeric/sparse"
	"github.com/sluice-lb/sluice/mva"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// overloadMargin is the part of the largest load factor that an overloaded fleet's plan
	// carries. At the factor itself the delay is infinite.
	overloadMargin = 0.99
	// ceilingRounds bounds the searches that settle the ceilings of resources shared with closed jobs.
	ceilingRounds = 20
)

// ErrTooLarge reports a valid model that would take too much time or memory to solve.
var ErrTooLarge = mva.ErrTooLarge

// Options adjust Solve. The zero value is a good choice.
type Options struct {
	// Gap is the gap to reach. Zero means 1e-6.
	Gap float64
	// Start is the plan of a similar model. Starting from its routing saves time,
	// and whatever of it no longer fits is ignored.
	Start *sluicev1.Plan
	// Method, unless it is unspecified, replaces the model's choice of solver for closed chains.
	Method sluicev1.Method
}

// Solve returns the best plan that it finds for a model, or an [*InvalidError].
//
// Overload is an answer and not an error: the plan then has a MaxLoadFactor and Bottlenecks,
// and describes the load that does fit, if any does. When the context's deadline passes Solve
// returns the best feasible plan so far, or the context's error if it cannot make one within about
// a tenth of a second more. When the context is cancelled it returns the context's error.
// Short of a deadline, the same input always gives the same plan.
//
// Neither Solve nor [Evaluate] panics. A bug comes back as an error, which names the site if it lies in one.
func Solve(ctx context.Context, m *sluicev1.Model, options Options) (*sluicev1.Plan, error) {
	return contain.Value("solving the model", func() (*sluicev1.Plan, error) {
		start := time.Now()
		f, err := newFleetToSearch(contain.NewWatch(ctx, grace), m, options.Method)
		if err != nil {
			return nil, err
		}
		search, release := f.reserveTime(time.Since(start))
		defer release()
		plan, err := f.solve(search, options)
		return plan, f.explainFailure(err)
	})
}

// explainFailure puts an error of the search, which may be nil, in terms of the model.
func (f *compiledFleet) explainFailure(err error) error {
	if errors.Is(err, sparse.ErrTooDense) {
		return tooLarge("its classes, sites and links are so entangled that one step of the search would take hours")
	}
	for i := 0; errors.Is(err, flowdev.ErrNotFinite) && i < len(f.stations); i++ {
		if s := &f.stations[i]; s.failure != nil {
			return s.explain(unsolvable(fmt.Errorf("no method finds its steady state (%w); check for times that are many orders of magnitude apart", s.failure)))
		}
	}
	return err
}

func (f *compiledFleet) solve(ctx context.Context, options Options) (*sluicev1.Plan, error) {
	l := newLayout(f)
	settings := flowdev.Settings{Gap: options.Gap}
	if rows := options.Start.GetRouting(); len(rows) > 0 {
		settings.Start = l.flowsOf(f.routerOfRows(rows))
	}
	found, err := l.searchWithinCeilings(ctx, settings)
	if err != nil {
		return nil, err
	}
	if found, err = l.fitCurvedLimits(ctx, found, settings); err != nil {
		return nil, err
	}
	if f.closed && found.result != nil {
		return l.solveClosed(ctx, found, options)
	}
	return l.planOf(found)
}

// Evaluate predicts the result of a given routing. If it overloads a resource the plan has only
// a MaxLoadFactor and Bottlenecks; if it merely breaks limits they are listed as Bottlenecks.
// Rows that are missing, or that send work where it cannot run, give [ErrBadRouting].
func Evaluate(m *sluicev1.Model, rows []*sluicev1.Row) (*sluicev1.Plan, error) {
	return EvaluateContext(context.Background(), m, rows)
}

// EvaluateContext is [Evaluate], but returns the context's error once that is done.
func EvaluateContext(ctx context.Context, m *sluicev1.Model, rows []*sluicev1.Row) (*sluicev1.Plan, error) {
	return contain.Value("evaluating the model", func() (*sluicev1.Plan, error) {
		f, err := newFleet(contain.NewWatch(ctx, 0), m, m.GetMethod())
		if err != nil {
			return nil, err
		}
		return f.evaluate(f.routerOfRows(rows))
	})
}

func (f *compiledFleet) evaluate(route router) (*sluicev1.Plan, error) {
	t, err := f.newTraffic(route, 1, true)
	if err != nil {
		return nil, err
	}
	if over := t.overload(); over != nil {
		return f.markOverload(&sluicev1.Plan{}, over), nil
	}
	if f.closed {
		return t.predictWhole(route)
	}
	return t.predict()
}

// finding is the outcome of a search.
type finding struct {
	// result is for factor times the arrivals. It is nil if nothing fits.
	result   *flowdev.Result
	factor   float64
	overload *flowdev.OverloadError
}

func (l *layout) searchWithinCeilings(ctx context.Context, settings flowdev.Settings) (finding, error) {
	l.setCeilings(nil, true)
	for round := 1; ; round++ {
		found, err := l.search(ctx, settings)
		if err != nil || found.result == nil || round == ceilingRounds || ctx.Err() != nil || !l.setCeilings(found.result.Load, round < ceilingRounds/2) {
			return found, err
		}
		settings.Start = found.result.Flow
	}
}

// search solves the problem or, if it is overloaded, the part of it that fits.
func (l *layout) search(ctx context.Context, settings flowdev.Settings) (finding, error) {
	result, err := flowdev.Solve(ctx, &l.problem, settings)
	over, overloaded := errors.AsType[*flowdev.OverloadError](err)
	if !overloaded {
		return finding{result: result, factor: 1}, err
	}
	// A load that exactly meets its limits is allowed, but the search needs a little room inside them.
	if over.LoadFactor > 1-limitGive && slices.ContainsFunc(over.Bottlenecks, l.isLimit) {
		result, err := flowdev.Solve(ctx, l.loosened(), settings)
		if _, bug := errors.AsType[*contain.Panic](err); bug || err == nil && l.clearOfSaturation(result) {
			return finding{result: result, factor: 1}, err
		}
	}
	return l.searchOverloaded(ctx, over, settings)
}

func (l *layout) searchOverloaded(ctx context.Context, over *flowdev.OverloadError, settings flowdev.Settings) (found finding, err error) {
	if slices.ContainsFunc(over.Bottlenecks, l.isTaken) {
		over.LoadFactor = 0
	}
	found = finding{factor: overloadMargin * over.LoadFactor, overload: over}
	if found.factor == 0 {
		return found, nil
	}
	found.result, err = flowdev.Solve(ctx, l.scaled(found.factor), settings)
	return found, err
}

// isTaken reports whether closed work of high priority leaves only a trace of a resource.
func (l *layout) isTaken(resource int) bool {
	const trace = 1e-10 // of a server
	return resource < l.resources && !l.isLimit(resource) && l.problem.Resources[resource].Capacity < trace
}

// scaled returns the problem with a factor on all arrivals.
func (l *layout) scaled(factor float64) *flowdev.Problem {
	reduced := l.problem
	reduced.Supply, reduced.Resources = slices.Clone(reduced.Supply), slices.Clone(reduced.Resources)
	floats.Scale(factor, reduced.Supply)
	for j := l.resources; j < len(reduced.Resources); j++ {
		reduced.Resources[j].Capacity *= factor
	}
	return &reduced
}

var stopReasons = map[flowdev.Status]sluicev1.StopReason{
	flowdev.Converged:      sluicev1.StopReason_STOP_REASON_CONVERGED,
	flowdev.Deadline:       sluicev1.StopReason_STOP_REASON_DEADLINE,
	flowdev.IterationLimit: sluicev1.StopReason_STOP_REASON_ITERATION_LIMIT,
	flowdev.Stalled:        sluicev1.StopReason_STOP_REASON_STALLED,
}

func (l *layout) planOf(found finding) (*sluicev1.Plan, error) {
	if found.result == nil {
		return l.markOverload(&sluicev1.Plan{}, found.overload), nil
	}
	t, err := l.newTraffic(l.routerOf(found.result), found.factor, true)
	if err != nil {
		return nil, err
	}
	plan, err := t.predict()
	if err != nil {
		return nil, err
	}
	plan.Gap, plan.Iterations = proto.Float64(found.result.Gap), uint32(found.result.Iterations)
	plan.StopReason, plan.Optimality = stopReasons[found.result.Status], sluicev1.Optimality_OPTIMALITY_BEST_FOUND
	if found.result.Global && found.result.Status == flowdev.Converged {
		plan.Optimality = sluicev1.Optimality_OPTIMALITY_GLOBAL
	}
	if found.overload != nil {
		l.markOverload(plan, found.overload)
	}
	return plan, nil
}
