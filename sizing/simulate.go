package sizing

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"
)

const (
	fewestEvents, mostEvents = 400_000, 12_000_000
	// wantedNoise is the relative half-width of the 95% confidence interval at which a run is long enough.
	wantedNoise = 0.004
	// A run is cut into batches, after some more that warm it up. studentT is for their number.
	batches, warmUpBatches = 40, 4
	studentT               = 2.03
	// enoughOutages is how many a run must see to learn what they do.
	enoughOutages = 300
)

var errNothingServed = errors.New("the run measured no throughput")

// simulate estimates the performance of some rates from at least the given number of events,
// and returns the number that it used. Failures too rare to be seen in the longest run,
// such as one a month among a thousand jobs a second, are left to the formula.
func (f formula) simulate(ctx context.Context, rates []float64, events int) (performance, int, error) {
	f, rates = f.withoutFlicker(rates)
	predicted, pace := f.predict(rates), f.paceOf(rates)
	rare := f.rareFailures(predicted.throughput, pace, mostEvents)
	events = max(events, fewestEvents, 100*f.jobs, 1000*len(rates))
	for events < mostEvents && len(f.rareFailures(predicted.throughput, pace, events)) > len(rare) {
		events *= 2
	}
	events = min(events, mostEvents)

	seen, simulated := f, *f.system
	seen.system, simulated.servers = &simulated, slices.Clone(f.servers)
	for _, i := range rare {
		simulated.servers[i].mttr = 0
	}
	part := seen.predict(rates)
	p, err := newRun(seen.system, rates, part, pace).estimate(ctx, events)
	if errors.Is(err, errNothingServed) {
		predicted.check, predicted.checkedBy = checkNone, "nothing: the rates of service, failure and repair lie too far apart to simulate"
		return predicted, events, nil
	}
	if err != nil {
		return p, events, err
	}
	p.check = checkSimulation
	p.checkedBy = fmt.Sprintf("a simulation of %d events, to within %.2g%% at 95%% confidence", events, 100*p.noise)
	if len(rare) > 0 {
		p.checkedBy += fmt.Sprintf("; the outages of %d servers, too rare to simulate, come from a formula", len(rare))
		p.throughput *= predicted.throughput / part.throughput
		held := 0.0
		for i, v := range f.servers {
			p.responseTimes[i] *= predicted.responseTimes[i] / part.responseTimes[i]
			held += p.throughput * v.visits * p.responseTimes[i]
		}
		floats.Scale(float64(f.jobs)/held, p.responseTimes)
	}
	return p, events, nil
}

// withoutFlicker replaces each server that fails and is repaired countless times between two services,
// anywhere in the system, with a slower one that never fails. Its outages would be all that a run saw.
func (f formula) withoutFlicker(rates []float64) (formula, []float64) {
	const countless = 1000
	services := f.predict(rates).throughput * f.visits
	steady := *f.system
	steady.servers, rates = slices.Clone(f.servers), slices.Clone(rates)
	for i := range steady.servers {
		if v := &steady.servers[i]; v.fails() && countless*services*(v.mtbf+v.mttr) < 1 {
			rates[i], v.mttr = rates[i]*v.availability(), 0
		}
	}
	f.system = &steady
	return f, rates
}

// rareFailures lists the servers whose failures a run would see too few of. Short outages
// count together, but one that stops the whole system must be seen often enough by itself.
func (s *system) rareFailures(throughput, pace float64, events int) []int {
	failing, eventRate := s.failing(), throughput*s.visits
	for _, i := range failing {
		eventRate += 2 / (s.servers[i].mtbf + s.servers[i].mttr)
	}
	count := float64(len(failing))
	return slices.DeleteFunc(failing, func(i int) bool {
		v := &s.servers[i]
		outages := float64(events) / eventRate / (v.mtbf + v.mttr)
		return outages >= enoughOutages || outages*count >= enoughOutages && v.mttr < s.fillTime(v, pace)
	})
}

// estimate runs the simulation. A run with more than its share of outages has too little
// throughput, and regression on the run's health, whose mean is known, takes that luck out.
func (r *run) estimate(ctx context.Context, events int) (performance, error) {
	var done, time, luck []float64
	for batch := -warmUpBatches; batch < batches; batch++ {
		if err := ctx.Err(); err != nil {
			return performance{}, err
		}
		if batch == 0 {
			r.forget()
		}
		t := r.advance(events / batches)
		if batch >= 0 {
			done, time, luck = append(done, t.served/r.visits), append(time, t.time), append(luck, t.luck)
		}
	}
	duration := floats.Sum(time)
	p := performance{throughput: floats.Sum(done) / duration}
	residual, adjusted := make([]float64, batches), slices.Clone(done)
	for range 3 {
		floats.AddScaledTo(residual, done, -p.throughput, time)
		_, slope := stat.LinearRegression(luck, residual, nil, false)
		if corrected := floats.Sum(done) - slope*floats.Sum(luck); r.flips >= enoughOutages/2 && corrected > 0 {
			p.throughput = corrected / duration
			floats.AddScaledTo(adjusted, done, -slope, luck)
		}
	}
	floats.AddScaledTo(residual, adjusted, -p.throughput, time)
	p.noise = studentT * stat.StdDev(residual, nil) * math.Sqrt(batches) / (p.throughput * duration)
	p.responseTimes = r.each(func(i int, v *server) float64 {
		r.settle(i)
		return r.area[i] / (duration * p.throughput * v.visits)
	})
	if !(p.throughput > 0) || math.IsNaN(p.noise) {
		return p, errNothingServed
	}
	return p, nil
}
