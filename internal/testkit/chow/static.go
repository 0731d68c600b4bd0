package chow

import "math"

// Split sends each processor a fixed share of the jobs, at random.
func Split(arrivals float64, rates, shares []float64) (response float64) {
	for i, share := range shares {
		response += share / (rates[i] - share*arrivals)
	}
	return response
}

// Alternation sends jobs to equal processors in turn, so each sees Erlang times between arrivals.
func Alternation(arrivals, rate float64, processors int) float64 {
	// The chance that a job waits is the root below 1, which iteration from 0 climbs to.
	waits := 0.0
	for {
		next := math.Pow(arrivals/(arrivals+rate*(1-waits)), float64(processors))
		if next <= waits {
			return 1 / (rate * (1 - waits))
		}
		waits = next
	}
}

// SharedQueue has two equal processors serve one queue.
func SharedQueue(arrivals, rate float64) float64 { return rate / (rate*rate - arrivals*arrivals/4) }
