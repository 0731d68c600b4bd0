package layered

import (
	"math"

	"github.com/sluice-lb/sluice/internal/contain"
)

const (
	// manyCustomers stands for an open stream.
	manyCustomers = 1e15
	// negligible is a relative weight lost in rounding.
	negligible = 1e-17
)

// queue is a birth-death process for the number of requests at a station. Its arrival rate
// is unknown: solve finds the one at which the mean number present is as given. The process
// then tells how many of those wait. That is exact for M/M/m and M/M/m//N, and the mean
// is exact for M/G/1.
type queue struct {
	watch              *contain.Watch
	servers, customers float64
	present            float64
	// pace is how the throughput grows with the busy servers.
	pace pace
	// congestion is what each other customer who is away adds to the time away, as a part of its least value.
	congestion float64
	// step stretches the waiting line for the variance of the service time. It is 1 if that is exponential.
	step float64
}

type queueState struct {
	busy, waiting float64
	// full is the chance that every server is busy.
	full float64
	// load is the throughput over that with every server busy.
	load float64
	// binding is the part of the busy servers seen by arrivals that is seen when all are busy.
	binding float64
}

// arrivals is the relative arrival rate with n requests present.
func (q *queue) arrivals(n float64) float64 {
	away := max(0, q.customers-n)
	return away / (1 + q.congestion*max(0, away-1))
}

// stretch sets the step. Variance matters less as customers spend more of their
// time here: one that returns at once finds a service just begun.
func (q *queue) stretch(residual float64) {
	own := q.present / q.customers
	q.step = 1 / (own + (1-own)/residual)
}

// give estimates, from 0 to 1, how freely a number present responds to competition, if each of its
// customers is present with the given chance. An open stream's does fully, a lone busy customer's not at all.
func (q *queue) give(present, each float64) float64 {
	if each*manyCustomers <= present {
		return 1
	}
	away := present * max(0, 1-each) / each
	spread := away * (1 + q.congestion*away)
	return ratio(spread, spread+present*(1+present))
}

// solve searches by Newton's method from a guess at the logarithm of the load, which it updates.
func (q *queue) solve(guess *float64) queueState {
	saturated := queueState{busy: q.servers, waiting: max(0, q.present-q.servers), full: 1, load: 1, binding: 1}
	if line := q.present - q.servers; line > 2*q.step && line/q.step*math.Log(q.arrivals(q.servers+line/2)/q.arrivals(q.present-q.step)) > 45 {
		return saturated
	}
	unit := q.pace.at(min(q.present, q.servers*q.present/(q.present+1))) / q.arrivals(q.present*(1-1e-3))
	x, low, high := *guess, math.Inf(-1), math.Inf(1)
	state := saturated
	for range 200 {
		q.watch.Check()
		sums := q.sum(unit * math.Exp(x))
		next := math.NaN()
		if mean := (sums.busy + sums.waiting) / sums.total; !(mean < math.MaxFloat64) {
			high = x
		} else {
			state = sums.state(q)
			miss := math.Log(q.present / mean)
			if miss > 0 && sums.idle < negligible*sums.total {
				return saturated
			}
			if math.Abs(miss) < 1e-14 {
				break
			}
			if miss > 0 {
				low = x
			} else {
				high = x
			}
			next = x + clamp(miss*mean/max(sums.product/sums.total-mean*sums.index/sums.total, 1e-300), -4, 4)
		}
		if !(next > low && next < high) {
			next = (max(low, x-4) + min(high, x+4)) / 2
		}
		if math.Abs(next-x) < 1e-15*(1+math.Abs(x)) {
			break
		}
		x = next
	}
	*guess = x
	if q.present > 2*q.servers {
		state.waiting = q.present - state.busy
	}
	return state
}

// queueSums are sums over the states, weighted by their unnormalized chances.
type queueSums struct {
	total, idle, busy, waiting float64
	// partlyBusy is the part of busy in which some server is idle.
	partlyBusy float64
	// index numbers the states, and product is that times the number present.
	index, product float64
	// seen and seenFull sum the busy servers that arrivals see, and those seen when all are busy.
	seen, seenFull float64
	// served sums the pace.
	served float64
}

