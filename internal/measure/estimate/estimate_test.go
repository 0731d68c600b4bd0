package estimate

import (
	"math"
	"math/rand/v2"
	"testing"

	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat/distuv"
	"pgregory.net/rapid"
)

const period = 5

var undeclared = []float64{math.NaN(), math.NaN()}

// service makes observations of two classes with Poisson counts and exponential service times.
type service struct {
	Estimator
	resource Resource
	demands  [2]float64
	random   *rand.Rand
	// background is the busy servers beside an open load.
	background func(open float64) float64
}

func newService(seed uint64) *service {
	return &service{
		resource: Resource{Servers: 4, Declared: undeclared}, demands: [2]float64{0.005, 0.02},
		random: rand.New(rand.NewPCG(seed, 0)), background: func(float64) float64 { return 0.5 },
	}
}

func (s *service) run(periods int, rates func() [2]float64) (result Result) {
	for range periods {
		o := Observation{Seconds: period}
		for kind, rate := range rates() {
			count := 0.0
			if rate > 0 {
				count = distuv.Poisson{Lambda: rate * period, Src: s.random}.Rand()
			}
			o.Counts = append(o.Counts, count)
			o.Busy += s.demands[kind] * max(0, count+math.Sqrt(count)*s.random.NormFloat64())
		}
		o.Busy += period * s.background(o.Busy/period)
		result = s.Add(o, s.resource)
	}
	return result
}

func (s *service) varied() [2]float64 {
	return [2]float64{50 + 150*s.random.Float64(), 10 + 50*s.random.Float64()}
}

func (s *service) want(t *testing.T, result Result, tolerance float64) {
	t.Helper()
	for kind, want := range s.demands {
		if got := result.Demands[kind]; !got.Separable || math.Abs(got.Seconds/want-1) > tolerance {
			t.Errorf("class %d: %+v, want %v", kind, got, want)
		}
	}
}

func TestDemandsAndBackground(t *testing.T) {
	s := newService(1)
	result := s.run(200, s.varied)
	s.want(t, result, 0.05)
	if math.Abs(result.Background-0.5) > 0.1 {
		t.Errorf("background is %v", result.Background)
	}
}

func TestStandardErrorsAreHonest(t *testing.T) {
	const trials = 200
	var squares float64
	for seed := range uint64(trials) {
		s := newService(seed)
		got := s.run(40, s.varied).Demands[1]
		off := (got.Seconds - s.demands[1]) / got.StandardError
		squares += off * off
	}
	if spread := math.Sqrt(squares / trials); spread < 0.75 || spread > 1.2 {
		t.Errorf("the real error is %.2f times the stated one", spread)
	}
}

func TestAFixedMixFallsBackOnDeclaredDemands(t *testing.T) {
	var e Estimator
	var result Result
	for i := range 100 {
		n := float64(100 + i*37%200)
		result = e.Add(Observation{Seconds: period, Busy: 0.005*2*n + 0.02*n + 1, Counts: []float64{2 * n, n}}, Resource{Servers: 4, Declared: []float64{0.01, 0.01}})
	}
	for _, got := range result.Demands {
		if got.Separable || got.Seconds != 0.01 || !(got.StandardError > 0.005) || math.IsInf(got.StandardError, 0) {
			t.Errorf("got %+v", got)
		}
	}
	if math.Abs(result.Background-0.2) > 1e-9 {
		t.Errorf("background is %v", result.Background)
	}
}

func TestAClassThatNeverRanHasNoEstimate(t *testing.T) {
	s := newService(1)
	result := s.run(60, func() [2]float64 { return [2]float64{s.varied()[0], 0} })
	if !result.Demands[0].Separable || result.Demands[1].Seen {
		t.Errorf("got %+v", result)
	}
}

func TestEstimatesOutlastIdleness(t *testing.T) {
	s := newService(2)
	s.run(100, s.varied)
	s.want(t, s.run(memory+50, func() [2]float64 { return [2]float64{} }), 0.1)
}

