package layered_test

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"gonum.org/v1/gonum/stat"

	"github.com/sluice-lb/sluice/internal/testkit/layeredsim"
	"github.com/sluice-lb/sluice/mva/layered"
)

var (
	models = flag.Uint64("models", 14, "how many random models to simulate")
	events = flag.Int("events", 60_000, "how many events to simulate of each")
)

func logErrors(t *testing.T, what string, misses []float64) (mean, median float64) {
	t.Helper()
	slices.Sort(misses)
	within, _ := slices.BinarySearch(misses, 0.05)
	mean = stat.Mean(misses, nil)
	t.Logf("%d %s: mean error %.1f%%, median %.1f%%, 90th percentile %.1f%%, worst %.1f%%; %.0f%% are within 5%%", len(misses), what,
		100*mean, 100*misses[len(misses)/2], 100*misses[len(misses)*9/10], 100*misses[len(misses)-1], 100*float64(within)/float64(len(misses)))
	return mean, misses[len(misses)/2]
}

func TestThroughputsAgainstSimulation(t *testing.T) {
	var misses []float64
	for seed := range *models {
		m := layeredsim.RandomModel(1000 + seed)
		measured := layeredsim.Run(m, layeredsim.Options{Events: *events, Seed: seed})
		for i, got := range solve(t, m).Tasks {
			if task := m.Tasks[i]; task.Reference && len(task.Entries[0].Phases[0].Calls) > 0 {
				misses = append(misses, math.Abs(got.Throughput/measured.Tasks[task.Name].Throughput-1))
			}
		}
	}
	if mean, _ := logErrors(t, "throughputs", misses); !(mean < 0.05) {
		t.Errorf("the mean error is %.3f", mean)
	}
}

// openErrors simulates a random open model at a share of its limits. Half the models lose their later phases.
func openErrors(t *testing.T, seed uint64, share float64) (misses []float64, laterPhases bool) {
	t.Helper()
	m, entries := opened(1000 + seed)
	for _, task := range m.Tasks {
		for e, entry := range task.Entries {
			if seed%2 == 0 {
				task.Entries[e].Phases = entry.Phases[:1]
			} else if len(entry.Phases) > 1 {
				laterPhases = true
			}
		}
	}
	service := newService(t, m, entries)
	if len(service.Limits()) == 0 {
		return nil, laterPhases
	}
	rates := atShare(service, slices.Repeat([]float64{1}, len(entries)), share)
	_, times, err := service.Solve(rates)
	if err != nil {
		t.Fatal(err)
	}
	for i, rate := range rates {
		m.Tasks[i].Entries[0].Rate = rate
	}
	// A fuller queue forgets more slowly.
	measured := layeredsim.Run(m, layeredsim.Options{Events: int(float64(*events) * 0.3 / (1 - share)), Seed: seed})
	for i, name := range entries {
		misses = append(misses, math.Abs(times[i]/measured.Entries[name].ResponseTime-1))
	}
	return misses, laterPhases
}

// Later phases make one request into a burst of work, which the solver does not see.
// Short runs near capacity are noisy, so there only the median is judged.
func TestOpenResponseTimesAgainstSimulation(t *testing.T) {
	type bounds struct{ mean, median float64 }
	unjudged := math.Inf(1)
	for _, c := range []struct {
		share        float64
		plain, later bounds
	}{
		{0.7, bounds{0.15, 0.06}, bounds{0.3, 0.2}},
		{0.9, bounds{unjudged, 0.15}, bounds{unjudged, 0.35}},
		{0.95, bounds{unjudged, 0.22}, bounds{unjudged, 0.4}},
	} {
		var plain, later []float64
		for seed := range *models {
			if misses, laterPhases := openErrors(t, seed, c.share); laterPhases {
				later = append(later, misses...)
			} else {
				plain = append(plain, misses...)
			}
		}
		judge := func(what string, misses []float64, most bounds) {
			if mean, median := logErrors(t, what, misses); !(mean < most.mean && median < most.median) {
				t.Errorf("%s: the mean error is %.3f and the median %.3f", what, mean, median)
			}
		}
		judge(fmt.Sprintf("response times at %v of the limits", c.share), plain, c.plain)
		judge(fmt.Sprintf("response times at %v with later phases", c.share), later, c.later)
	}
}

// stretch spreads a model's sizes and times over several orders of magnitude, and zeroes some.
func stretch(m *layered.Model, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 3))
	for i := range m.Tasks {
		task := &m.Tasks[i]
		if factor := []int{1, 10, 1000}[random.IntN(3)]; task.Threads > 0 {
			task.Threads, task.ThinkTime = task.Threads*factor, task.ThinkTime*float64(factor*random.IntN(3))
		}
		for _, entry := range task.Entries {
			for p := range entry.Phases {
				if entry.Phases[p].Demand *= math.Pow(10, 4*random.Float64()-2); !task.Reference && random.IntN(8) == 0 {
					entry.Phases[p].Demand = 0
				}
			}
		}
	}
}

func TestRandomModelsKeepTheLaws(t *testing.T) {
	for seed := range uint64(1000) {
		m := layeredsim.RandomModel(seed)
		if seed%2 == 1 {
			stretch(m, seed)
		}
		solution := solve(t, m)
		for i, got := range solution.Tasks {
			task := m.Tasks[i]
			if task.Threads != layered.Unlimited && got.Busy > float64(task.Threads)*(1+1e-6) || !(got.Wait >= 0) {
				t.Errorf("seed %d: %s has %d threads, and %+v", seed, task.Name, task.Threads, got.Usage)
			}
			if task.Reference {
				wantNear(t, "the number of users", got.Throughput*task.ThinkTime+got.Busy, float64(task.Threads), 1e-9)
			}
		}
		for p, got := range solution.Processors {
			if processor := m.Processors[p]; processor.Scheduling != layered.Delay && got.Busy > float64(processor.Cores)*(1+1e-6) {
				t.Errorf("seed %d: %s has %d cores, and %+v", seed, processor.Name, processor.Cores, got)
			}
		}
	}
}
