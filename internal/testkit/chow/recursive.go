package chow

// point is two queue lengths.
type point [2]int

func (s point) moved(axis, by int) point {
	s[axis] += by
	return s
}

// recursion holds unnormalized chances on a grid that ends at a point of the policy line.
type recursion struct {
	Pair
	rule    Rule
	corner  point
	chances [][]float64
}

// Recursive is Chow's solution for a rule without a channel, in time proportional to the states.
//
// The policy line is the path from empty queues under arrivals alone, and the grid ends so many
// steps along it. The rule must push every other state towards that line, as the three of the thesis
// do. Then, walking back along the line, each row or column that ends on it has one unknown.
// Ties between equal processors go to the first, which by symmetry changes no mean.
func (p Pair) Recursive(rule Rule, steps int) (response float64, corner [2]int) {
	r := recursion{Pair: p, rule: rule, corner: point{steps + 1, steps + 1}}
	line := []point{{}}
	for range steps {
		last := line[len(line)-1]
		line = append(line, last.moved(r.joins(last), 1))
	}
	r.corner = line[steps]
	r.chances = make([][]float64, r.corner[0]+2)
	for i := range r.chances {
		r.chances[i] = make([]float64, r.corner[1]+2)
	}
	*r.at(r.corner) = 1
	for step := steps; step > 0; step-- {
		here, before := line[step], line[step-1]
		r.fillUpTo(here, 1-r.joins(before))
		*r.at(before) = r.imbalance(here) / p.Arrivals
		if scale := *r.at(before); scale > 1e100 {
			r.each(func(s point) { *r.at(s) /= scale })
		}
	}
	var jobs, total float64
	r.each(func(s point) { jobs, total = jobs+*r.at(s)*float64(s[0]+s[1]), total+*r.at(s) })
	return jobs / total / p.Arrivals, r.corner
}

func (r *recursion) at(s point) *float64 { return &r.chances[s[0]][s[1]] }

func (r *recursion) each(visit func(point)) {
	for i := range r.corner[0] + 1 {
		for j := range r.corner[1] + 1 {
			visit(point{i, j})
		}
	}
}

// joins returns the processor that a job takes.
func (r *recursion) joins(s point) int {
	if s[0] < r.corner[0] && (s[1] == r.corner[1] || r.rule(s[0], s[1]) > 0) {
		return 0
	}
	return 1
}

// imbalance is the flow out of a state less the flow in from the states known so far.
func (r *recursion) imbalance(s point) (flow float64) {
	if s != r.corner {
		flow = r.Arrivals * *r.at(s)
	}
	for axis, rate := range r.Rates {
		flow -= rate * *r.at(s.moved(axis, 1))
		if below := s.moved(axis, -1); s[axis] > 0 {
			if flow += rate * *r.at(s); r.joins(below) == axis {
				flow -= r.Arrivals * *r.at(below)
			}
		}
	}
	return flow
}

// fillUpTo solves the states that lead along an axis to a point of the line. Their balance
// equations are tridiagonal. The thesis carries the first state through them as an unknown, which
// subtracts; carrying each state as a function of the next gives the same answer and does not.
func (r *recursion) fillUpTo(end point, axis int) {
	start, across := end.moved(axis, -end[axis]), 1-axis
	constant, perNext := make([]float64, end[axis]), make([]float64, end[axis])
	for k := range constant {
		in, out := r.Rates[across]**r.at(start.moved(axis, k).moved(across, 1)), r.Arrivals+r.Rates[across]
		if k > 0 {
			in, out = in+r.Arrivals*constant[k-1], out+r.Rates[axis]-r.Arrivals*perNext[k-1]
		}
		constant[k], perNext[k] = in/out, r.Rates[axis]/out
	}
	for k := end[axis] - 1; k >= 0; k-- {
		*r.at(start.moved(axis, k)) = constant[k] + perNext[k]**r.at(start.moved(axis, k+1))
	}
}