func (s *queueSums) state(q *queue) queueState {
	return queueState{
		busy: s.busy / s.total, waiting: s.waiting / s.total, load: s.served / s.total / q.pace.at(q.servers),
		full: max(0, s.busy-s.partlyBusy) / q.servers / s.total, binding: ratio(s.seenFull, s.seen+s.seenFull),
	}
}

func (q *queue) sum(load float64) queueSums {
	s, weight := queueSums{total: 1, idle: 1}, 1.0
	for n := 1.0; n <= q.servers; n++ {
		departures := q.pace.at(n)
		weight *= load * q.arrivals(n-1) / departures
		s.total += weight
		s.busy += n * weight
		s.served += departures * weight
		s.product += n * n * weight
		s.seen += (n - 1) * departures * weight
		if n < q.servers {
			s.idle, s.partlyBusy = s.total, s.busy
		}
		if weight < negligible*negligible*s.total && n > 1 {
			s.index = s.busy
			return s
		}
		if s.total > 1e100 {
			for _, sum := range []*float64{&weight, &s.total, &s.idle, &s.busy, &s.partlyBusy, &s.product, &s.seen, &s.served} {
				*sum *= 1e-100
			}
		}
	}
	s.index = s.busy
	q.sumLine(&s, load/q.pace.at(q.servers), weight)
	return s
}

// sumLine adds the states with requests waiting. Far ones go in widening geometric blocks,
// so the cost grows with the logarithm of the number of customers.
func (q *queue) sumLine(s *queueSums, load, weight float64) {
	if q.customers >= manyCustomers {
		q.sumEndlessLine(s, load*q.arrivals(q.servers), weight)
		return
	}
	const singleStates = 12
	for i := 0.0; weight > 0 && s.total < math.MaxFloat64; {
		left := (q.customers - q.servers - q.step*i) / q.step
		width := 1.0
		if i >= singleStates {
			width = clamp(left-1, 1, i/4)
		}
		rise := load * q.arrivals(q.servers+q.step*(i+(width-1)/2))
		mass, centre, last := rise, 1.0, rise
		if width > 1 {
			mass, centre, last = geometricBlock(rise, width)
		}
		mass, centre = weight*mass, i+centre
		q.addBlock(s, mass, centre, (width*width-1)/12)
		weight, i = weight*last, i+width
		if rise < 1 && weight*i < negligible*(1-rise)*s.waiting {
			return
		}
	}
}

// sumEndlessLine does the same for an open stream, whose line is one geometric block.
func (q *queue) sumEndlessLine(s *queueSums, rise, weight float64) {
	if rise >= 1 {
		s.waiting = math.Inf(1)
		return
	}
	centre := 1 / (1 - rise)
	q.addBlock(s, weight*rise*centre, centre, rise*centre*centre)
}

// addBlock adds states with requests waiting. Centre and variance describe their places in the line.
func (q *queue) addBlock(s *queueSums, mass, centre, variance float64) {
	served := q.pace.at(q.servers) * mass
	s.total += mass
	s.busy += q.servers * mass
	s.served += served
	s.waiting += q.step * centre * mass
	s.index += (q.servers + centre) * mass
	s.product += ((q.servers+centre)*(q.servers+q.step*centre) + q.step*variance) * mass
	s.seenFull += q.servers * served
}

// geometricBlock sums rise^k for k from 1 to width, and returns the mean of k and the last term too.
func geometricBlock(rise, width float64) (mass, centre, last float64) {
	slope := math.Log(rise)
	grown := math.Expm1(width * slope)
	if math.Abs(width*slope) < 1e-3 {
		if mass = width; slope != 0 {
			mass = rise * grown / (rise - 1)
		}
		return mass, (width+1)/2 + (width*width-1)*slope/12, 1 + grown
	}
	return rise * grown / (rise - 1), width + width/grown - 1/(rise-1), math.Exp(width * slope)
}
