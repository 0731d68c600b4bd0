package model

import (
	"context"
	"time"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/numeric/differences"
	"github.com/sluice-lb/sluice/mva/mixed"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Effort is what a model, or one of its sites, is expected to take. Work is in arithmetic operations,
// of which a core does about a billion a second. The figures are good to a factor of about ten.
type Effort struct {
	// SolveWork is that of one [Solve] from a cold start, and EvaluateWork that of one [Evaluate].
	SolveWork, EvaluateWork float64
	// Bytes is the most memory that either takes.
	Bytes float64
	// Sites has the part that is due to the queues of each site, in the model's order. It is nil within a site's own.
	Sites []Effort
}

const (
	// typicalSteps is the number of costs, with their Hessians, that a search takes of each station.
	typicalSteps = 30
	// solutionsForRoom is how often a station with pools is solved in order to find where they fill.
	solutionsForRoom = 40
)

// EstimateEffort tells what a model will take, without solving it and in memory no larger than a site's description.
// A model that [Solve] would refuse as invalid or as too large mostly gives the same error here.
func EstimateEffort(ctx context.Context, m *sluicev1.Model) (Effort, error) {
	return contain.Value("estimating the model's effort", func() (Effort, error) {
		f, err := outlineFleet(contain.NewWatch(ctx, 0), m, m.GetMethod())
		if err != nil {
			return Effort{}, err
		}
		return f.estimate()
	})
}

func (f *compiledFleet) estimate() (Effort, error) {
	if err := f.countArcs(); err != nil {
		return Effort{}, err
	}
	parts := make([]Effort, len(f.stations))
	err := f.eachStation(func(i int) (err error) {
		s := &f.stations[i]
		defer contain.Blame("estimating "+s.String(), s.site.GetName())
		parts[i], err = f.estimateStation(s)
		return s.explain(err)
	})
	if err != nil {
		return Effort{}, err
	}
	total := Effort{
		SolveWork: f.size.planWork() + typicalSteps*f.size.stepWork(), EvaluateWork: f.size.planWork(),
		Bytes: f.size.bytes(), Sites: parts[:len(f.sites)],
	}
	for i, part := range parts {
		total.SolveWork, total.EvaluateWork, total.Bytes = total.SolveWork+part.SolveWork, total.EvaluateWork+part.EvaluateWork, total.Bytes+part.Bytes
		parts[i].Bytes += tableBytes(f.stations[i].site, f.stations[i].resources, f.bursty)
	}
	if f.closed {
		// The search stops at its budget, which a fleet of any size reaches.
		total.SolveWork += min(closedBudget, typicalSteps*searchBudget*f.size.hosts)
		total.EvaluateWork += min(marginalBudget, 2*searchBudget*f.size.hosts)
	}
	return total, checkBytes(total.Bytes)
}

func (f *compiledFleet) estimateStation(s *station) (Effort, error) {
	if s.site.GetLayered() != nil {
		l, _ := describeLayeredSite(f, s)
		effort := effortByDifferences(l.solutionWork(), l.entries)
		effort.SolveWork, effort.EvaluateWork = effort.SolveWork+l.limitsWork(), effort.EvaluateWork+l.limitsWork()
		return effort, nil
	}
	exact, options, err := f.chooseSolver(s)
	if err != nil {
		return Effort{}, err
	}
	if exact != nil {
		work := exact.network.Work()
		return Effort{SolveWork: typicalSteps * work, EvaluateWork: 4 * work, Bytes: curvatureBytes(len(s.resources))}, nil
	}
	work, coordinates, err := mixed.Estimate(describeBeyondProductForm(f, s, options).spec)
	effort := effortByDifferences(work, coordinates)
	if len(s.site.GetPools()) > 0 {
		effort.SolveWork, effort.EvaluateWork = effort.SolveWork+solutionsForRoom*work, effort.EvaluateWork+solutionsForRoom*work
	}
	return effort, unsolvable(err)
}

// effortByDifferences is for a method whose derivatives take further solutions.
func effortByDifferences(solution float64, coordinates int) Effort {
	evaluate := solution * planSolutions(coordinates)
	step := solution*differences.Evaluations(coordinates) + cubicWork(coordinates)
	return Effort{SolveWork: evaluate + typicalSteps*step, EvaluateWork: evaluate, Bytes: curvatureBytes(coordinates)}
}

// planSolutions counts the solutions behind a plan: a gradient for its routing and one for local routing, and a few more.
func planSolutions(coordinates int) float64 { return float64(4*coordinates + 6) }

// cubicWork is that of the eigenvalues and the inverse of a station's Hessian.
func cubicWork(coordinates int) float64 {
	n := float64(coordinates)
	return 10 * n * n * n
}

func curvatureBytes(coordinates int) float64 {
	return bytesPerCurvature * float64(coordinates) * float64(coordinates)
}

const (
	// grace is how long after its deadline Solve may work on the plan that it has.
	grace = 100 * time.Millisecond
	// A plan of up to slightWork takes a few milliseconds. Only a stalled machine is late with it, and that is given longer.
	slightWork, stallGrace = 1e7, 2 * time.Second
)

// finishingWork estimates the arithmetic between the end of the search and the plan.
func (f *compiledFleet) finishingWork() float64 {
	work := f.size.planWork() + f.size.stepWork()
	for i := range f.stations {
		s := &f.stations[i]
		if _, analytic := s.method.(*productForm); analytic {
			work += 4 * s.work
		} else {
			work += s.work * planSolutions(len(s.bounds)) / differences.Evaluations(len(s.bounds))
		}
	}
	return work
}

// reserveTime ends the search early enough for the plan to be ready by the deadline.
// The time that compiling took stands in for the estimate on a machine that is slow or busy.
func (f *compiledFleet) reserveTime(compiling time.Duration) (context.Context, context.CancelFunc) {
	const nanosecondsPerOperation, compilationsPerPlan = 2, 4
	work := f.finishingWork()
	if f.closed {
		work += exactBudget
	}
	if f.size.planWork()+f.work <= slightWork {
		f.watch.SetGrace(stallGrace)
	} else {
		f.watch.SetGrace(grace)
	}
	estimated := time.Duration(min(nanosecondsPerOperation*work, float64(time.Hour)))
	return f.watch.Search(max(estimated, compilationsPerPlan*compiling) - grace/2)
}
