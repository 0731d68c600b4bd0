package sim

import (
	"errors"
	"math"
	"testing"

	"github.com/sluice-lb/sluice/internal/sim/policy"
	"github.com/sluice-lb/sluice/internal/testkit/extremes"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// checkSimulation allows what stands for "none": the mean of work that no job sampled, and the times of a run that diverged.
func checkSimulation(result *sluicev1.Simulation) error {
	if result.GetDiverged() {
		return nil
	}
	all := result.GetClasses()
	for _, site := range result.GetSites() {
		all = append(all[:len(all):len(all)], site.GetBackground()...)
	}
	for _, work := range all {
		if work.GetThroughput() == 0 && math.IsNaN(work.GetMean()) {
			work.Mean, work.MeanMargin = 0, nil
		}
	}
	return extremes.CheckFigures(result)
}

func FuzzExtremeSimulations(f *testing.F) {
	const jobs, quickEvents = 200, 3e5
	extremes.Fuzz(f, 60, func(t *testing.T, seed uint64) {
		t.Helper()

		m := extremes.Model(seed, func(m *sluicev1.Model) error {
			effort, err := model.EstimateEffort(t.Context(), m)
			return extremes.Affordable(effort.SolveWork, err)
		})
		s, err := Prepare(t.Context(), m, Drift{})
		if err == nil {
			options := Options{Policy: policy.All()[seed%uint64(len(policy.All()))].Name, Jobs: jobs, Warmup: new(jobs), Seed: seed}
			options.mostSideEvents = quickEvents
			var result *sluicev1.Simulation
			if result, err = s.Run(t.Context(), options); err == nil {
				err = checkSimulation(result)
			}
		}
		if _, overloaded := errors.AsType[*OverloadError](err); err != nil && !overloaded && !errors.Is(err, ErrBadInput) {
			t.Errorf("%v\n%v", err, m)
		}
	})
}

func TestRunsThatCannotEndAreRefused(t *testing.T) {
	for name, c := range map[string][2]string{
		"no arrivals to speak of": {"resources: [{name: cpu}]", "5e-324"},
		"a coarse clock":          {"resources: [{name: cpu}]", "1e-12"},
		"a busy background":       {"resources: [{name: cpu}], background: [{name: b, rate: 1e9, demands: {cpu: 1e-10}}]", "1"},
		"flickering servers":      {"resources: [{name: cpu, mtbf: 1e-9, mttr: 1e-10}]", "1"},
	} {
		m, err := model.Read(name, []byte(`{sites: [{name: a, `+c[0]+`}], classes: [{name: c, arrivals: {a: `+c[1]+`}, demands: {a: {cpu: 0.1}}}]}`))
		if err != nil {
			t.Fatal(err)
		}
		s, err := Prepare(t.Context(), m, Drift{})
		if err == nil {
			_, err = s.Run(t.Context(), Options{Policy: policy.Sluice})
		}
		if !errors.Is(err, ErrBadInput) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// Restarts that come a billion times in a job only stretch it, so the queue is M/M/1 with a service time of 0.15 s.
func TestCountlessRestartsAreDrawnAtOnce(t *testing.T) {
	m, err := model.Read("test", []byte(`
sites: [{name: a, resources: [{name: cpu, kind: fcfs, mtbf: 1e-10, mttr: 5e-11, recovery: restart}]}]
classes: [{name: c, arrivals: {a: 2}, demands: {a: {cpu: 0.1}}}]`))
	if err != nil {
		t.Fatal(err)
	}
	s, err := Prepare(t.Context(), m, Drift{})
	if err != nil {
		t.Fatal(err)
	}
	result, err := s.Run(t.Context(), Options{Policy: policy.Sluice, Jobs: 100_000})
	if want := 0.15 / (1 - 0.3); err != nil || math.Abs(result.GetMean()/want-1) > 0.03 {
		t.Errorf("the mean is %v, want %v: %v", result.GetMean(), want, err)
	}
}
