package sizing

import (
	"context"
	"errors"
	"fmt"
	"math"

	"gonum.org/v1/gonum/floats"
)

const (
	// corrections bounds the measurements of one question, which usually needs two to four.
	corrections = 24
	// mvaWork is the largest product of jobs and servers that is solved exactly.
	mvaWork = 5e7
)

// corrected takes the proportions of a design from the improved formula, and its size from measuring it.
type corrected struct {
	formula
	ctx context.Context
	// chain is nil if it is too large or does not converge.
	chain *chain
	// events is the length of the next simulation.
	events int
}

func newCorrected(ctx context.Context, f formula) *corrected {
	c := &corrected{formula: f, ctx: ctx}
	if !c.hasProductForm() && f.transitions() <= measuredTransitions {
		c.chain = newChain(ctx, f.system)
	}
	return c
}

func (c *corrected) hasProductForm() bool {
	return len(c.failing()) == 0 && float64(c.jobs)*float64(len(c.servers)) <= mvaWork
}

// measure uses the best means that the system's size allows. A simulation is lengthened
// only if its noise leaves in doubt which side of the given throughput it is on.
func (c *corrected) measure(rates []float64, near float64) (performance, error) {
	if err := c.ctx.Err(); err != nil {
		return performance{}, err
	}
	if c.hasProductForm() {
		return c.meanValues(rates), nil
	}
	if c.chain != nil {
		if p, err := c.chain.measure(rates); !errors.Is(err, errUnsettled) {
			return p, err
		}
		c.chain = nil
	}
	for {
		p, events, err := c.simulate(c.ctx, rates, c.events)
		far := near > 0 && math.Abs(math.Log(p.throughput/near)) > 2*p.noise+wantedNoise
		if err != nil || far || p.noise <= wantedNoise || events >= mostEvents {
			return p, err
		}
		c.events = int(min(mostEvents, 1.5*float64(events)*square(p.noise/wantedNoise)))
	}
}

// meanValues is Reiser and Lavenberg's recursion. Package mva would also work out moments
// and derivatives, at a cost that grows too fast for thousands of servers.
func (s *system) meanValues(rates []float64) performance {
	p := performance{responseTimes: make([]float64, len(rates)), check: checkMVA, checkedBy: "exact mean value analysis"}
	for jobs := 1; jobs <= s.jobs; jobs++ {
		cycle := 0.0
		for i, rate := range rates {
			visits := s.servers[i].visits
			p.responseTimes[i] = (1 + p.throughput*visits*p.responseTimes[i]) / rate
			cycle += visits * p.responseTimes[i]
		}
		p.throughput = float64(jobs) / cycle
	}
	return p
}

// guessBudget is the formula's least cost for a throughput, or a generous sum if it has none.
func (f formula) guessBudget(throughput float64) float64 {
	if pace, reached := f.paceFor(throughput); reached {
		return f.cost(f.at(pace).cheapest(0).rates)
	}
	return f.cost(f.ratesFor(10 * throughput))
}

func (c *corrected) cheapest(throughput float64) (solution, error) {
	top := c.lavishRates(throughput)
	most := max(c.cost(top), c.guessBudget(throughput))
	if _, reached := c.paceFor(throughput); !reached || c.isBounded() {
		ceiling, err := c.measure(top, throughput)
		if err != nil {
			return solution{}, err
		}
		if ceiling.throughput < throughput {
			return solution{}, ceilingError{ceiling}
		}
	}
	s, err := c.correct(throughput, c.guessBudget(throughput), most, c.formula.fastest)
	if err == nil && s.throughput < throughput {
		err = ceilingError{s.performance}
	}
	return s, err
}

func (c *corrected) fastest(budget float64) (solution, error) {
	design, pace := c.formula.fastest(budget)
	return c.measured(design, pace, 0)
}

func (c *corrected) promptest(throughput, budget float64, least solution) (solution, error) {
	s, err := c.correct(throughput, c.cost(least.rates), budget, func(base float64) (choice, float64) {
		_, pace := c.formula.fastest(base)
		return c.at(pace).promptest(budget, c.watched), pace
	})
	if err == nil && s.throughput < throughput {
		// The budget is within the noise of the least cost.
		return least, nil
	}
	return s, err
}

func (c *corrected) measured(design choice, pace, near float64) (solution, error) {
	s := c.solution(design, pace)
	var err error
	if s.performance, err = c.measure(design.rates, near); err != nil {
		return s, err
	}
	s.approximatePrices = true
	s.throughputCost *= c.throughput(pace) / s.throughput
	return s, nil
}

// correct searches a family of designs, in which more spending gives more throughput, for the
// one that measures just above a target. If even the most spending falls short it returns that.
func (c *corrected) correct(target, spend, most float64, family func(spend float64) (choice, float64)) (solution, error) {
	bottom := c.minRates()
	least := c.cost(bottom)
	if floats.Min(bottom) == 0 {
		least *= 1 + margin
	}
	var best solution
	var search secant
	for range corrections {
		design, pace := family(spend)
		s, err := c.measured(design, pace, target)
		if err != nil {
			return s, err
		}
		miss, window := s.miss(target)
		if math.Abs(miss) <= window || miss > 0 && (spend <= least || s.loadPrice == 0 && s.delayPrice > 0) || miss < 0 && spend >= most {
			return s, nil
		}
		if miss > 0 && (best.rates == nil || s.throughput < best.throughput) {
			best = s
		}
		more, morePace := c.formula.fastest(spend * 1.01)
		slope := math.Log(c.throughput(morePace)/c.throughput(pace)) / math.Log(1.01)
		if !more.binds {
			slope = 1
		}
		spend = min(max(math.Exp(search.next(math.Log(spend), miss, s.noise, slope)), least), most)
	}
	if best.rates == nil {
		return best, invalid(fmt.Errorf("no design measured a throughput of %g in %d tries; %s", target, corrections, tooFarApart))
	}
	return best, nil
}

// miss is how far a throughput is from where it should be, as a log ratio, and window how far it may be.
// A simulated one should be above the target by about its noise, so that the true one is not below it.
func (p performance) miss(target float64) (miss, window float64) {
	above, window := margin, margin
	if p.check == checkSimulation {
		window = max(wantedNoise, p.noise/2)
		above = max(window, min(p.noise, 0.01))
	}
	return math.Log(p.throughput/target) - above, window
}

// secant finds the root of a rising function from noisy values.
type secant struct {
	x, value, slope float64
	started         bool
}

// next takes a value and returns where to look. The given slope serves until values show a better one.
func (s *secant) next(x, value, noise, slope float64) float64 {
	const longestStep = 1.5
	if seen := (value - s.value) / (x - s.x); s.started && seen > 0 && math.Abs(value-s.value) > 3*noise {
		s.slope = seen
	} else if s.started && math.Abs(value) > 3*noise && value*s.value > 0 {
		s.slope /= 2
	} else if !s.started {
		s.slope = max(slope, 0.02)
	}
	s.x, s.value, s.started = x, value, true
	return x - min(max(value/s.slope, -longestStep), longestStep)
}
