package whatif

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// overloadMargin is the part of the load that fits which an overloaded plan describes, as in [model.Solve].
const overloadMargin = 0.99

// Fleet is today's state, from which a scenario departs.
type Fleet struct {
	Model *sluicev1.Model
	// Routing is today's weights. With none, they are the model's best.
	Routing []*sluicev1.Row
	// Declared is the partial model behind a live one, if any. Added sites take their demands from it.
	Declared *sluicev1.Model
	// Shape, which may be nil, returns the routing that the fleet's operator would use for an edited model, or none
	// if that is the best one. It is then what "rebalanced" describes, unless the load does not fit under any routing.
	Shape func(context.Context, *sluicev1.Model) ([]*sluicev1.Row, error)
}

// Options adjust a query. The zero value is a good choice.
type Options struct {
	// Progress hears how many points or losses are finished, starting with none.
	Progress func(done, total int)
	// Turn is called before each solve, and the function that it returns after it.
	// It may block, to share the processors with other work. Its error ends the query.
	Turn func(context.Context) (done func(), err error)
	// MaxBytes refuses, with [model.ErrTooLarge], a scenario whose solution is estimated to take more memory.
	// Zero leaves only the limits of any model.
	MaxBytes float64
}

// study is one query.
type study struct {
	Options
	fleet    Fleet
	scenario *sluicev1.Scenario
	// edited is the fleet after the scenario's edits.
	edited   *draft
	baseline *sluicev1.Plan
	// today is the weights in force, and held the same with the scenario's laid over them.
	today, held     weights
	baselineOutcome *sluicev1.Outcome
}

func newStudy(ctx context.Context, fleet Fleet, scenario *sluicev1.Scenario, options Options) (s *study, err error) {
	if err := model.Validate(fleet.Model); err != nil {
		return nil, err
	}
	s = &study{Options: options, fleet: fleet, scenario: scenario}
	if s.edited, err = s.newDraft(ctx); err != nil {
		return nil, err
	}
	rows := fleet.Routing
	if len(rows) == 0 {
		if s.baseline, err = s.solve(ctx, fleet.Model, model.Options{}); err != nil {
			return nil, err
		}
		rows = s.baseline.GetRouting()
	}
	s.today, s.held = weightsOf(rows), weightsOf(slices.Concat(rows, spelledOut(s.edited.model, scenario.GetWeights())))
	if s.baseline != nil {
		s.baselineOutcome = summarize(s.baseline)
		return s, nil
	}
	s.baseline, s.baselineOutcome, err = s.evaluate(ctx, fleet.Model, s.today)
	return s, err
}

func (s *study) turn(ctx context.Context) (done func(), err error) {
	if s.Turn != nil {
		return s.Turn(ctx)
	}
	return func() {}, ctx.Err()
}

