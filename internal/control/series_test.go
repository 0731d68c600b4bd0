package control

import (
	"math"
	"math/rand/v2"
	"testing"

	"gonum.org/v1/gonum/stat/distuv"
)

func TestSeriesTamesNoiseAndFollowsSteps(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for name, add := range map[string]func(s *series, level float64){
		"Poisson arrivals": func(s *series, level float64) {
			s.addRate(sample{amount: distuv.Poisson{Lambda: 100 * level, Src: random}.Rand(), weight: 100})
		},
		"bursty arrivals": func(s *series, level float64) {
			s.addRate(sample{amount: 1e6 * (level + 0.1*random.NormFloat64()), weight: 1e6})
		},
		"exponential service": func(s *series, level float64) {
			s.addDemand(sample{amount: level * distuv.Gamma{Alpha: 100, Beta: 1, Src: random}.Rand(), weight: 100})
		},
	} {
		// One window alone is off by 10%.
		const trials = 200
		var steady, stepped float64
		for range trials {
			var s series
			for range 60 {
				add(&s, 1)
			}
			steady += math.Pow(s.mean()-1, 2) / trials
			for range 3 {
				add(&s, 2)
			}
			stepped += math.Pow(s.mean()/2-1, 2) / trials
		}
		if steady, stepped = math.Sqrt(steady), math.Sqrt(stepped); steady > 0.03 || stepped > 0.08 {
			t.Errorf("%s: off by %.3f when steady, and %.3f three windows after doubling", name, steady, stepped)
		}
	}
}

func TestOneOddWindowIsNotAStep(t *testing.T) {
	var s series
	for i := range 32 {
		window := sample{amount: 100, weight: 1}
		if i == 29 {
			window.amount = 400
		}
		if s.addRate(window); s.mean() > 110 {
			t.Fatalf("window %d: the rate is %v", i, s.mean())
		}
	}
}
