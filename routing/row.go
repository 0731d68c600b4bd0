package routing

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
)

// wideRow is the number of sites beyond which a live pick looks at a sample of them.
const wideRow = 32

// row is a row of the table, ready for picking.
type row struct {
	// targets holds the sites with a share, by name, and then the spares, by name.
	targets []target
	// upTo is the running total of the shares, so its length is the number of sites with one.
	upTo []float64
	// credits is what each site with a share is owed in the smooth order.
	credits []float64
	// phase is the position, from 0 to 1, in an even order that needs no scan of the sites.
	phase float64
	// inFlight counts the jobs of this row and of those that it replaced.
	inFlight *int

	hinted bool
	// slots is the sum of the targets', or 0 if the row's jobs are never held back.
	slots float64
	// rate and service are those of its jobs, and reluctance is theirs to wait at the door.
	rate, service, reluctance float64
	ledger
}

// target is one site of one row.
type target struct {
	estimate
	lane  *lane
	site  *site
	share float64
	// slots is how many jobs in flight make the site just full.
	slots float64

	name        string
	hash        uint64
	laneKey     laneKey
	rowInFlight *int
}

func newRow(key rowKey, weights map[string]float64) (*row, error) {
	r, total := &row{targets: make([]target, 0, len(weights))}, 0.0
	for _, name := range slices.Sorted(maps.Keys(weights)) {
		weight := weights[name]
		if weight < 0 || math.IsNaN(weight) {
			return nil, fmt.Errorf("site %q has weight %v", name, weight)
		}
		if weight > 0 {
			r.targets = append(r.targets, target{name: name, hash: hashOf(name), share: weight, laneKey: laneKey{site: name, row: key}})
			total += weight
		}
	}
	if total == 0 || math.IsInf(total, 0) {
		return nil, errors.New("the weights have no positive, finite sum")
	}
	sum := 0.0
	for i := range r.targets {
		r.targets[i].share /= total
		sum += r.targets[i].share
		r.upTo = append(r.upTo, sum)
	}
	r.credits = make([]float64, len(r.upTo))
	return r, nil
}

// weighted returns the sites with a share.
func (r *row) weighted() []target { return r.targets[:len(r.upTo)] }

// at returns the site whose share covers a position from 0 to 1.
func (r *row) at(position float64) *target {
	low, size := 0, len(r.upTo)
	for size > 1 {
		half := size / 2
		if r.upTo[low+half-1] <= position {
			low += half
		}
		size -= half
	}
	return &r.targets[low]
}

// nextPhase steps round a circle by the golden ratio, which covers any stretch of it evenly.
func (r *row) nextPhase() float64 {
	if r.phase += math.Phi - 1; r.phase >= 1 {
		r.phase--
	}
	return r.phase
}

// inherit takes over from the row that r replaces, if there is one. Starting afresh would starve
// a light site whenever tables change more often than its turn comes.
func (r *row) inherit(old *row, random *rand.Rand) {
	if old == nil {
		old = &row{phase: random.Float64(), inFlight: new(int)}
	}
	r.phase, r.inFlight = old.phase, old.inFlight
	before := make(map[string]int, len(old.targets))
	for i := range old.targets {
		before[old.targets[i].name] = i
	}
	total := 0.0
	for i := range r.targets {
		t := &r.targets[i]
		t.rowInFlight = r.inFlight
		j, known := before[t.name]
		credit := t.share * random.Float64()
		if known && old.hinted && r.hinted {
			r.carryAccount(t, &old.ledger, &old.targets[j])
		} else if r.hinted {
			r.openAccount(t, credit)
		}
		if i < len(r.credits) {
			if known && j < len(old.credits) {
				credit = old.credits[j]
			}
			r.credits[i], total = credit, total+credit
		}
	}
	// Credits must sum to zero, whichever sites came or went.
	for i := range r.credits {
		r.credits[i] -= total * r.targets[i].share
	}
}

// count adds a job in flight or takes one away. A stray second Done leaves no count below zero.
func (t *target) count(change int) {
	if t.lane.inFlight+change >= 0 {
		t.lane.inFlight += change
		t.site.inFlight += change
		*t.rowInFlight = max(0, *t.rowInFlight+change)
	}
}
