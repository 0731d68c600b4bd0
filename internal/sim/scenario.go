// Package sim is a seeded discrete-event simulator of a model.
//
// [Prepare] solves a model, and [Scenario.Run] sends its jobs through dispatchers that follow one
// policy. Package sites says what happens to a job at a site, and package policy where it goes.
// Runs with one seed meet the same arrivals and job sizes whatever the policy, so their difference
// is far more precise than either.
package sim

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/control/hints"
	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/sim/policy"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// ErrBadInput marks a model or options that cannot be simulated.
var ErrBadInput = errors.New("cannot simulate")

func badInput(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrBadInput, fmt.Errorf(format, args...))
}

// OverloadError reports a fleet that no policy could keep up with.
type OverloadError struct {
	// Plan has the largest load factor and the bottlenecks.
	Plan *sluicev1.Plan
}

func (e *OverloadError) Error() string {
	return fmt.Sprintf("the fleet is overloaded: it is full at %.4g%% of the arrivals", 100*e.Plan.GetMaxLoadFactor())
}

// Drift is how the simulated fleet differs from the model that plans and policies are made from.
type Drift struct {
	// Demand multiplies all arrivals. Zero means 1.
	Demand float64
	// Speed multiplies the speed of every resource of a site.
	Speed map[string]float64
}

// Scenario is a fleet ready to be simulated. It is safe for concurrent use.
type Scenario struct {
	actual *sluicev1.Model
	routes *fleet.Routes
	known  *policy.Fleet
	table  *sluicev1.Table
	// predicted is the mean response time under the table, or nil if that overloads the actual fleet.
	predicted *float64
	// rate and present are of movable jobs, under the best plan for the actual fleet.
	rate, present float64
	best          *sluicev1.Plan
}

// Prepare solves a model. It fails with ErrBadInput, an [*OverloadError] or the solver's error.
func Prepare(ctx context.Context, m *sluicev1.Model, drift Drift) (*Scenario, error) {
	for _, site := range m.GetSites() {
		if site.GetLayered() != nil {
			return nil, badInput("site %q is layered, and layered sites cannot be simulated", site.GetName())
		}
	}
	plan, err := solve(ctx, m)
	if err != nil {
		return nil, err
	}
	s := &Scenario{
		actual: m, known: policy.NewFleet(m, plan),
		table: &sluicev1.Table{Routing: hints.Attach(m, plan, plan.GetRouting(), hints.Options{})},
	}
	best, following := plan, plan
	if drift.Demand != 0 && drift.Demand != 1 || len(drift.Speed) > 0 {
		if s.actual, err = drift.apply(m); err != nil {
			return nil, err
		}
		if best, err = solve(ctx, s.actual); err != nil {
			return nil, err
		}
		if following, err = model.EvaluateContext(ctx, s.actual, plan.GetRouting()); err != nil {
			return nil, err
		}
	}
	s.best, s.routes = best, fleet.NewRoutes(s.actual.GetRoutes())
	if s.rate, s.present = movable(best); s.rate == 0 {
		return nil, badInput("no class has any arrivals")
	}
	if rate, present := movable(following); rate > 0 {
		s.predicted = new(present / rate)
	}
	return s, nil
}

func solve(ctx context.Context, m *sluicev1.Model) (*sluicev1.Plan, error) {
	plan, err := model.Solve(ctx, m, model.Options{})
	if _, invalid := errors.AsType[*model.InvalidError](err); invalid || errors.Is(err, model.ErrTooLarge) {
		return nil, badInput("%w", err)
	}
	if err == nil && plan.MaxLoadFactor != nil {
		return nil, &OverloadError{plan}
	}
	return plan, err
}

func movable(plan *sluicev1.Plan) (rate, present float64) {
	for _, class := range plan.GetClasses() {
		rate, present = rate+class.GetRate(), present+class.GetRate()*class.GetResponseTime()
	}
	return rate, present
}

func (d Drift) apply(m *sluicev1.Model) (*sluicev1.Model, error) {
	m = proto.CloneOf(m)
	for _, class := range m.GetClasses() {
		for origin := range class.GetArrivals() {
			if d.Demand != 0 {
				class.Arrivals[origin] *= d.Demand
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(d.Speed)) {
		i := slices.IndexFunc(m.GetSites(), func(s *sluicev1.Site) bool { return s.GetName() == name })
		if i < 0 {
			return nil, badInput("the model has no site %q", name)
		}
		for _, r := range m.GetSites()[i].GetResources() {
			r.Speed = new(fleet.Speed(r) * d.Speed[name])
		}
	}
	return m, nil
}
