package layered

import (
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/optimize/convex/lp"
)

// Limit is a linear bound on a service's rates: the sum of Use times rate may not exceed 1.
type Limit struct {
	// Name is that of the task if Software, and else of the processor, that is full at the bound.
	Name     string
	Software bool
	Use      []float64
}

const (
	// safeShare is the part of the true capacity that the limits allow.
	safeShare = 0.99
	// tolerableShare is the part beyond which a probed mix gets a limit of its own.
	tolerableShare = 0.994
)

// Limits returns the bounds within which the service has a steady state. They stop 1% short of saturation.
// The caller must not change them.
func (s *Service) Limits() []Limit { return s.limits }

// findLimits fences in the rates that the service can carry. A processor's capacity is linear in them, but a pool's
// is not, because its holding times depend on the mix. So mixes are probed: each entry alone, the corners of the
// fence so far, and points between them. Wherever the fence is too wide, the tangent of the true boundary is added.
func (s *Service) findLimits() {
	o, n := s.newOffer(), len(s.entries)
	alone := make([][]float64, n)
	for i := range alone {
		alone[i] = make([]float64, n)
		alone[i][i] = 1
		most := o.capacity(alone[i])
		// An entry that nothing limits still needs a scale for its differences.
		if o.bottleneck() == nil {
			most = 1 / max(o.visits[i].to.holding().mean, 1e-9)
		}
		s.most, alone[i][i] = append(s.most, most), most
	}
	for _, mix := range alone {
		s.probe(o, mix)
	}
	if n < 2 {
		return
	}
	random := rand.New(rand.NewPCG(1, 1))
	var probed [][]float64
	for quiet, round := 0, 0; quiet < 8*n && round < 60*n; round++ {
		mix := s.corner(random)
		if round%2 == 1 {
			floats.AddScaled(mix, random.ExpFloat64(), s.corner(random))
		}
		if quiet++; slices.ContainsFunc(probed, func(old []float64) bool { return floats.EqualApprox(old, mix, 1e-9) }) {
			continue
		}
		if probed = append(probed, mix); s.probe(o, mix) {
			quiet = 0
		}
	}
}

func (o offer) capacity(mix []float64) float64 {
	o.setRates(mix)
	return o.flood()
}

// probe adds a limit if those so far allow too much of a mix.
func (s *Service) probe(o offer, mix []float64) (added bool) {
	full := floats.ScaleTo(make([]float64, len(mix)), o.capacity(mix), mix)
	bottleneck := o.bottleneck()
	if bottleneck == nil || slices.ContainsFunc(s.limits, func(l Limit) bool { return tolerableShare*floats.Dot(l.Use, full) >= 1 }) {
		return false
	}
	use := make([]float64, len(mix))
	for i := range use {
		const step = 1e-3
		moved := slices.Clone(full)
		moved[i] += step * s.most[i]
		// Slopes below the noise of the differences are zero.
		if slope := (1/o.capacity(moved) - 1) / step; slope > 1e-4 {
			use[i] = slope / s.most[i]
		}
	}
	if floats.Dot(use, full) < 0.5 {
		// The differences failed. This plane through the point is safe, if wasteful.
		for i := range use {
			use[i] = 1 / s.most[i]
		}
	}
	floats.Scale(1/(safeShare*floats.Dot(use, full)), use)
	s.limits = append(s.limits, Limit{Name: bottleneck.Name, Software: bottleneck.Software, Use: use})
	return true
}

// corner returns a random corner of the limits, with no rate above its most.
func (s *Service) corner(random *rand.Rand) []float64 {
	n, rows := len(s.most), len(s.limits)+len(s.most)
	gain, bounds := make([]float64, n+rows), mat.NewDense(rows, n+rows, nil)
	slack := make([]int, rows)
	for row := range rows {
		slack[row] = n + row
		bounds.Set(row, n+row, 1)
	}
	for i, most := range s.most {
		gain[i] = 0.2 - random.Float64()
		bounds.Set(i, i, 1)
		for l, limit := range s.limits {
			bounds.Set(n+l, i, limit.Use[i]*most)
		}
	}
	gain[random.IntN(n)] = -random.Float64() - 0.01
	_, shares, err := lp.Simplex(gain, bounds, slices.Repeat([]float64{1}, rows), 1e-10, slack)
	mix := slices.Clone(s.most)
	for i := range mix {
		if err != nil {
			mix[i] *= random.Float64()
		} else {
			mix[i] *= max(0, shares[i])
		}
	}
	return mix
}
