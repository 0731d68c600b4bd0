package model

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/mva/approx"
	"github.com/sluice-lb/sluice/mva/mixed"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// AggregateOptions say what Aggregate replaces.
type AggregateOptions struct {
	Site string
	// Class may be empty if only one class can run at the site. All its tasks that can run there count.
	Class string
	// Jobs is the length of the curve. The resource serves no more than so many at once, as if they held a pool.
	Jobs int
	// Method, unless it is unspecified, replaces the model's.
	Method sluicev1.Method
}

// Aggregate returns one resource that stands for one replica of a site, as one class uses it, without other work.
// By Norton's theorem that is exact under product form. Options that do not fit the model give an [*InvalidError].
func Aggregate(m *sluicev1.Model, options AggregateOptions) (*sluicev1.FlowEquivalent, error) {
	return AggregateContext(context.Background(), m, options)
}

// AggregateContext is [Aggregate], but returns the context's error once that is done.
func AggregateContext(ctx context.Context, m *sluicev1.Model, options AggregateOptions) (*sluicev1.FlowEquivalent, error) {
	return contain.Value("aggregating the site", func() (*sluicev1.FlowEquivalent, error) { return aggregate(contain.NewWatch(ctx, 0), m, options) })
}

func aggregate(watch *contain.Watch, m *sluicev1.Model, options AggregateOptions) (*sluicev1.FlowEquivalent, error) {
	f, err := newFleet(watch, m, options.Method)
	if err != nil {
		return nil, err
	}
	spec, err := f.shortCircuit(options)
	if err != nil {
		return nil, unsolvable(err)
	}
	result := &sluicev1.FlowEquivalent{Exact: true, Converged: true}
	for jobs := 1; jobs <= options.Jobs; jobs++ {
		spec.Chains[0].Population = jobs
		solved, err := solveSpec(spec)
		if err != nil {
			return nil, err
		}
		chain := solved.solution.Chains[0]
		result.Demand = cmp.Or(result.Demand, chain.ResponseTime)
		result.ThroughputCurve = append(result.ThroughputCurve, chain.Throughput*result.Demand)
		result.Method, result.Exact = joinMethods(solved.network.Methods()), result.Exact && solved.network.Exact()
		result.Converged = result.Converged && solved.solution.Converged
	}
	return result, nil
}

// shortCircuit describes the site with one chain, whose jobs come back as soon as they leave.
func (f *compiledFleet) shortCircuit(options AggregateOptions) (spec mixed.Spec, err error) {
	index, known := f.siteIndex[options.Site]
	switch {
	case !known:
		return spec, fmt.Errorf("the model has no site %q", options.Site)
	case len(f.sites[index].site.GetResources()) == 0:
		return spec, fmt.Errorf("site %q has no resources to aggregate", options.Site)
	case options.Jobs < 1 || options.Jobs > limitCurve:
		return spec, fmt.Errorf("a throughput curve has 1 to %d points, not %d", limitCurve, options.Jobs)
	}
	s := &f.sites[index]
	jobs := slices.DeleteFunc(s.jobs(f.model), func(j job) bool { return options.Class != "" && f.classes[j.class].name != options.Class })
	times := make([]float64, len(s.resources))
	for _, j := range jobs {
		if floats.Add(times, j.demands); j.class != jobs[0].class {
			return spec, fmt.Errorf("several classes can run at %q; name one", options.Site)
		}
	}
	if floats.Sum(times) == 0 {
		return spec, fmt.Errorf("site %q has no work from class %q", options.Site, options.Class)
	}
	placed := s.place(&spec, len(times))
	spec.Chains = []mixed.Chain{{Demands: times, Takes: placed.takes(fleet.Taker{Name: f.classes[jobs[0].class].name}, times)}}
	spec.Streams, spec.Options = nil, approx.Options{Method: f.solver, Budget: approximateBudget, Checkpoint: f.checkpoint}
	return spec, nil
}
