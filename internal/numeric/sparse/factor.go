package sparse

import "math"

const (
	// lostPivot is the share of its diagonal below which a pivot is only rounding error.
	lostPivot = 1e-15
	// panelWidth is how many columns update a later one in a single pass.
	panelWidth     = 4
	none           = -1
	panelsPerCheck = 4
)

// panel is a run of columns that have the same rows below it.
type panel struct {
	first, width int32
	// left counts the rows that the panel has yet to update, and link is the next panel waiting for the same row.
	left, link int32
}

func (m *Matrix) findPanels() {
	length := func(j int32) int32 { return m.start[j+1] - m.start[j] }
	for j := range int32(len(m.position)) {
		continues := j > 0 && length(j-1) == length(j)+1 && m.rows[m.start[j-1]+1] == j
		if last := len(m.panels) - 1; continues && m.panels[last].width < panelWidth {
			m.panels[last].width++
		} else {
			m.panels = append(m.panels, panel{first: j, width: 1})
		}
	}
}

// Factorize replaces the matrix with its factors. A row that depends on earlier
// ones to within rounding is left out, and its unknown comes back as zero.
// So is one with a negative pivot, unless the matrix may be indefinite;
// Factorize then returns the number of negative eigenvalues.
func (m *Matrix) Factorize(indefinite bool) (negatives int) {
	clear(m.work)
	for j := range m.waiting {
		m.waiting[j] = none
	}
	for index := range m.panels {
		if index%panelsPerCheck == 0 {
			m.watch.Check()
		}
		own := &m.panels[index]
		for j := own.first; j < own.first+own.width; j++ {
			own.left = m.start[j+1] - m.start[j]
			for k := m.waiting[j]; k != none; {
				earlier := m.panels[k]
				m.update(earlier.first, earlier.width, earlier.left)
				m.enqueue(k)
				k = earlier.link
			}
			if j > own.first {
				m.update(own.first, j-own.first, own.left)
			}
			if m.finishColumn(j, indefinite) < 0 {
				negatives++
			}
		}
		m.enqueue(int32(index))
	}
	return negatives
}

// update adds to m.work the effect of some finished columns on the column of the first of their last rows.
func (m *Matrix) update(first, width, left int32) {
	start := m.start[first : first+width+1]
	work, rows := m.work, m.rows[start[1]-left:start[1]]
	v0 := m.values[start[1]-left:][:len(rows)]
	f0 := v0[0] * m.values[start[0]]
	if width == 1 {
		for i, row := range rows {
			work[row] += f0 * v0[i]
		}
		return
	}
	v1 := m.values[start[2]-left:][:len(rows)]
	f1 := v1[0] * m.values[start[1]]
	if width == 2 {
		for i, row := range rows {
			work[row] += f0*v0[i] + f1*v1[i]
		}
		return
	}
	v2 := m.values[start[3]-left:][:len(rows)]
	f2 := v2[0] * m.values[start[2]]
	if width == 3 {
		for i, row := range rows {
			work[row] += f0*v0[i] + f1*v1[i] + f2*v2[i]
		}
		return
	}
	v3 := m.values[start[4]-left:][:len(rows)]
	f3 := v3[0] * m.values[start[3]]
	for i, row := range rows {
		work[row] += f0*v0[i] + f1*v1[i] + (f2*v2[i] + f3*v3[i])
	}
}

// enqueue moves a panel on to the next column that it updates.
func (m *Matrix) enqueue(index int32) {
	p := &m.panels[index]
	if p.left--; p.left > 0 {
		row := m.rows[m.start[p.first+1]-p.left]
		p.link, m.waiting[row] = m.waiting[row], index
	}
}

func (m *Matrix) finishColumn(j int32, indefinite bool) float64 {
	rows, values := m.rows[m.start[j]:m.start[j+1]], m.values[m.start[j]:m.start[j+1]]
	pivot, inverse := values[0]-m.work[j], 0.0
	if lost := lostPivot * math.Abs(values[0]); pivot > lost || indefinite && pivot < -100*lost {
		inverse = 1 / pivot
	} else {
		pivot = 0
	}
	for i, row := range rows {
		values[i] = (values[i] - m.work[row]) * inverse
		m.work[row] = 0
	}
	values[0] = pivot
	return pivot
}

// Solve replaces b with the solution of the factorized system.
func (m *Matrix) Solve(b []float64) {
	x := m.work
	for row, place := range m.position {
		x[place] = b[row]
	}
	for j := range x {
		known, rows := x[j], m.rows[m.start[j]+1:m.start[j+1]]
		values := m.values[m.start[j]+1:][:len(rows)]
		for i, row := range rows {
			x[row] -= known * values[i]
		}
	}
	for j := len(x) - 1; j >= 0; j-- {
		sum, rows := 0.0, m.rows[m.start[j]+1:m.start[j+1]]
		values := m.values[m.start[j]+1:][:len(rows)]
		for i, row := range rows {
			sum += values[i] * x[row]
		}
		if pivot := m.values[m.start[j]]; pivot != 0 {
			x[j] = x[j]/pivot - sum
		} else {
			x[j] = 0
		}
	}
	for row, place := range m.position {
		b[row] = x[place]
	}
}
