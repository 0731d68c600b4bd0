package mva

// Moments describe the number of jobs at a centre, open and closed together.
type Moments struct {
	Mean, Variance float64
	// Third is the third central moment. Over Variance^1.5 it is the skewness.
	Third float64
}

// Moments returns the exact moments of every centre's queue length under an open load.
func (s *Solver) Moments(n *Network, load []float64) ([]Moments, error) {
	if err := n.checkLoad(load); err != nil {
		return nil, err
	}
	s.evaluate(n, load, 1, false)
	var whole, unit []float64
	if last := len(n.coupled) - 1; last >= 0 {
		whole, unit = s.multiply(&s.stages[last].factor, s.stages[last].before.value, 0)[0], s.stages[last].after.value
	} else if len(n.populated) > 0 {
		whole, unit = s.delayWeights(), s.take(n.lattice.size)
		unit[0] = 1
	}
	all, mark := make([]Moments, len(load)), s.used
	for j, centre := range n.centres {
		var f [maxOrder + 1]float64
		switch place := n.place[j]; {
		case place >= 0:
			at := &s.stages[place]
			f = s.factorialMoments(j, load[j], s.multiply(&at.factor, at.before.value, maxOrder), at.after.value)
		case centre.Servers == 0 && whole != nil:
			f = s.factorialMoments(j, load[j], products{whole, whole, whole, whole}, unit)
		default:
			f = openRatios(centre.Servers, load[j])
			for order, power := 1, load[j]; order <= maxOrder; order, power = order+1, power*load[j] {
				f[order] *= power
			}
		}
		s.used = mark
		mean, square, cube := f[1], f[2]+f[1], f[3]+3*f[2]+f[1]
		all[j] = Moments{mean, max(0, square-mean*mean), cube - 3*mean*square + 2*mean*mean*mean}
	}
	return all, nil
}

// factorialMoments uses that counting d jobs in order turns h(a+y) into (a+y)^d times its d-th derivative.
func (s *Solver) factorialMoments(centre int, load float64, derivatives products, rest []float64) (f [maxOrder + 1]float64) {
	l, none := &s.network.lattice, removal{noAxis, noAxis}
	demands := s.take(len(s.tilt))
	for axis := range demands {
		demands[axis] = s.tiltedDemand(axis, centre)
	}
	g := l.coefficient(derivatives[0], rest, none)
	v, next := s.take(l.size), s.take(l.size)
	for order := 1; order <= maxOrder; order++ {
		copy(v, derivatives[order])
		for range order {
			l.multiplyLinear(next, v, demands, s.checkpoint)
			addScaled(next, load, v)
			v, next = next, v
		}
		f[order] = l.coefficient(v, rest, none) / g
	}
	return f
}

// Means is Solve without variances and covariances, at a fraction of its cost.
func (s *Solver) Means(n *Network, load []float64) (*Solution, error) {
	if err := n.checkLoad(load); err != nil {
		return nil, err
	}
	s.evaluate(n, load, 1, false)
	solution, _ := s.means(load)
	return solution, nil
}
