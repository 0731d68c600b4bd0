package control

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// maxLevels bounds the rounds of cutting back the classes at a bottleneck.
	maxLevels = 4
	// plannedLoad is the part of what just fits that a cut class is planned for, and judgedLoad the
	// part at which its tables are compared. Nearer to full, any noise would look like a large gain.
	plannedLoad, judgedLoad = 0.98, 0.9
	// minUse is the share of a class below which its use of a bottleneck is taken for rounding or a probe.
	minUse = 0.02
	// shedStep is the change in the share to shed that is worth a table.
	shedStep = 0.02
)

// solution is the best routing for a model, and how much of the load it can carry.
type solution struct {
	model *sluicev1.Model
	// whole is the solver's answer for all the load, and plan for the load that fits.
	whole, plan *sluicev1.Plan
	carried     carried
}

// carried is the share that fits of each class that does not fit whole.
type carried map[string]float64

// of returns the model with each such class cut to a part of what fits.
func (c carried) of(m *sluicev1.Model, part float64) *sluicev1.Model {
	if len(c) == 0 {
		return m
	}
	return withArrivals(m, func(class, _ string) float64 {
		if share, cut := c[class]; cut {
			return share * part
		}
		return 1
	})
}

// cut reduces the classes that the rows send to an overloaded plan's bottlenecks. m is the model
// that the plan describes, and part what was given to of. It says whether that was every class.
func (c carried) cut(m *sluicev1.Model, part float64, over *sluicev1.Plan, rows []*sluicev1.Row) (all bool) {
	rates := ratesUnder(m, rows)
	users := slices.DeleteFunc(slices.Clone(m.GetClasses()), func(class *sluicev1.Class) bool {
		return !slices.ContainsFunc(over.GetBottlenecks(), func(b *sluicev1.Bottleneck) bool { return uses(class, b, rates) })
	})
	if len(users) == 0 {
		users = m.GetClasses()
	}
	for _, class := range users {
		share := 1.0
		if before, cut := c[class.GetName()]; cut {
			share = before * part
		}
		c[class.GetName()] = share * over.GetMaxLoadFactor()
	}
	return len(users) == len(m.GetClasses())
}

// uses takes every class to use a link or a zone's limit.
func uses(class *sluicev1.Class, b *sluicev1.Bottleneck, rates map[placement]float64) bool {
	if len(class.GetArrivals()) == 0 {
		return false
	}
	return b.GetSite() == "" || slices.ContainsFunc(fleet.Tasks(class), func(task *sluicev1.Task) bool {
		return task.GetDemands()[b.GetSite()].GetSeconds()[b.GetResource()] > 0 &&
			rates[placement{workKey{class.GetName(), task.GetName()}, b.GetSite()}] > minUse*totalRate(class)
	})
}

// solve finds the best routing, starting from the last. The solver answers an overload by scaling
// all arrivals alike, which would plan every class for a fraction of its load because one does
// not fit. So only the classes at the bottleneck are cut, and the others are solved in full.
func solve(p pace, m *sluicev1.Model, last solution) (solution, error) {
	if last.plan != nil && !cutShort(last.plan) && proto.Equal(m, last.model) {
		return last, nil
	}
	ctx, release := p.search()
	defer release()
	s := solution{model: m, plan: last.plan, carried: carried{}}
	for range maxLevels {
		fitted := s.carried.of(m, plannedLoad)
		plan, err := model.Solve(ctx, fitted, model.Options{Start: s.plan})
		if err != nil {
			return solution{}, err
		}
		if cutShort(plan) {
			sweepDust(plan.GetRouting())
		}
		s.whole, s.plan = cmp.Or(s.whole, plan), plan
		if plan.MaxLoadFactor == nil || len(plan.GetRouting()) == 0 || s.carried.cut(fitted, plannedLoad, plan, plan.GetRouting()) {
			break
		}
	}
	return s, nil
}

// shed is the table's form of c, rounded up to a tenth of a point.
func (c carried) shed(m *sluicev1.Model) map[string]float64 {
	shed := map[string]float64{}
	for _, class := range m.GetClasses() {
		if share, cut := c[class.GetName()]; cut && share < 1 {
			shed[class.GetName()] = math.Ceil(1000*(1-share)) / 1000
		}
	}
	return shed
}

// shedChange describes a change in the shares to shed, if it is worth a table.
func shedChange(old, next map[string]float64) string {
	changed := distance(old, next) >= shedStep
	for class := range old {
		changed = changed || next[class] == 0
	}
	for class, share := range next {
		changed = changed || old[class] == 0 && share >= shedStep/2
	}
	switch {
	case !changed:
		return ""
	case len(next) == 0:
		return "the load fits again"
	}
	return "overloaded: shed " + describeShed(next)
}

func describeShed(shed map[string]float64) string {
	var parts []string
	for _, class := range slices.Sorted(maps.Keys(shed)) {
		parts = append(parts, fmt.Sprintf("%.1f%% of class %q", 100*shed[class], class))
	}
	return abridge(parts)
}
