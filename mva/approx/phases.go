package approx

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

const (
	// maxPhaseStates bounds the ways in which a station's servers can be spread over the phases.
	maxPhaseStates = 36
	maxPhases      = 20
)

// phase is an exponential stage of a service of mean 1. A service starts in it with
// some chance. When it ends the service either ends too or goes on to the phase before it in the list.
type phase struct {
	start, rate float64
	last        bool
}

// fitPhases matches a mean of 1 and the SCV: by two branches of equal load above 1,
// and below by a mix of two Erlang distributions, as far as the phases allow.
func fitPhases(scv float64, servers int) []phase {
	if scv >= 1 {
		slow := (1 - math.Sqrt((scv-1)/(scv+1))) / 2
		return []phase{{slow, 2 * slow, true}, {1 - slow, 2 * (1 - slow), true}}
	}
	count := 2
	for states := servers + 1; count < maxPhases && float64(count)*scv < 1; count++ {
		if states = states * (servers + count) / count; states > maxPhaseStates {
			break
		}
	}
	k := float64(count)
	scv = max(scv, 1/k)
	short := max(0, (k*scv-math.Sqrt(max(0, k*(1+scv)-k*k*scv)))/(1+scv))
	phases := slices.Repeat([]phase{{rate: k - short}}, count)
	phases[0].last, phases[count-2].start, phases[count-1].start = true, short, 1-short
	return phases
}

// occupancy counts the servers in each phase.
type occupancy [maxPhases]int8

func (o occupancy) plus(phase int, change int8) occupancy {
	o[phase] += change
	return o
}

// loneQueue is the Markov chain of one FCFS station. Its states are in order of the jobs present.
type loneQueue struct {
	phases  []phase
	servers int
	// ways[b] lists the occupancies of b servers, and place gives each one's index in its list.
	ways  [][]occupancy
	place map[occupancy]int
	// first is each level's first state.
	first []int
	// band holds the rates between states at most reach apart.
	band  []float64
	reach int
}

func (q *loneQueue) rate(from, to int) *float64 { return &q.band[from*(2*q.reach+1)+q.reach+to-from] }

func (q *loneQueue) states(level int) []occupancy { return q.ways[min(level, q.servers)] }

// departureRates returns the rate of departures with 1, 2, ... jobs present, given that of arrivals with 0, 1, ...
func departureRates(arrivals []float64, servers int, scv float64, checkpoint func()) []float64 {
	q := newLoneQueue(fitPhases(scv, servers), servers, len(arrivals))
	for level := range len(arrivals) + 1 {
		checkpoint()
		for i, o := range q.states(level) {
			if level < len(arrivals) {
				q.enter(q.first[level]+i, level+1, o, level < servers, arrivals[level])
			}
			q.addService(q.first[level]+i, level, o)
		}
	}
	q.eliminate(checkpoint)
	// Only the chances within a level matter, so each is scaled to 1 and nothing underflows.
	chance, rates := make([]float64, q.first[len(arrivals)+1]), make([]float64, len(arrivals))
	chance[0] = 1
	for level := 1; level <= len(arrivals); level++ {
		own := chance[q.first[level]:q.first[level+1]]
		for to := q.first[level]; to < q.first[level+1]; to++ {
			for from := q.first[level-1]; from < to; from++ {
				chance[to] += chance[from] * *q.rate(from, to)
			}
		}
		floats.Scale(1/sum(own), own)
		for i, o := range q.states(level) {
			for f, ph := range q.phases {
				if ph.last {
					rates[level-1] += own[i] * float64(o[f]) * ph.rate
				}
			}
		}
	}
	return rates
}

func newLoneQueue(phases []phase, servers, top int) *loneQueue {
	q := &loneQueue{phases: phases, servers: servers, ways: [][]occupancy{{{}}}, place: map[occupancy]int{{}: 0}, first: []int{0}}
	for busy := range servers {
		var ways []occupancy
		for _, o := range q.ways[busy] {
			for f := range phases {
				if _, known := q.place[o.plus(f, 1)]; !known {
					q.place[o.plus(f, 1)], ways = len(ways), append(ways, o.plus(f, 1))
				}
			}
		}
		q.ways = append(q.ways, ways)
	}
	for level := range top + 1 {
		q.first = append(q.first, q.first[level]+len(q.states(level)))
	}
	q.reach = 2 * len(q.ways[servers])
	q.band = make([]float64, q.first[top+1]*(2*q.reach+1))
	return q
}

// enter adds a transition into a level, with or without the start of a service.
func (q *loneQueue) enter(from, level int, o occupancy, starts bool, rate float64) {
	if !starts {
		*q.rate(from, q.first[level]+q.place[o]) += rate
		return
	}
	for f, ph := range q.phases {
		if ph.start > 0 {
			q.enter(from, level, o.plus(f, 1), false, rate*ph.start)
		}
	}
}

func (q *loneQueue) addService(from, level int, o occupancy) {
	for f, ph := range q.phases {
		switch rate := float64(o[f]) * ph.rate; {
		case rate == 0:
		case ph.last:
			q.enter(from, level-1, o.plus(f, -1), level > q.servers, rate)
		default:
			q.enter(from, level, o.plus(f, -1).plus(f-1, 1), false, rate)
		}
	}
}

// eliminate removes states from the top down, without subtracting (Grassmann, Taksar and Heyman).
// Afterwards a state's chance is the sum over earlier states of their chance times the rate.
func (q *loneQueue) eliminate(checkpoint func()) {
	for level := len(q.first) - 2; level > 0; level-- {
		checkpoint()
		low := q.first[level-1]
		row := func(from, end int) []float64 {
			return q.band[from*(2*q.reach+1)+q.reach+low-from:][:end-low]
		}
		for state := q.first[level+1] - 1; state >= q.first[level]; state-- {
			exits := row(state, state)
			total := sum(exits)
			for from := low; from < state; from++ {
				if into := q.rate(from, state); *into > 0 {
					*into /= total
					floats.AddScaled(row(from, state), *into, exits)
				}
			}
		}
	}
}
