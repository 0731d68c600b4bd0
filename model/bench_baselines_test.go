package model

import (
	"context"
	"math"
	"slices"
	"testing"
	"time"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/optimize"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// dense is a benchmark fleet as the thesis states it, with one variable for every origin and
// site. It runs on the product's kernel and threads, so that only the search differs.
type dense struct {
	*traffic
	rows []denseRow
	// flow, latency and gradient are by variable.
	flow, latency, gradient []float64
	prices                  []float64
}

type denseRow struct {
	class, from, to int
	rate            float64
}

// newDense starts from the product's own first feasible plan, which the rivals get for nothing.
func newDense(b *testing.B, m *sluicev1.Model) *dense {
	b.Helper()
	expired, cancel := context.WithDeadline(b.Context(), time.Unix(0, 0))
	defer cancel()
	start, err := Solve(expired, m, Options{})
	if err != nil {
		b.Fatal(err)
	}
	f, _ := newFleet(nil, m, m.GetMethod())
	route := f.routerOfRows(start.Routing)
	d := &dense{}
	d.traffic, _ = f.newTraffic(route, 1, false)
	for i, c := range f.classes {
		for _, o := range c.origins {
			first := len(d.latency)
			for _, h := range c.tasks[0].hosts {
				latency := 0.0
				if h.site != o.site {
					latency = f.routes.between(o.site, h.site).latency
				}
				d.latency, d.flow = append(d.latency, latency), append(d.flow, 0)
			}
			targets, _ := route(decision{i, o.site, 0, o.site})
			for _, to := range targets {
				d.flow[first+to.host] = o.rate * to.share
			}
			d.rows = append(d.rows, denseRow{i, first, len(d.latency), o.rate})
		}
	}
	d.gradient = make([]float64, len(d.flow))
	return d
}

func (d *dense) loadsOf(flow []float64) []float64 {
	for _, own := range d.byClass {
		clear(own.visits[0])
	}
	for _, row := range d.rows {
		floats.AddScaled(d.byClass[row.class].visits[0], 1/d.rate(row.class), flow[row.from:row.to])
	}
	d.addLoads()
	return d.load
}

// costAt returns the stations' cost and sets their prices.
func (d *dense) costAt(load []float64) float64 {
	d.load = load
	costs, prices, err := d.priceStations()
	if err != nil {
		return math.Inf(1)
	}
	d.prices = prices
	return floats.Sum(costs)
}

// evaluate returns the cost of d.flow and sets the gradient in every variable.
func (d *dense) evaluate() float64 {
	cost := d.costAt(d.loadsOf(d.flow)) + floats.Dot(d.flow, d.latency)
	marginals := make([][]float64, len(d.classes))
	for i, c := range d.classes {
		marginals[i] = make([]float64, len(c.tasks[0].hosts))
		for h, host := range c.tasks[0].hosts {
			marginals[i][h] = priceUses(d.prices, host.uses)
		}
	}
	for _, row := range d.rows {
		floats.AddTo(d.gradient[row.from:row.to], marginals[row.class], d.latency[row.from:row.to])
	}
	return cost
}

// cheapest fills in the flow on the cheapest paths and returns the gap.
func (d *dense) cheapest(flow []float64, cost float64) float64 {
	clear(flow)
	for _, row := range d.rows {
		flow[row.from+floats.MinIdx(d.gradient[row.from:row.to])] = row.rate
	}
	return (floats.Dot(d.flow, d.gradient) - floats.Dot(flow, d.gradient)) / cost
}

// frankWolfe is the thesis's flow deviation. It returns the least gap that it reached in the time.
func (d *dense) frankWolfe(goal float64, limit time.Duration) float64 {
	best, step, extreme := math.Inf(1), 0.1, make([]float64, len(d.flow))
	for begun := time.Now(); best > goal && time.Since(begun) < limit; {
		best = min(best, d.cheapest(extreme, d.evaluate()))
		load := slices.Clone(d.load)
		change := floats.SubTo(make([]float64, len(load)), d.loadsOf(extreme), load)
		travel := floats.Dot(extreme, d.latency) - floats.Dot(d.flow, d.latency)
		// The best step changes slowly, so a short search around the last one is nearly exact.
		low, high := 0.0, min(1, 4*step)
		for range 5 {
			step = (low + high) / 2
			if math.IsInf(d.costAt(floats.AddScaledTo(make([]float64, len(load)), load, step, change)), 1) || floats.Dot(d.prices, change)+travel > 0 {
				high = step
			} else {
				low = step
			}
		}
		floats.Scale(1-low, d.flow)
		floats.AddScaled(d.flow, low, extreme)
	}
	return best
}

// softmaxLBFGS runs gonum's L-BFGS on logits. It returns the least gap that it reached in the time.
func (d *dense) softmaxLBFGS(goal float64, limit time.Duration) float64 {
	logits, extreme := make([]float64, len(d.flow)), make([]float64, len(d.flow))
	for i, flow := range d.flow {
		logits[i] = math.Log(max(flow, 1e-9))
	}
	best := math.Inf(1)
	problem := optimize.Problem{
		Func: func(x []float64) float64 {
			for _, row := range d.rows {
				total := floats.LogSumExp(x[row.from:row.to])
				for i := row.from; i < row.to; i++ {
					d.flow[i] = row.rate * math.Exp(x[i]-total)
				}
			}
			cost := d.evaluate()
			if !math.IsInf(cost, 1) {
				best = min(best, d.cheapest(extreme, cost))
			}
			return cost
		},
		// Gonum asks for the gradient only where it has just asked for the cost.
		Grad: func(gradient, _ []float64) {
			for _, row := range d.rows {
				mean := floats.Dot(d.flow[row.from:row.to], d.gradient[row.from:row.to]) / row.rate
				for i := row.from; i < row.to; i++ {
					gradient[i] = d.flow[i] * (d.gradient[i] - mean)
				}
			}
		},
		Status: func() (optimize.Status, error) {
			if best <= goal {
				return optimize.Success, nil
			}
			return optimize.NotTerminated, nil
		},
	}
	// A failed line search ends a run, so it is begun again from where it stopped.
	for deadline := time.Now().Add(limit); best > goal && time.Now().Before(deadline); {
		settings := &optimize.Settings{Runtime: max(time.Until(deadline), 1), Converger: optimize.NeverTerminate{}}
		if result, _ := optimize.Minimize(problem, logits, settings, &optimize.LBFGS{}); result != nil {
			logits = result.X
		}
	}
	return best
}