func TestANewReleaseIsFollowed(t *testing.T) {
	for _, factor := range []float64{0.5, 1.6} {
		s := newService(3)
		s.run(200, s.varied)
		s.demands = [2]float64{factor * s.demands[0], factor * s.demands[1]}
		s.want(t, s.run(60, s.varied), 0.1)
	}
}

func TestABatchJobThatComesAndGoes(t *testing.T) {
	s, periods := newService(4), 0
	s.background = func(float64) float64 {
		periods++
		return float64(periods / 50 % 2)
	}
	result := s.run(299, s.varied)
	s.want(t, result, 0.1)
	if math.Abs(result.Background-1) > 0.2 {
		t.Errorf("background is %v", result.Background)
	}
}

func TestAClosedChainGivesWay(t *testing.T) {
	run := func(population int) (*service, Result) {
		s := newService(5)
		s.resource.Servers, s.resource.Population, s.demands = 1, population, [2]float64{0.001, 0.004}
		// One job that thinks as long as it works, on one processor-sharing server.
		s.background = func(open float64) float64 { return 1 / (1 + 1/(1-open)) }
		return s, s.run(200, s.varied)
	}
	if s, ignored := run(0); ignored.Demands[1].Seconds > 0.75*s.demands[1] {
		t.Errorf("the chain does not bias the fit, so this tests nothing: %+v", ignored)
	}
	s, result := run(1)
	s.want(t, result, 0.07)
}

// At a steady rate only chance varies the counts, and jobs that straddle intervals blur just that.
func TestJobsThatEndInTheNextInterval(t *testing.T) {
	random := rand.New(rand.NewPCG(8, 0))
	draw := func(mean float64) float64 { return distuv.Poisson{Lambda: mean, Src: random}.Rand() }
	var history []Observation
	for running := 0.0; len(history) < memory; {
		quick, slow := draw(850), draw(150)
		history = append(history, Observation{Seconds: period, Busy: 0.002*(quick+slow) + 1, Counts: []float64{running + quick}})
		running = slow
	}
	plain, joined := solve(history).demands[0]/0.002, regress(history).demands[0]/0.002
	if plain > 0.9 || math.Abs(joined-1) > 0.05 {
		t.Errorf("the estimate is %.2f of the truth, and %.2f with intervals joined", plain, joined)
	}
}

func TestAFullResourceSaysNothing(t *testing.T) {
	s := newService(6)
	s.background = func(open float64) float64 { return s.resource.Servers - open }
	if result := s.run(100, s.varied); result.Demands[0].Separable || result.Demands[1].Separable {
		t.Errorf("got %+v", result)
	}
}

func TestAClassThatDoesNotUseTheResource(t *testing.T) {
	s := newService(7)
	s.demands = [2]float64{0, 0.002}
	if got := s.run(300, s.varied).Demands[0]; !got.Separable || got.Seconds > 5e-5 {
		t.Errorf("got %+v", got)
	}
}

func TestThinkingInvertsBusy(t *testing.T) {
	chain := Chain{Population: 5, Servers: 4}
	if got := chain.Thinking(1.5, chain.Busy(1.5, 3)); math.Abs(got-3) > 1e-3 {
		t.Errorf("got %v", got)
	}
}

// At the optimum no term can move and lower the cost.
func TestNonNegativeIsOptimal(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		random, n := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0)), rapid.IntRange(1, 8).Draw(t, "terms")
		data, moments := mat.NewDense(n, n+3, nil), make([]float64, n)
		data.Apply(func(int, int, float64) float64 { return random.Float64() }, data)
		for i := range moments {
			moments[i] = 1 + random.NormFloat64()
		}
		var gram mat.SymDense
		gram.SymOuterK(1, data)
		x := nonNegative(&gram, moments)
		for i := range x {
			if slope := moments[i] - mat.Dot(mat.NewVecDense(n, mat.Row(nil, i, &gram)), mat.NewVecDense(n, x)); x[i] < 0 || slope > 1e-8 || x[i] > 0 && slope < -1e-8 {
				t.Fatalf("term %d is %v with slope %v", i, x[i], slope)
			}
		}
	})
}
