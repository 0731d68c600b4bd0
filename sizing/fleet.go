package sizing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Fleet returns the cheapest whole numbers of servers that it finds to meet a goal, and says
// whether they are proven cheapest. Only resources with a unit cost change, and m itself does not.
//
// A goal out of reach is an answer and not an error: the design then has Unreachable set.
// When the context's deadline passes Fleet returns the best so far, if it has one.
// A model with mistakes gives a [*model.InvalidError].
func Fleet(ctx context.Context, m *sluicev1.Model, goal *sluicev1.FleetGoal) (*sluicev1.FleetDesign, error) {
	return contain.Value("sizing the fleet", func() (*sluicev1.FleetDesign, error) { return designFleet(ctx, m, goal) })
}

func designFleet(ctx context.Context, m *sluicev1.Model, goal *sluicev1.FleetGoal) (*sluicev1.FleetDesign, error) {
	s, err := newFleetSearch(ctx, m, goal)
	if err != nil {
		return nil, err
	}
	today, ample, err := s.firstTrials()
	if err != nil {
		return nil, err
	}
	proven := false
	if s.best != nil || !s.monotone && !slices.ContainsFunc(s.scenarios, func(c *scenario) bool { return c.stranded != "" }) {
		proven, err = s.improve(today, ample)
	}
	if err != nil && !errors.Is(err, errSpent) && (s.best == nil || !errors.Is(err, context.DeadlineExceeded)) {
		return nil, err
	}
	design := &sluicev1.FleetDesign{CurrentCost: s.cost(s.counts(func(k *knob) int { return k.current })), Solves: uint32(s.solves)}
	if s.best == nil {
		design.Unreachable = s.ceiling(ample)
		return design, nil
	}
	s.describe(design, m)
	if design.Optimality = sluicev1.Optimality_OPTIMALITY_BEST_FOUND; proven {
		design.Optimality = sluicev1.Optimality_OPTIMALITY_GLOBAL
	}
	return design, nil
}

// firstTrials decides whether there is an answer. It tries today's fleet and, only if that misses the goal, an ample one.
// Neither is cut short by the limit on solves.
func (s *fleetSearch) firstTrials() (today, ample *trial, err error) {
	limit := s.maxSolves
	s.maxSolves = math.MaxInt
	defer func() { s.maxSolves = limit }()
	today, err = s.solveAll(s.counts(func(k *knob) int { return min(k.current, k.high) }))
	if err == nil && s.best == nil {
		ample, err = s.solveAll(s.counts(func(k *knob) int { return k.high }))
	}
	return today, ample, err
}

var errSpent = errors.New("the search has used its solves")

// fleetSearch holds the best fleet so far. A candidate is a count for each knob.
type fleetSearch struct {
	ctx    context.Context
	target float64
	knobs  []knob
	// scenarios starts with the whole fleet. Order lists them with the latest to miss the target first.
	scenarios []*scenario
	order     []int
	// monotone is whether more servers are known never to lengthen the delay.
	monotone          bool
	solves, maxSolves int
	best              *trial
}

// trial is a candidate and its plan in each scenario.
type trial struct {
	counts []int
	plans  []*sluicev1.Plan
}

func newFleetSearch(ctx context.Context, m *sluicev1.Model, goal *sluicev1.FleetGoal) (*fleetSearch, error) {
	if target := goal.GetResponseTime(); !(target > 0 && target <= largest) {
		return nil, invalid(fmt.Errorf("the response-time target must be above 0 and at most %g seconds, not %g", float64(largest), target))
	}
	if err := model.Validate(m); err != nil {
		return nil, invalid(err)
	}
	s := &fleetSearch{ctx: ctx, target: goal.GetResponseTime(), knobs: knobsOf(m, goal), monotone: isMonotone(m)}
	if len(s.knobs) == 0 {
		return nil, invalid(errors.New("there is nothing to size: give a unit_cost to each resource whose servers may change"))
	}
	losses := lossesOf(m, goal)
	if err := checkScenarios(ctx, m, len(losses)); err != nil {
		return nil, err
	}
	for _, lost := range losses {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		scenario, err := newScenario(m, lost, s.knobs)
		if err != nil {
			return nil, err
		}
		s.order, s.scenarios = append(s.order, len(s.scenarios)), append(s.scenarios, scenario)
	}
	s.maxSolves = cmp.Or(int(goal.GetMaxSolves()), max(50_000/len(m.GetSites()), 20*len(s.scenarios)))
	return s, nil
}

// isMonotone is false with closed jobs, whose weight in the delay grows with their servers,
// with pools, which are approximated, and with priced routes,
// since the routing then minimizes something else than the delay.
func isMonotone(m *sluicev1.Model) bool {
	for _, site := range m.GetSites() {
		if len(site.GetPools()) > 0 || slices.ContainsFunc(site.GetBackground(), func(b *sluicev1.Background) bool { return b.GetPopulation() > 0 }) {
			return false
		}
	}
	if slices.ContainsFunc(m.GetClasses(), func(c *sluicev1.Class) bool { return clients(c) > 0 }) {
		return false
	}
	return m.GetObjective().GetCostPrice() == 0 || !slices.ContainsFunc(m.GetRoutes(), func(r *sluicev1.Route) bool { return r.GetCost() > 0 })
}

func (s *fleetSearch) counts(of func(*knob) int) []int {
	counts := make([]int, len(s.knobs))
	for j := range counts {
		counts[j] = of(&s.knobs[j])
	}
	return counts
}

