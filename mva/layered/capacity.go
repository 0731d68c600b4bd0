package layered

import (
	"fmt"
	"math"
)

// OverloadError reports requests from outside that arrive faster than the model can serve them.
type OverloadError struct {
	// MaxLoadFactor is the factor on all rates at which the model is exactly full.
	MaxLoadFactor float64
	Bottleneck    *Bottleneck
}

func (e *OverloadError) Error() string {
	text := fmt.Sprintf("the model is overloaded: it is full at %.4g%% of its rates", 100*e.MaxLoadFactor)
	if e.Bottleneck != nil {
		text += fmt.Sprintf(", at %q", e.Bottleneck.Name)
	}
	return text
}

// floodJobs is a number of requests from outside that fills any station.
const floodJobs = 1000 * maxServers

// admitOutside sets the rates of the visits from outside. In a flood it holds the number of their
// requests that are waiting or hold a thread fixed instead, so that the rates settle at the most that can be served.
func (g *graph) admitOutside() {
	if g.factor = 1; g.flooded {
		jobs := 0.0
		for _, v := range g.outside {
			jobs += v.count * (v.wait + v.to.holding().mean)
		}
		g.factor = floodJobs / max(jobs, minAmount)
	}
	for _, v := range g.outside {
		v.rate = g.factor * v.count
	}
}

// flood returns the factor on the rates from outside at which the model is full, and leaves it in that state.
func (g *graph) flood() float64 {
	if len(g.outside) == 0 {
		return math.Inf(1)
	}
	g.flooded = true
	g.settle(make([]float64, g.unknowns()), 1e-8, 400)
	g.flooded = false
	factor := g.factor
	// Behind a later phase a queue can grow while every request from outside is answered at once.
	for _, s := range g.stations {
		if s.queues() && s.busy > s.servers {
			factor = min(factor, g.factor*s.servers/s.busy)
		}
	}
	return factor
}
