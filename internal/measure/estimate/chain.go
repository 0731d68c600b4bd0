package estimate

import (
	"math"

	"github.com/sluice-lb/sluice/mva"
)

const (
	// Bounds on a closed job's think time over its service time.
	leastThinking, mostThinking = 1e-4, 1e9
	// mostLoad keeps a measured load, which can read as full, within what has a steady state.
	mostLoad = 0.99
	// leastResponse is the share of added load that has to show in the total for the total to be of use.
	leastResponse = 0.3
)

// Chain is closed background work at a processor-sharing resource.
type Chain struct {
	Population int
	// Servers is the resource's. It is 0 for no limit.
	Servers int
}

// Busy returns the mean number of servers that the chain uses beside an open load, in servers too,
// if a job thinks for so many times its service time.
func (c Chain) Busy(open, thinking float64) float64 {
	if c.Servers > 0 {
		open = min(open, mostLoad*float64(c.Servers))
	}
	network, err := mva.NewNetwork([]mva.Centre{{Servers: c.Servers}}, []mva.Chain{{Population: c.Population, ThinkTime: thinking, Demands: []float64{1}}})
	if err == nil {
		var solver mva.Solver
		if throughputs, err := solver.Throughputs(network, []float64{open}); err == nil {
			return throughputs[0]
		}
	}
	// A chain too large to solve is all but a fluid.
	unhindered := float64(c.Population) / (1 + thinking)
	if c.Servers > 0 {
		return min(unhindered, float64(c.Servers)-open)
	}
	return unhindered
}

// Thinking is the inverse of Busy. A chain that takes all it can get thinks for next to no time.
func (c Chain) Thinking(open, busy float64) float64 {
	return math.Exp(bisect(math.Log(leastThinking), math.Log(mostThinking), func(logThinking float64) bool {
		return c.Busy(open, math.Exp(logThinking)) <= busy
	}))
}

// bisect returns where a test turns true.
func bisect(low, high float64, reached func(float64) bool) float64 {
	for range 18 {
		if middle := (low + high) / 2; reached(middle) {
			high = middle
		} else {
			low = middle
		}
	}
	return (low + high) / 2
}

// yieldFactor corrects a regression for a closed chain that is mixed into the busy time. The chain
// slows down as the counted jobs add load, so the total rises by less than they bring, and their
// demands come out low. It fails if the chain yields so much that the total says little.
func yieldFactor(resource Resource, fitted, total float64) (factor float64, ok bool) {
	if resource.Population == 0 || resource.Servers == 0 || fitted <= 0 || fitted >= total {
		return 1, true
	}
	chain := Chain{Population: resource.Population, Servers: int(math.Ceil(resource.Servers))}
	unit := float64(chain.Servers) / resource.Servers
	fitted, total = fitted*unit, total*unit
	// response is the slope of the total in the open load, if that is the open load.
	response := func(open float64) float64 {
		thinking, step := chain.Thinking(open, total-open), 1e-3*open
		return 1 + (chain.Busy(open, thinking)-chain.Busy(open-step, thinking))/step
	}
	open := bisect(fitted, total, func(open float64) bool { return open*response(open) >= fitted })
	return open / fitted, fitted/open >= leastResponse
}
