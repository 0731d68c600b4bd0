package layered_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"

	"github.com/sluice-lb/sluice/internal/testkit/layeredsim"
	"github.com/sluice-lb/sluice/mva/layered"
)

// opened turns a random model's reference tasks, which come first, into doors for requests from outside.
func opened(seed uint64) (m *layered.Model, entries []string) {
	m = layeredsim.RandomModel(seed)
	for i, task := range m.Tasks {
		if task.Reference {
			m.Tasks[i].Reference, m.Tasks[i].ThinkTime, m.Tasks[i].Threads = false, 0, 2*task.Threads
			entries = append(entries, task.Entries[0].Name)
		}
	}
	return m, entries
}

func newService(t *testing.T, m *layered.Model, entries []string) *layered.Service {
	t.Helper()
	service, err := layered.NewService(m, entries)
	if err != nil {
		t.Fatal(err)
	}
	return service
}

// atShare scales a mix to a share of the tightest limit.
func atShare(service *layered.Service, mix []float64, share float64) []float64 {
	used := 0.0
	for _, limit := range service.Limits() {
		used = max(used, floats.Dot(limit.Use, mix))
	}
	return floats.ScaleTo(make([]float64, len(mix)), share/used, mix)
}

func TestLimitsAreSafe(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for seed := range *models {
		m, entries := opened(seed)
		service := newService(t, m, entries)
		for range 4 {
			mix := make([]float64, len(entries))
			for i := range mix {
				mix[i] = random.ExpFloat64()
			}
			if _, err := service.Jobs(atShare(service, mix, 1), make([]float64, len(mix)), nil); err != nil {
				t.Errorf("seed %d, mix %v: %v", seed, mix, err)
			}
		}
	}
}

func TestDelayRisesWithTheLoad(t *testing.T) {
	for seed := range uint64(30) {
		m, entries := opened(seed)
		service, last := newService(t, m, entries), 0.0
		for room := 0.9; room > 0.001; room *= 0.8 {
			jobs, err := service.Jobs(atShare(service, slices.Repeat([]float64{1}, len(entries)), 1-room), nil, nil)
			delay := jobs / (1 - room)
			if err != nil || delay < last*(1-1e-9) {
				t.Fatalf("seed %d at %v of the limits: the delay went from %v to %v, with error %v", seed, 1-room, last, delay, err)
			}
			last = delay
		}
	}
}

const twoDoors = `
processors: [{name: left}, {name: right, servers: 2}]
tasks:
  - {name: front, processor: left, threads: 200, entries: [{name: a, phases: [{demand: 0.5}]}, {name: b, phases: [{calls: {c: 1}}]}]}
  - {name: back, processor: right, unlimited: true, entries: [{name: c, phases: [{demand: 0.25}]}]}
`

// Entries that share only an ample pool must not be made to share one limit.
func TestLimitsAreTight(t *testing.T) {
	service := newService(t, parse(t, twoDoors), []string{"a", "b"})
	for _, full := range [][]float64{{2, 0}, {0, 8}, {2, 8}} {
		wantNear(t, "the share allowed", floats.Sum(atShare(service, full, 1))/floats.Sum(full), 0.985, 0.01)
	}
}

func TestDerivatives(t *testing.T) {
	// Entry a alone is M/M/1, with x/(2-x) jobs.
	service := newService(t, parse(t, twoDoors), []string{"a", "b"})
	gradient, hessian := make([]float64, 2), make([]float64, 4)
	for _, x := range []float64{0, 0.5, 1.6} {
		if _, err := service.Jobs([]float64{x, 0}, gradient, hessian); err != nil {
			t.Fatal(err)
		}
		wantNear(t, "the slope", gradient[0], 2/(2-x)/(2-x), 1e-4)
		wantNear(t, "the slope of the idle entry", gradient[1], 0.25, 1e-4)
		wantNear(t, "the curvature", hessian[0], 4/(2-x)/(2-x)/(2-x), 1e-2)
	}
	for seed := range uint64(8) {
		m, entries := opened(seed)
		service := newService(t, m, entries)
		rates, gradient := atShare(service, slices.Repeat([]float64{1}, len(entries)), 0.8), make([]float64, len(entries))
		at := func(factor float64, gradient []float64) float64 {
			jobs, err := service.Jobs(floats.ScaleTo(make([]float64, len(rates)), factor, rates), gradient, nil)
			if err != nil {
				t.Fatal(err)
			}
			return jobs
		}
		at(1, gradient)
		wantNear(t, "the slope along the rates", floats.Dot(gradient, rates), (at(1.0001, nil)-at(0.9999, nil))/0.0002, 1e-3)
	}
}
