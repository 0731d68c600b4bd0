package model

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/testkit/benchfleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// benchSeeds is how many fleets each figure is taken over.
const benchSeeds = 5

// medianTime runs do five times.
func medianTime(do func()) float64 {
	var times []float64
	for range 5 {
		begun := time.Now()
		do()
		times = append(times, time.Since(begun).Seconds())
	}
	slices.Sort(times)
	return times[2]
}

func timeSolve(b *testing.B, m *sluicev1.Model, options Options) (seconds float64, plan *sluicev1.Plan) {
	b.Helper()
	return medianTime(func() {
		var err error
		if plan, err = Solve(b.Context(), m, options); err != nil || plan.StopReason != sluicev1.StopReason_STOP_REASON_CONVERGED {
			b.Fatal(err, plan.GetStopReason())
		}
	}), plan
}

// overFleets reports the mean of each figure over the seeds.
func overFleets(b *testing.B, sites int, measure func(b *testing.B, m *sluicev1.Model) map[string]float64) {
	b.Helper()
	for _, load := range []float64{0.6, 0.9} {
		b.Run(fmt.Sprint("load=", load), func(b *testing.B) {
			means := map[string]float64{"ns/op": 0}
			for seed := range uint64(benchSeeds) {
				for unit, value := range measure(b, benchfleet.New(sites, seed+1, load)) {
					means[unit] += value / benchSeeds
				}
			}
			for unit, mean := range means {
				b.ReportMetric(mean, unit)
			}
		})
	}
}

func BenchmarkColdAndWarm1000Sites(b *testing.B) {
	overFleets(b, 1000, func(b *testing.B, m *sluicev1.Model) map[string]float64 {
		b.Helper()
		d := newDense(b, m)
		evaluation := medianTime(func() {
			for range 20 {
				d.evaluate()
			}
		}) / 20
		cold, plan := timeSolve(b, m, Options{})
		warm, replan := timeSolve(b, benchfleet.Drift(m, 1, 0.05, 0.1), Options{Start: plan})
		unchanged, _ := timeSolve(b, m, Options{Start: plan})
		return map[string]float64{
			"cold-s": cold, "cold-steps": float64(plan.Iterations), "evaluation-ms": 1000 * evaluation, "cold/evaluation": cold / evaluation,
			"warm/cold": warm / cold, "warm-steps": float64(replan.Iterations), "unchanged/cold": unchanged / cold,
		}
	})
}

func BenchmarkRivals100Sites(b *testing.B) {
	const goal, patience = 1e-4, 200
	overFleets(b, 100, func(b *testing.B, m *sluicev1.Model) map[string]float64 {
		b.Helper()
		ours, _ := timeSolve(b, m, Options{Gap: goal})
		figures := map[string]float64{"sluice-ms": 1000 * ours}
		for name, search := range map[string]func(*dense, float64, time.Duration) float64{"thesis": (*dense).frankWolfe, "lbfgs": (*dense).softmaxLBFGS} {
			d := newDense(b, m)
			begun := time.Now()
			figures[name+"-gap"] = search(d, goal, time.Duration(patience*ours*float64(time.Second)))
			figures[name+"/sluice"] = time.Since(begun).Seconds() / ours
			if figures[name+"-reached"] = 0; figures[name+"-gap"] <= goal {
				figures[name+"-reached"] = 1
			}
		}
		return figures
	})
}

func BenchmarkReplicas(b *testing.B) {
	m := benchfleet.New(100, 1, 0.6)
	single, _ := timeSolve(b, m, Options{})
	const copies = 1000
	m = scaleArrivals(m, copies)
	for _, site := range m.Sites {
		site.Replicas = new(uint32(copies))
	}
	replicated, _ := timeSolve(b, m, Options{})
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(replicated/single, "replicated/single")
}

func BenchmarkTenTasks100Sites(b *testing.B) {
	seconds, _ := timeSolve(b, tenTaskFleet(b), Options{})
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(seconds, "s")
}
