package routing

import "math"

const (
	// assumedPeers stands until there are picks to measure. It errs towards following the shares.
	assumedPeers = 16
	mostPeers    = 1e6
	// The picks in one measurement of the rate double, from the first of these to the second.
	firstWindow, longestWindow = 8, 512
	// peersSlack is the factor by which a measurement must differ to count. Curves are redrawn when it does.
	peersSlack = 1.25
)

// peers estimates how many pickers share the origin's jobs, which says how much of a site's load
// this one can see.
type peers struct {
	// tuning holds the count.
	tuning tuning
	// A count that is fixed comes from the options, and one that is told from the table.
	fixed, told bool
	// plannedRate is the table's rate of picks with hints, for the whole origin.
	plannedRate float64

	picks, window int
	since         float64
}

func newPeers(known int) peers {
	if known > 0 {
		return peers{tuning: newTuning(float64(known)), fixed: true}
	}
	return peers{tuning: newTuning(assumedPeers)}
}

// tell takes the count that the optimizer has from the origin's doors, or 0 if it has none.
func (p *peers) tell(count float64) {
	if p.told = count > 0; p.told && !p.fixed {
		p.tuning = newTuning(min(max(1, math.Round(count)), mostPeers))
	}
}

func (p *peers) countPick(now float64) {
	if p.picks++; p.fixed || p.told || p.picks < p.window {
		return
	}
	if p.window > 0 && p.plannedRate > 0 {
		measured := min(max(1, math.Round(p.plannedRate*(now-p.since)/float64(p.picks))), mostPeers)
		if count := p.tuning.peers; measured > count*peersSlack || measured < count/peersSlack {
			p.tuning = newTuning(measured)
		}
	}
	p.picks, p.since, p.window = 0, now, min(max(2*p.window, firstWindow), longestWindow)
}
