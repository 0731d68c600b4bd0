package layered

import (
	"context"
	"slices"

	"github.com/sluice-lb/sluice/internal/contain"
)

// Options tune [Solve]. The zero value is ready to use.
type Options struct {
	// Tolerance is the relative change in any wait at which the iteration stops. It defaults to 1e-9.
	Tolerance float64
	// MaxIterations defaults to 5000.
	MaxIterations int
}

const (
	defaultTolerance  = 1e-9
	defaultIterations = 5000
)

// Solve returns the steady state of a model. Faults in the model come as an [*InvalidError],
// and rates that it cannot serve as an [*OverloadError]. Running out of iterations is no error: see [Solution.Converged].
func Solve(ctx context.Context, m *Model, options Options) (*Solution, error) {
	return contain.Value("solving the layered model", func() (*Solution, error) { return solve(contain.NewWatch(ctx, 0), m, options) })
}

func solve(watch *contain.Watch, m *Model, options Options) (*Solution, error) {
	g, err := prepare(watch, m, nil)
	if err != nil {
		return nil, err
	}
	if options.Tolerance <= 0 {
		options.Tolerance = defaultTolerance
	}
	if options.MaxIterations <= 0 {
		options.MaxIterations = defaultIterations
	}
	if g.lopsided && g.writtenOutSize() <= mostWrittenOut {
		return solveWrittenOut(watch, m, options)
	}
	if factor := g.flood(); factor <= 1+1e-6 {
		return nil, &OverloadError{MaxLoadFactor: factor, Bottleneck: g.bottleneck()}
	}
	sweeps, change := g.settle(make([]float64, g.unknowns()), options.Tolerance, options.MaxIterations)
	solution := g.solution()
	solution.Iterations, solution.Converged = sweeps, change <= options.Tolerance
	return solution, nil
}

func prepare(watch *contain.Watch, m *Model, open []string) (*graph, error) {
	c := check(m)
	if len(c.faults) > 0 {
		return nil, &InvalidError{c.faults}
	}
	g := newGraph(watch, c, open)
	if len(g.outside) == 0 && !slices.ContainsFunc(g.tasks, func(s *station) bool { return s.reference }) {
		c.addf(nowhere, "nothing drives the model: it needs a reference task (a population) or an entry with a rate")
	}
	g.findHoldingTimes()
	for t, s := range g.declared {
		if s.reference && s.thinkTime+s.entries[0].holding().mean == 0 {
			c.addf(inTask(t), "reference task %q takes no time at all, so its throughput has no limit", s.name)
		}
	}
	if len(c.faults) > 0 {
		return nil, &InvalidError{c.faults}
	}
	g.setScales()
	return g, nil
}