func (s *fleetSearch) cost(counts []int) float64 {
	total := 0.0
	for j, count := range counts {
		total += s.knobs[j].price * float64(count)
	}
	return total
}

func (s *fleetSearch) meets(plan *sluicev1.Plan) bool {
	return plan.MaxLoadFactor == nil && plan.GetDelay() <= s.target
}

func (s *fleetSearch) allMeet(t *trial) bool {
	return !slices.ContainsFunc(t.plans, func(plan *sluicev1.Plan) bool { return !s.meets(plan) })
}

func (t *trial) isOverloaded() bool {
	return slices.ContainsFunc(t.plans, func(plan *sluicev1.Plan) bool { return plan.MaxLoadFactor != nil })
}

func (s *fleetSearch) solve(scenario *scenario, counts []int) (*sluicev1.Plan, error) {
	if s.solves >= s.maxSolves {
		return nil, errSpent
	}
	s.solves++
	plan, err := scenario.solve(s.ctx, counts, s.scenarios[0].latest)
	if err = cmp.Or(s.ctx.Err(), err); err != nil {
		return nil, err
	}
	if plan.MaxLoadFactor == nil && !s.meets(plan) && plan.GetOptimality() != sluicev1.Optimality_OPTIMALITY_GLOBAL {
		s.monotone = false
	}
	return plan, nil
}

func (s *fleetSearch) solveAll(counts []int) (*trial, error) {
	t := &trial{slices.Clone(counts), make([]*sluicev1.Plan, len(s.scenarios))}
	for i, scenario := range s.scenarios {
		var err error
		if t.plans[i], err = s.solve(scenario, counts); err != nil {
			return nil, err
		}
	}
	if s.allMeet(t) {
		s.offer(t)
	}
	return t, nil
}

// suffices is like solveAll, but stops at the first scenario that misses the target.
func (s *fleetSearch) suffices(counts []int) (bool, error) {
	t := &trial{slices.Clone(counts), make([]*sluicev1.Plan, len(s.scenarios))}
	for rank, i := range s.order {
		var err error
		if t.plans[i], err = s.solve(s.scenarios[i], counts); err != nil {
			return false, err
		}
		if !s.meets(t.plans[i]) {
			copy(s.order[1:], s.order[:rank])
			s.order[0] = i
			return false, nil
		}
	}
	s.offer(t)
	return true, nil
}

// offer takes a trial that meets the goal.
func (s *fleetSearch) offer(t *trial) {
	if s.best == nil || s.cost(t.counts) <= s.cost(s.best.counts) {
		s.best = t
	}
}

func (s *fleetSearch) describe(design *sluicev1.FleetDesign, m *sluicev1.Model) {
	design.Cost, design.Delay, design.Model = s.cost(s.best.counts), s.best.plans[0].GetDelay(), proto.CloneOf(m)
	design.AtLeast = fleet.LowerBounds(m.GetSites())
	for j, resource := range resourcesOf(design.Model, s.knobs) {
		k, count := &s.knobs[j], s.best.counts[j]
		resource.Servers = proto.Uint32(uint32(count))
		design.Servers = append(design.Servers, &sluicev1.ServerCount{
			Site: k.site, Resource: k.resource, Current: uint32(k.current), Servers: uint32(count), Cost: k.price * float64(count),
		})
	}
	for i := 1; i < len(s.scenarios); i++ {
		design.Losses = append(design.Losses, &sluicev1.LossResult{Lost: s.scenarios[i].lost, Delay: s.best.plans[i].GetDelay()})
	}
	slices.SortStableFunc(design.Losses, func(a, b *sluicev1.LossResult) int { return cmp.Compare(b.GetDelay(), a.GetDelay()) })
}

// ceiling describes the worst scenario of a trial.
func (s *fleetSearch) ceiling(t *trial) *sluicev1.FleetCeiling {
	fits := func(plan *sluicev1.Plan) float64 {
		if plan.MaxLoadFactor == nil {
			return math.Inf(1)
		}
		return plan.GetMaxLoadFactor()
	}
	worst := slices.MinFunc(t.plans, func(a, b *sluicev1.Plan) int {
		return cmp.Or(cmp.Compare(fits(a), fits(b)), cmp.Compare(b.GetDelay(), a.GetDelay()))
	})
	scenario := s.scenarios[slices.Index(t.plans, worst)]
	c := &sluicev1.FleetCeiling{Lost: scenario.lost, MaxLoadFactor: worst.MaxLoadFactor, Bottlenecks: worst.GetBottlenecks()}
	if scenario.stranded != "" {
		c.Reason = fmt.Sprintf("without %s, class %s has nowhere to run", schemafile.Quote(c.Lost), schemafile.Quote(scenario.stranded))
		return c
	}
	c.Reason = "with all the servers that it may have or could use, "
	if c.Lost != "" {
		c.Reason += "and without " + schemafile.Quote(c.Lost) + ", "
	}
	if worst.MaxLoadFactor != nil {
		c.Reason += fmt.Sprintf("the fleet is full at %.4g%% of the arrivals", 100*worst.GetMaxLoadFactor())
		return c
	}
	c.MinDelay = proto.Float64(worst.GetDelay())
	c.Reason += fmt.Sprintf("the fleet's delay is %.6g s, above the target of %.6g s", worst.GetDelay(), s.target)
	return c
}
