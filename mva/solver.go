package mva

import "slices"

// Solver holds the scratch space for solving networks, so that it allocates
// nothing once it has seen the largest. The zero value is ready to use. It is
// not safe for concurrent use.
type Solver struct {
	// Checkpoint, if not nil, is called often during a long solution. It may panic to abandon
	// that, which leaves the solver fit for the next.
	Checkpoint func()

	arena []float64
	used  int

	// The rest describes the evaluation in progress.
	network *Network
	tilt    []float64
	power   [2][]float64
	stages  []stage
	tables  []table
	duals   []dual
}

// stage is a coupled centre in the order of convolution.
type stage struct {
	factor factor
	// before is the product of the delays and the earlier centres; after is that of the later centres.
	before, after series
	// withBefore and withAfter are those times the derivatives of this centre's h.
	withBefore, withAfter [maxOrder]series
}

// table holds G and its derivatives in the coupled centres' loads, at one population.
type table struct {
	removed removal
	g       dual
	first   []dual
	// second is a full square matrix by rows.
	second []dual
}

func (s *Solver) checkpoint() {
	if s.Checkpoint != nil {
		s.Checkpoint()
	}
}

// longVector is a length that takes a while just to clear.
const longVector = 1 << 14

// take returns n zeros that last until the next evaluation.
func (s *Solver) take(n int) []float64 {
	if n > longVector {
		s.checkpoint()
	}
	if s.used+n > len(s.arena) {
		// Earlier slices keep the old arena alive. Keeping the offset makes the new one fit them all next time.
		s.arena = make([]float64, (s.used+n)*3/2)
	}
	v := s.arena[s.used : s.used+n : s.used+n]
	s.used += n
	clear(v)
	return v
}

// evaluate fills s.tables, with derivatives up to the given order: first at the full
// population, then without one job of each chain and, if asked, without each pair.
func (s *Solver) evaluate(n *Network, load []float64, order int, withoutPairs bool) {
	s.network, s.used = n, 0
	s.checkpoint()
	s.layOutTables(withoutPairs)
	if len(n.populated) == 0 {
		s.tilt = nil
		s.tables[0].g.value = 1
		return
	}
	s.chooseTilt(load)
	if len(n.populated) > 1 {
		s.power = [2][]float64{s.take(n.lattice.size), s.take(n.lattice.size)}
	}
	delays, unit := series{value: s.delayWeights()}, series{value: s.take(n.lattice.size)}
	unit.value[0] = 1
	if len(n.coupled) == 0 {
		s.record(delays, unit, func(t *table) *dual { return &t.g })
		return
	}
	s.convolve(load, delays, unit, order)
	s.recordSingles(order)
	if order == 2 {
		s.recordPairs()
	}
}

func (s *Solver) layOutTables(withoutPairs bool) {
	n := s.network
	s.tables = append(s.tables[:0], table{removed: removal{noAxis, noAxis}})
	for axis := range n.populated {
		s.tables = append(s.tables, table{removed: removal{axis, noAxis}})
	}
	for axis := 0; withoutPairs && axis < len(n.populated); axis++ {
		for other := range axis + 1 {
			if other != axis || n.lattice.populations[axis] > 1 {
				s.tables = append(s.tables, table{removed: removal{axis, other}})
			}
		}
	}
	width := len(n.coupled)
	cells := width + width*width
	s.duals = slices.Grow(s.duals[:0], cells*len(s.tables))[:cells*len(s.tables)]
	for i := range s.tables {
		own := s.duals[i*cells : (i+1)*cells]
		s.tables[i].first, s.tables[i].second = own[:width], own[width:]
	}
}

// delayWeights returns the generating function of thinking and of all delay centres together.
func (s *Solver) delayWeights() []float64 {
	n := s.network
	weights := s.take(n.lattice.size)
	for axis, k := range n.populated {
		delay := n.chains[k].ThinkTime
		for j, centre := range n.centres {
			if centre.Servers == 0 {
				delay += n.chains[k].Demands[j]
			}
		}
		if axis == 0 {
			poissonWeights(weights[:n.chains[k].Population+1], s.tilt[axis]*delay)
			continue
		}
		own, stride := s.take(n.chains[k].Population+1), n.lattice.strides[axis]
		poissonWeights(own, s.tilt[axis]*delay)
		for m := 1; m < len(own); m++ {
			addScaled(weights[m*stride:(m+1)*stride], own[m], weights)
		}
		scale(weights[:stride], own[0])
	}
	return weights
}

