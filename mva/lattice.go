package mva

// lattice indexes the population vectors up to the full one. Axis 0 is contiguous;
// a run along it is a row. A vector over the lattice holds a polynomial's coefficients.
type lattice struct {
	populations []int
	strides     []int
	size        int
	jobs        int
}

// removal names up to two jobs, by axis, taken out of the full population.
type removal [2]int

const noAxis = -1

// rowsPerCheckpoint keeps checkpoints out of the time of short rows.
const rowsPerCheckpoint = 64

func (r removal) count(axis int) int {
	count := 0
	for _, removed := range r {
		if removed == axis {
			count++
		}
	}
	return count
}

func newLattice(populations []int) lattice {
	l := lattice{populations: populations, strides: make([]int, len(populations)), size: 1}
	for axis, population := range populations {
		l.strides[axis] = l.size
		l.size *= population + 1
		l.jobs += population
	}
	return l
}

func (l *lattice) coordinate(index, axis int) int {
	return index / l.strides[axis] % (l.populations[axis] + 1)
}

// multiplyLinear sets out to in times the sum of factor[axis] z[axis].
func (l *lattice) multiplyLinear(out, in, factor []float64, checkpoint func()) {
	clear(out)
	for axis, stride := range l.strides {
		checkpoint()
		span := stride * (l.populations[axis] + 1)
		for start := 0; start < l.size; start += span {
			addScaled(out[start+stride:start+span], factor[axis], in[start:])
		}
	}
}

// divideLinear divides v by 1 minus the sum of factor[axis] z[axis].
func (l *lattice) divideLinear(v, factor []float64, checkpoint func()) {
	length := l.populations[0] + 1
	for start, rows := 0, 0; start < l.size; start, rows = start+length, rows+1 {
		if rows%rowsPerCheckpoint == 0 {
			checkpoint()
		}
		row := v[start : start+length]
		for axis := 1; axis < len(l.strides); axis++ {
			if l.coordinate(start, axis) > 0 {
				addScaled(row, factor[axis], v[start-l.strides[axis]:])
			}
		}
		carried, ratio := 0.0, factor[0]
		for i, term := range row {
			carried = term + ratio*carried
			row[i] = carried
		}
	}
}

// coefficient returns the term of a times b at the full population less the removed jobs.
// A nil vector is zero.
func (l *lattice) coefficient(a, b []float64, removed removal) float64 {
	if a == nil || b == nil {
		return 0
	}
	target := l.size - 1
	for _, axis := range removed {
		if axis != noAxis {
			target -= l.strides[axis]
		}
	}
	length := l.populations[0] + 1
	used := length - removed.count(0)
	sum := 0.0
	for start := 0; start <= target; start += length {
		if !l.rowFits(start, removed) {
			continue
		}
		mirrored := b[target-start-used+1 : target-start+1]
		for i, term := range a[start : start+used] {
			sum += term * mirrored[len(mirrored)-1-i]
		}
	}
	return sum
}

func (l *lattice) rowFits(start int, removed removal) bool {
	for _, axis := range removed {
		if axis > 0 && l.coordinate(start, axis)+removed.count(axis) > l.populations[axis] {
			return false
		}
	}
	return true
}

// addScaled adds factor times the start of in to all of out.
func addScaled(out []float64, factor float64, in []float64) {
	in = in[:len(out)]
	for i := range out {
		out[i] += factor * in[i]
	}
}
