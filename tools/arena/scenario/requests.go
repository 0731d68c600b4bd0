package scenario

import (
	"cmp"
	"math"
	"math/rand"
	"slices"
)

// largestSize is a multiple of the class's mean. It keeps any one request from outlasting its client's patience.
const largestSize = 15

// Request is one job. Those of the warm-up are due at negative times.
type Request struct {
	At            float64
	Work          float64 // at speed 1
	Origin, Class string
	Door          int // which of the origin's
}

// Requests draws Poisson arrivals, in order of time. Rates that vary are met by thinning a stream at the peak rate.
func (s *Scenario) Requests(seed int64) (all []Request) {
	random := rand.New(rand.NewSource(seed))
	peak := 1.0
	for _, e := range s.Events {
		peak *= max(1, e.Factor)
	}
	for _, origin := range s.OriginNames() {
		for _, class := range s.ClassNames() {
			rate := s.Origins[origin].Rates[class]
			for at := -s.Warmup; rate > 0; {
				if at += random.ExpFloat64() / (rate * peak); at >= s.Seconds {
					break
				}
				if random.Float64()*peak < s.factor(at, "", origin) {
					all = append(all, Request{at, s.drawSize(random) * s.Classes[class], origin, class, random.Int() % max(1, s.Doors)})
				}
			}
		}
	}
	slices.SortFunc(all, func(a, b Request) int { return cmp.Compare(a.At, b.At) })
	return all
}

// drawSize has a mean of 1, but for the cap.
func (s *Scenario) drawSize(random *rand.Rand) float64 {
	size := random.ExpFloat64()
	if variance := math.Log1p(s.Spread); variance > 0 {
		size = math.Exp(math.Sqrt(variance)*random.NormFloat64() - variance/2)
	}
	return min(size, largestSize)
}
