package demo

import (
	"sync/atomic"
)

// leastConnections is the rival: one origin's balancer, which sends each request to the site where
// it has the fewest in flight. Sites that tie take turns.
type leastConnections struct {
	inFlight []atomic.Int64 // by site
	turn     int
}

// pick returns an index into the fleet. Only one goroutine may pick.
func (l *leastConnections) pick() (site int, done func()) {
	site = l.turn
	for i := range l.inFlight {
		if other := (l.turn + i) % len(l.inFlight); l.inFlight[other].Load() < l.inFlight[site].Load() {
			site = other
		}
	}
	l.turn = (site + 1) % len(l.inFlight)
	l.inFlight[site].Add(1)
	return site, func() { l.inFlight[site].Add(-1) }
}
