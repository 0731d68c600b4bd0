package sparse

import (
	"errors"
	"math"
	"slices"

	"github.com/sluice-lb/sluice/internal/contain"
)

// mostWork bounds the operations of a factorization, and so the factor to a few gigabytes.
const mostWork = 1e12

// ErrTooDense is the error with which [New] abandons a matrix whose factor would be larger than that.
var ErrTooDense = errors.New("the system is too dense to factorize")

// elimination is the graph of a matrix from which rows are being removed. Removing
// a row joins all its neighbours, and those joins are the factor's fill.
type elimination struct {
	watch      *contain.Watch
	neighbours [][]int32
	remaining  []int32
	order      []int32
	removed    []bool
	// seen[v] equals stamp while v is in the list being built.
	seen  []int
	stamp int
}

// chooseOrder returns an order of elimination and the later rows that each row's column of the factor touches.
// Least degree first is nearly always good. But shared rows of low degree may join parts whose own rows are
// many, so when the fill is heavy it tries holding the shared rows back.
func chooseOrder(watch *contain.Watch, members, cliques Cliques, shared int) (order []int32, columns [][]int32) {
	for limit := 1e7 + 200*float64(len(cliques.Rows)); ; limit *= 8 {
		if limit > 8*mostWork {
			contain.Abandon(ErrTooDense)
		}
		for _, late := range []int{members.count(), shared} {
			columns = neighboursOf(watch, members, cliques)
			if order = minimumDegree(watch, columns, late, limit); order != nil {
				return order, columns
			}
		}
	}
}

// minimumDegree orders the rows to keep the factor sparse, those from late on reluctantly. It leaves in each
// row's neighbours its column of the factor. It returns nil once factorizing would take more than limit operations.
func minimumDegree(watch *contain.Watch, neighbours [][]int32, late int, limit float64) []int32 {
	n := len(neighbours)
	e := elimination{watch: watch, neighbours: neighbours, remaining: make([]int32, n), removed: make([]bool, n), seen: make([]int, n)}
	for v := range e.remaining {
		e.remaining[v] = int32(v)
	}
	touched := make([]bool, n)
	degree := func(v int32) int {
		if int(v) >= late {
			return 20 * len(neighbours[v])
		}
		return len(neighbours[v])
	}
	for work := 0.0; len(e.remaining) > 0; {
		least, fewest := math.MaxInt, n
		for _, v := range e.remaining {
			least, fewest = min(least, degree(v)), min(fewest, len(neighbours[v]))
		}
		// The next row's neighbours will form a dense block.
		if work+math.Pow(float64(fewest), 3)/6 > limit {
			return nil
		}
		if 10*fewest >= 7*len(e.remaining) {
			e.removeAllAsDense()
			break
		}
		done := len(e.order)
		// Many rows go in one round, or a row with thousands of neighbours would be rebuilt thousands of times.
		clear(touched)
		for _, v := range e.remaining {
			if !touched[v] && degree(v) <= least+least/2+8 {
				watch.Check()
				e.remove(v, touched)
			}
		}
		for _, v := range e.order[done:] {
			work += float64(len(neighbours[v])*len(neighbours[v])) / 2
		}
		if work > limit {
			return nil
		}
		e.remaining = slices.DeleteFunc(e.remaining, func(v int32) bool { return e.removed[v] })
		e.rebuild(touched)
	}
	return e.order
}

// remove eliminates v, and with it each neighbour that has no neighbours but v's: that adds no fill.
func (e *elimination) remove(v int32, touched []bool) {
	e.order, e.removed[v] = append(e.order, v), true
	e.stamp++
	e.seen[v] = e.stamp
	clique := e.neighbours[v]
	for _, u := range clique {
		e.seen[u] = e.stamp
	}
	for _, u := range clique {
		if !touched[u] && len(e.neighbours[u]) <= len(clique) && e.allSeen(e.neighbours[u]) {
			e.order, e.removed[u] = append(e.order, u), true
			e.neighbours[u] = slices.DeleteFunc(append(e.neighbours[u][:0], clique...), func(w int32) bool { return e.removed[w] })
			// Marks u as adding nothing to what v passes on.
			e.seen[u] = -1
		}
		touched[u] = true
	}
}

func (e *elimination) allSeen(rows []int32) bool {
	for _, v := range rows {
		if e.seen[v] != e.stamp && e.seen[v] != -1 {
			return false
		}
	}
	return true
}

// rebuild replaces removed neighbours with their own neighbours.
func (e *elimination) rebuild(touched []bool) {
	var merged []int32
	for _, v := range e.remaining {
		if !touched[v] {
			continue
		}
		e.watch.Check()
		e.stamp++
		e.seen[v] = e.stamp
		merged = merged[:0]
		for i, u := range e.neighbours[v] {
			if !e.removed[u] {
				merged = e.appendUnseen(merged, e.neighbours[v][i:i+1])
			} else if e.seen[u] != -1 {
				merged = e.appendUnseen(merged, e.neighbours[u])
			}
		}
		e.neighbours[v] = append(e.neighbours[v][:0], merged...)
	}
}

func (e *elimination) appendUnseen(list, rows []int32) []int32 {
	for _, v := range rows {
		if e.seen[v] != e.stamp && !e.removed[v] {
			e.seen[v] = e.stamp
			list = append(list, v)
		}
	}
	return list
}

func (e *elimination) removeAllAsDense() {
	for i, v := range e.remaining {
		e.neighbours[v] = e.remaining[i+1:]
	}
	e.order = append(e.order, e.remaining...)
}
