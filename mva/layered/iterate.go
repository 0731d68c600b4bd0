package layered

import (
	"cmp"
	"math"
)

// sweep recomputes everything from the waits, from the top layer down.
func (g *graph) sweep() {
	g.watch.Check()
	g.findHoldingTimes()
	g.admitOutside()
	for _, s := range g.tasks {
		s.votes = kneeVotes{}
		s.findThroughputs()
		if s.reference {
			s.binding = 1
		} else if s.queues() {
			s.findMine()
			s.findWaits()
		}
		s.findLost()
		s.findSources()
	}
	for _, s := range g.stations[len(g.tasks):] {
		s.busy = 0
		for _, v := range s.visits {
			s.busy += v.rate * v.slice.mean
		}
		if s.queues() {
			s.findWaits()
		}
	}
	for _, s := range g.stations {
		if s.queues() {
			s.finishWaits()
		}
	}
}

// The unknowns are the waits, on a scale that is linear near zero and logarithmic
// far from it, and then the two parts of each task's knee.
func (g *graph) unknowns() int { return len(g.queued) + 2*len(g.tasks) }

// step sweeps from x and stores the change that the sweep asks for.
func (g *graph) step(x, change []float64) {
	for i, v := range g.queued {
		v.wait = v.scale * math.Expm1(x[i])
	}
	knees := x[len(g.queued):]
	for i, s := range g.tasks {
		s.knee = knee{min(1, knees[2*i]), knees[2*i+1]}
	}
	g.sweep()
	for i, v := range g.queued {
		change[i] = math.Log1p(v.nextWait/v.scale) - x[i]
	}
	for i, s := range g.tasks {
		next, at := s.votes.mean(), len(g.queued)+2*i
		change[at], change[at+1] = next.share-x[at], next.logServers-x[at+1]
	}
}

// setScales needs the holding times without queueing.
func (g *graph) setScales() {
	// A request that takes no time may still wait for others.
	longest := minAmount
	for _, e := range g.entries {
		longest = max(longest, e.holding().mean)
	}
	for _, s := range g.stations {
		for _, v := range s.visits {
			v.scale = cmp.Or(v.reply().mean+v.after().mean, longest)
		}
	}
}

// endless bounds the unknowns. It is a wait of 10^26 service times, which only an overload reaches.
const endless = 60

// settle iterates from x, which it updates, until no unknown would change by more than the tolerance.
// It returns the largest change that the last sweep asked for.
//
// Substitution alone crawls near saturation and can oscillate. So each step is extrapolated from the
// last few, by Anderson's method. When that stops helping, damped substitution takes over for a while.
func (g *graph) settle(x []float64, tolerance float64, limit int) (sweeps int, size float64) {
	const patience = 25
	change, mixer := make([]float64, len(x)), newMixer(len(x))
	damping, best, stalled := 1.0, math.Inf(1), 0
	plain, nextPlain := 3, 10
	for sweeps = 1; ; sweeps++ {
		g.step(x, change)
		size = 0
		for _, c := range change {
			size = max(size, math.Abs(c))
		}
		if size <= tolerance || sweeps >= limit || math.IsNaN(size) {
			return sweeps, size
		}
		if stalled++; size < 0.9*best {
			best, stalled = size, 0
		}
		if plain == 0 && stalled > patience {
			// Too much damping crawls, so it starts over.
			if plain, damping = nextPlain, damping/2; damping < 1.0/64 {
				damping, nextPlain = 1, 2*nextPlain
			}
		}
		if plain > 0 {
			plain--
			mixer.forget()
			best, stalled = math.Inf(1), 0
		}
		mixer.advance(x, change, damping)
		for i := range x {
			x[i] = clamp(x[i], 0, endless)
		}
	}
}