// convolve multiplies the centres together from both ends, so that differentiating
// any one of them costs a single coefficient of a product.
func (s *Solver) convolve(load []float64, delays, unit series, order int) {
	coupled := s.network.coupled
	last := len(coupled) - 1
	s.stages = slices.Grow(s.stages[:0], len(coupled))[:len(coupled)]
	for place, j := range coupled {
		s.stages[place].factor = s.newFactor(j, load[j])
	}
	s.stages[0].before, s.stages[last].after = delays, unit
	for place := range last {
		at := &s.stages[place]
		at.withBefore = s.multiplySeries(&at.factor, at.before, order)
		s.stages[place+1].before = at.withBefore[0]
	}
	for place := last; place > 0 || place == last; place-- {
		at := &s.stages[place]
		at.withAfter = s.multiplySeries(&at.factor, at.after, order)
		if place > 0 {
			s.stages[place-1].after = at.withAfter[0]
		}
	}
}

func (s *Solver) multiplySeries(f *factor, v series, order int) (out [maxOrder]series) {
	values := s.multiply(f, v.value, order+1)
	var slopes products
	if v.slope != nil {
		slopes = s.multiply(f, v.slope, order)
	}
	for d := range order + 1 {
		if slopes[d] == nil {
			slopes[d] = s.take(len(v.value))
		}
		addScaled(slopes[d], f.load, values[d+1])
		out[d] = series{values[d], slopes[d]}
	}
	return out
}

// recordSingles records G and its derivatives in one load at a time.
func (s *Solver) recordSingles(order int) {
	width := len(s.stages)
	for place := range s.stages {
		at := &s.stages[place]
		derivatives, rest := &at.withBefore, at.after
		if place == width-1 {
			derivatives, rest = &at.withAfter, at.before
			s.record(derivatives[0], rest, func(t *table) *dual { return &t.g })
		}
		s.record(derivatives[1], rest, func(t *table) *dual { return &t.first[place] })
		if order == 2 {
			s.record(derivatives[2], rest, func(t *table) *dual { return &t.second[place*width+place] })
		}
	}
}

// recordPairs records the derivatives in two different loads.
func (s *Solver) recordPairs() {
	width := len(s.stages)
	for i := range width - 1 {
		left := s.stages[i].withBefore[1]
		for j := i + 1; j < width; j++ {
			s.record(left, s.stages[j].withAfter[1], func(t *table) *dual { return &t.second[i*width+j] })
			for _, t := range s.tables {
				t.second[j*width+i] = t.second[i*width+j]
			}
			if j < width-1 {
				left = s.multiplySeries(&s.stages[j].factor, left, 0)[0]
			}
		}
	}
}

// record stores the coefficients of a times b in the chosen cell of every table.
// Only the full population needs slopes.
func (s *Solver) record(a, b series, cell func(*table) *dual) {
	l := &s.network.lattice
	for i := range s.tables {
		s.checkpoint()
		removed := s.tables[i].removed
		term := dual{value: l.coefficient(a.value, b.value, removed)}
		if i == 0 {
			s.checkpoint()
			term.slope = l.coefficient(a.slope, b.value, removed) + l.coefficient(a.value, b.slope, removed)
		}
		*cell(&s.tables[i]) = term
	}
}

// throughput returns the cycles a second of the chain on an axis.
func (s *Solver) throughput(axis int) float64 {
	return s.tilt[axis] * s.tables[1+axis].g.value / s.tables[0].g.value
}

// residence returns a chain's time per cycle at a centre. By the arrival
// theorem it is what an open job would take, were one job of the chain absent.
func (s *Solver) residence(axis, centre int) float64 {
	n := s.network
	demand := n.chains[n.populated[axis]].Demands[centre]
	if place := n.place[centre]; place >= 0 {
		without := &s.tables[1+axis]
		return demand * without.first[place].value / without.g.value
	}
	return demand
}
