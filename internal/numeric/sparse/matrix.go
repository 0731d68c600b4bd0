// Package sparse solves symmetric systems whose pattern is
// fixed while the values change, as in Newton's method. Gonum's factorizations
// are all dense.
package sparse

import (
	"slices"

	"github.com/sluice-lb/sluice/internal/contain"
)

// Matrix is a sum of small dense blocks, called cliques. It is factorized in place as L D Lᵀ.
type Matrix struct {
	// position is each row's place in the order of elimination.
	position []int32
	// Column j holds values[start[j]:start[j+1]], the diagonal first, in the ascending rows of the same range.
	start  []int32
	rows   []int32
	values []float64

	cliques Cliques
	// slots says where in values each clique's lower triangle goes, from slotStart[clique] on.
	slots, slotStart []int32

	panels []panel
	// waiting is, for each column, the first of the panels that will update it next.
	waiting []int32
	work    []float64
	watch   *contain.Watch
}

// Cliques lists sets of distinct rows. Set i is Rows[Start[i]:Start[i+1]].
type Cliques struct {
	Start, Rows []int32
}

func (c Cliques) count() int       { return len(c.Start) - 1 }
func (c Cliques) at(i int) []int32 { return c.Rows[c.Start[i]:c.Start[i+1]] }

// New returns a zero matrix of n rows that has room for the given cliques. The rows
// from shared on tie together parts that are otherwise apart, which helps to order them. The watch may be nil.
func New(watch *contain.Watch, n int, cliques Cliques, shared int) *Matrix {
	m := &Matrix{
		watch: watch, cliques: cliques, position: make([]int32, n), work: make([]float64, n),
		waiting: make([]int32, n),
	}
	members := membership(watch, n, cliques)
	order, neighbours := chooseOrder(watch, members, cliques, shared)
	size := n
	for place, row := range order {
		m.position[row] = int32(place)
		size += len(neighbours[row])
	}
	m.start, m.rows = make([]int32, 1, n+1), make([]int32, 0, size)
	for place, row := range order {
		watch.Check()
		m.rows = append(m.rows, int32(place))
		for _, later := range neighbours[row] {
			m.rows = append(m.rows, m.position[later])
		}
		slices.Sort(m.rows[m.start[place]:])
		m.start = append(m.start, int32(len(m.rows)))
	}
	m.values = make([]float64, size)
	m.findSlots(order, members)
	m.findPanels()
	return m
}

const cliquesPerCheck = 4096

// membership lists the cliques that each row is in.
func membership(watch *contain.Watch, n int, cliques Cliques) Cliques {
	members := Cliques{Start: make([]int32, n+1), Rows: make([]int32, len(cliques.Rows))}
	for _, row := range cliques.Rows {
		members.Start[row+1]++
	}
	for row := range n {
		members.Start[row+1] += members.Start[row]
	}
	filled := slices.Clone(members.Start)
	for clique := range cliques.count() {
		if clique%cliquesPerCheck == 0 {
			watch.Check()
		}
		for _, row := range cliques.at(clique) {
			members.Rows[filled[row]] = int32(clique)
			filled[row]++
		}
	}
	return members
}

func neighboursOf(watch *contain.Watch, members, cliques Cliques) [][]int32 {
	neighbours := make([][]int32, members.count())
	seenBy := make([]int, len(neighbours))
	var list []int32
	for row := range neighbours {
		watch.Check()
		list = list[:0]
		seenBy[row] = row + 1
		for _, clique := range members.at(row) {
			for _, other := range cliques.at(int(clique)) {
				if seenBy[other] != row+1 {
					seenBy[other] = row + 1
					list = append(list, other)
				}
			}
		}
		neighbours[row] = slices.Clone(list)
	}
	return neighbours
}

func (m *Matrix) findSlots(order []int32, members Cliques) {
	m.slotStart = make([]int32, m.cliques.count()+1)
	for clique := range m.cliques.count() {
		size := int32(len(m.cliques.at(clique)))
		m.slotStart[clique+1] = m.slotStart[clique] + size*(size+1)/2
	}
	m.slots = make([]int32, m.slotStart[m.cliques.count()])
	slotOf := make([]int32, len(order))
	for place, row := range order {
		m.watch.Check()
		for slot := m.start[place]; slot < m.start[place+1]; slot++ {
			slotOf[m.rows[slot]] = slot
		}
		for _, clique := range members.at(int(row)) {
			rows, slots := m.cliques.at(int(clique)), m.slots[m.slotStart[clique]:]
			own := slices.Index(rows, row)
			for other, otherRow := range rows {
				if at := m.position[otherRow]; int(at) >= place {
					i, j := max(own, other), min(own, other)
					slots[i*(i+1)/2+j] = slotOf[at]
				}
			}
		}
	}
}

// Reset makes the matrix zero.
func (m *Matrix) Reset() { clear(m.values) }

// AddOuter adds weight times v vᵀ to a clique.
func (m *Matrix) AddOuter(clique int, weight float64, v []float64) {
	slots, values := m.slots[m.slotStart[clique]:], m.values
	for i, left := range v {
		left *= weight
		for j, slot := range slots[:i+1] {
			values[slot] += left * v[j]
		}
		slots = slots[i+1:]
	}
}

// AddBlock adds a symmetric block, stored in full by rows, to a clique.
func (m *Matrix) AddBlock(clique int, block []float64) {
	slots, size := m.slots[m.slotStart[clique]:], len(m.cliques.at(clique))
	for i := range size {
		for j, slot := range slots[:i+1] {
			m.values[slot] += block[i*size+j]
		}
		slots = slots[i+1:]
	}
}
