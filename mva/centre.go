package mva

import "math"

const (
	// maxOrder is the highest derivative of h that a Hessian needs.
	maxOrder = 3
	// negligibleWeight is where a series that peaks at 1 is cut, to stay clear of slow subnormal numbers.
	negligibleWeight = 1e-140
)

// idleSums sets sums[m] to Q(servers-m) / Q(servers), where Q(c) is the sum over
// i < c of (c-i) a^i / i!. These describe h completely, because (c-x) h(x) is a
// polynomial whose m-th derivative at a is Q(c-m).
func idleSums(sums []float64, servers int, load float64) {
	clear(sums)
	if servers == 1 {
		sums[0] = 1
		return
	}
	// Ten standard deviations below the mean, Poisson terms are beyond rounding.
	i := max(0, int(load-10*math.Sqrt(load))-10)
	term, partial, q := 1.0, 0.0, 0.0
	for i < servers && term > 1e-18*partial {
		partial += term
		q += partial
		i++
		term *= load / float64(i)
		if m := servers - i; m < len(sums) {
			sums[m] = q
		}
	}
	for m := min(servers-i, len(sums)) - 1; m >= 0; m-- {
		sums[m] = q + float64(servers-i-m)*partial
	}
	scale(sums, 1/sums[0])
}

// openRatios returns h's derivatives over h, at a centre that only open jobs queue at.
func openRatios(servers int, load float64) [maxOrder + 1]float64 {
	ratios := [maxOrder + 1]float64{1, 1, 1, 1}
	if servers == 0 {
		return ratios
	}
	idleSums(ratios[:], servers, load)
	perHeadroom := 1 / (float64(servers) - load)
	for order := 1; order <= maxOrder; order++ {
		ratios[order] += float64(order) * perHeadroom * ratios[order-1]
	}
	return ratios
}

// poissonWeights fills weights with mean^m / m!, scaled so that the largest is 1.
func poissonWeights(weights []float64, mean float64) {
	clear(weights)
	mode := int(min(mean, float64(len(weights)-1)))
	for m, w := mode, 1.0; m < len(weights) && w > negligibleWeight; m++ {
		weights[m] = w
		w *= mean / float64(m+1)
	}
	for m := mode; m > 0 && weights[m] > negligibleWeight; m-- {
		weights[m-1] = weights[m] * (float64(m) / mean)
	}
}

func scale(v []float64, factor float64) {
	for i := range v {
		v[i] *= factor
	}
}

// factor is a coupled centre's generating function, ready to multiply by.
type factor struct {
	load, headroom float64
	// idle is from idleSums and poisson from poissonWeights.
	idle, poisson []float64
	// mix is each axis's share of the closed load, and pole that load over the headroom.
	mix, pole []float64
}

func (s *Solver) newFactor(centre int, load float64) factor {
	n := s.network
	servers := n.centres[centre].Servers
	terms := min(servers, n.lattice.jobs+1)
	f := factor{
		load: load, headroom: float64(servers) - load,
		idle: s.take(terms + maxOrder), poisson: s.take(terms),
		mix: s.take(len(s.tilt)), pole: s.take(len(s.tilt)),
	}
	closedLoad := 0.0
	for axis := range s.tilt {
		f.mix[axis] = s.tiltedDemand(axis, centre)
		f.pole[axis] = f.mix[axis] / f.headroom
		closedLoad += f.mix[axis]
	}
	scale(f.mix, 1/max(closedLoad, math.SmallestNonzeroFloat64*1e20))
	idleSums(f.idle, servers, load)
	poissonWeights(f.poisson, closedLoad)
	// Cancels the growth from the geometric tail, which many centres would compound.
	scale(f.poisson, max(1-closedLoad/f.headroom, 1/float64(n.lattice.jobs+1)))
	return f
}

// products holds a vector times h and times each derivative of h.
type products [maxOrder + 1][]float64

// multiply returns v times the derivatives of h(a+y) up to the given order. It
// solves (c-a-y) h[d] = d h[d-1] + polynomial[d], so its cost grows with
// min(servers, jobs) and not with the square of the lattice.
func (s *Solver) multiply(f *factor, v []float64, order int) products {
	l := &s.network.lattice
	var out products
	for d := range order + 1 {
		out[d] = s.take(l.size)
	}
	if len(l.strides) == 1 {
		s.addPolynomialOneAxis(out[:order+1], f, v)
	} else {
		s.addPolynomial(out[:order+1], f, v)
	}
	for d := range order + 1 {
		if d > 0 {
			addScaled(out[d], float64(d)/f.headroom, out[d-1])
		}
		l.divideLinear(out[d], f.pole, s.checkpoint)
	}
	return out
}

func (s *Solver) addPolynomialOneAxis(out [][]float64, f *factor, v []float64) {
	for len(v) > 1 && v[len(v)-1] == 0 {
		v = v[:len(v)-1]
	}
	for d, product := range out {
		for m, weight := range f.poisson {
			weight *= f.idle[m+d]
			if len(v) == 1 {
				product[m] = weight * v[0]
			} else if weight > 0 {
				if m%rowsPerCheckpoint == 0 {
					s.checkpoint()
				}
				addScaled(product[m:min(len(product), m+len(v))], weight, v)
			}
		}
	}
}

func (s *Solver) addPolynomial(out [][]float64, f *factor, v []float64) {
	power, next := s.power[0], s.power[1]
	copy(power, v)
	for m, weight := range f.poisson {
		if m > 0 {
			if weight == 0 && f.poisson[m-1] > 0 {
				return
			}
			s.network.lattice.multiplyLinear(next, power, f.mix, s.checkpoint)
			power, next = next, power
		}
		for d, product := range out {
			addScaled(product, weight*f.idle[m+d], power)
		}
	}
}