func (s *study) solve(ctx context.Context, m *sluicev1.Model, options model.Options) (*sluicev1.Plan, error) {
	done, err := s.turn(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	plan, err := model.Solve(ctx, m, options)
	if err == nil && (ctx.Err() != nil || plan.GetStopReason() == sluicev1.StopReason_STOP_REASON_DEADLINE) {
		// A search that was cut short would make rebalancing look worse than it is.
		return nil, cmp.Or(ctx.Err(), context.DeadlineExceeded)
	}
	return plan, err
}

// evaluate predicts what fixed weights do. Like a solve, on overload it describes the load that fits.
func (s *study) evaluate(ctx context.Context, m *sluicev1.Model, w weights) (*sluicev1.Plan, *sluicev1.Outcome, error) {
	done, err := s.turn(ctx)
	if err != nil {
		return nil, nil, err
	}
	defer done()
	p := w.project(m, s.fleet.Model, s.baseline)
	plan, err := model.EvaluateContext(ctx, p.model, p.rows)
	if err != nil {
		return nil, nil, err
	}
	if factor := overloadMargin * plan.GetMaxLoadFactor(); factor > 0 {
		part, err := model.EvaluateContext(ctx, scaled(p.model, factor), p.rows)
		if err != nil {
			return nil, nil, err
		}
		part.LoadFactor, part.MaxLoadFactor, part.Bottlenecks = factor, plan.MaxLoadFactor, plan.GetBottlenecks()
		plan = part
	}
	outcome := summarize(plan)
	outcome.UnroutedRate = p.unrouted
	outcome.MovedRate, outcome.MovedShare = s.today.moved(p.model, plan)
	return plan, outcome, nil
}

func scaled(m *sluicev1.Model, factor float64) *sluicev1.Model {
	m = proto.CloneOf(m)
	for _, class := range m.GetClasses() {
		for origin := range class.GetArrivals() {
			class.Arrivals[origin] *= factor
		}
	}
	return m
}

// trial is an edited fleet before and after rebalancing.
type trial struct {
	unbalanced, rebalanced *sluicev1.Plan
	before, after          *sluicev1.Outcome
	// shaped says that the rebalanced plan is for the routing of [Fleet.Shape].
	shaped bool
}

func (s *study) try(ctx context.Context, d *draft, start *sluicev1.Plan) (t trial, err error) {
	if len(d.stranded) > 0 {
		// No share of such a class fits, so no factor on all arrivals does.
		stranded := func() (*sluicev1.Plan, *sluicev1.Outcome) {
			plan := &sluicev1.Plan{MaxLoadFactor: new(0.0), Bottlenecks: d.missed}
			outcome := summarize(plan)
			outcome.StrandedClasses = d.stranded
			return plan, outcome
		}
		t.unbalanced, t.before = stranded()
		t.rebalanced, t.after = stranded()
		return t, nil
	}
	if t.unbalanced, t.before, err = s.evaluate(ctx, d.model, s.held); err != nil {
		return t, err
	}
	if t.rebalanced, err = s.solve(ctx, d.model, model.Options{Start: start}); err != nil {
		return t, err
	}
	if s.fleet.Shape != nil && t.rebalanced.MaxLoadFactor == nil {
		rows, err := s.shape(ctx, d.model)
		if t.shaped = len(rows) > 0; err == nil && t.shaped {
			t.rebalanced, t.after, err = s.evaluate(ctx, d.model, weightsOf(rows))
		}
		if err != nil || t.shaped {
			return t, err
		}
	}
	t.after = summarize(t.rebalanced)
	t.after.MovedRate, t.after.MovedShare = s.today.moved(d.model, t.rebalanced)
	return t, nil
}

func (s *study) shape(ctx context.Context, m *sluicev1.Model) ([]*sluicev1.Row, error) {
	done, err := s.turn(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	return s.fleet.Shape(ctx, m)
}

// repeat takes steps until the deadline, and returns how many are left. Taking none is an error.
func (s *study) repeat(total int, step func(i int) error) (unfinished uint32, err error) {
	for i := 0; ; i++ {
		if s.Progress != nil {
			s.Progress(i, total)
		}
		if i == total {
			return 0, nil
		}
		if err := step(i); i > 0 && errors.Is(err, context.DeadlineExceeded) {
			return uint32(total - i), nil
		} else if err != nil {
			return 0, err
		}
	}
}

func summarize(plan *sluicev1.Plan) *sluicev1.Outcome {
	outcome := &sluicev1.Outcome{MaxLoadFactor: plan.MaxLoadFactor}
	if plan.MaxLoadFactor != nil {
		if full := plan.GetBottlenecks(); len(full) > 0 {
			outcome.Bottleneck = full[0]
		}
		return outcome
	}
	outcome.Delay, outcome.Classes, outcome.BrokenLimits = new(plan.GetDelay()), plan.GetClasses(), plan.GetBottlenecks()
	var jobs, rate float64
	for _, class := range plan.GetClasses() {
		jobs, rate = jobs+class.GetRate()*class.GetResponseTime(), rate+class.GetRate()
	}
	if rate > 0 {
		outcome.ResponseTime = new(jobs / rate)
	}
	consider := func(site string, resources []*sluicev1.ResourceResult) {
		for _, resource := range resources {
			if resource.GetUtilization() > outcome.GetUtilization() {
				outcome.Bottleneck = &sluicev1.Bottleneck{Site: site, Resource: resource.GetName()}
				outcome.Utilization = new(resource.GetUtilization())
			}
		}
	}
	for _, site := range plan.GetSites() {
		// A site that only its background keeps busy holds no movable work back.
		if slices.ContainsFunc(site.GetWork(), func(work *sluicev1.WorkResult) bool { return work.GetRate() > 0 }) {
			consider(site.GetName(), site.GetResources())
			for _, pool := range site.GetPools() {
				consider(site.GetName(), []*sluicev1.ResourceResult{{Name: pool.GetName(), Utilization: pool.GetUtilization()}})
			}
		}
	}
	consider("", plan.GetLinks())
	return outcome
}
