package layered_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/sluice-lb/sluice/internal/fleet/layereddef"
	"github.com/sluice-lb/sluice/internal/format/layeredfile"
	"github.com/sluice-lb/sluice/mva"
	"github.com/sluice-lb/sluice/mva/layered"
)

func parse(tb testing.TB, text string) *layered.Model {
	tb.Helper()
	m, err := layeredfile.Read("model", []byte(text))
	if err != nil {
		tb.Fatal(err)
	}
	return layereddef.Model(m)
}

func load(tb testing.TB, path string) *layered.Model {
	tb.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		tb.Fatal(err)
	}
	return parse(tb, string(text))
}

func solve(tb testing.TB, m *layered.Model) *layered.Solution {
	tb.Helper()
	solution, err := layered.Solve(tb.Context(), m, layered.Options{})
	if err != nil {
		tb.Fatal(err)
	}
	if !solution.Converged {
		tb.Fatalf("no convergence in %d iterations", solution.Iterations)
	}
	return solution
}

func wantNear(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*math.Abs(want)) {
		t.Errorf("%s is %.8g, want %.8g within %g", what, got, want, tolerance)
	}
}

// The values are the thesis's, from exact mean value analysis of the written-out models.
func TestThesisCases(t *testing.T) {
	for i, published := range [][]float64{
		{0.0302184, 0.0135935}, {0.0158458, 0.00530251}, {0.00673588, 0.00374483}, {0.0561653}, {0.0075626, 0.00453883},
	} {
		solution := solve(t, load(t, fmt.Sprintf("testdata/pan-case%d.lqn", i+1)))
		for task, want := range published {
			wantNear(t, fmt.Sprintf("case %d, task %d", i+1, task), solution.Tasks[task].Throughput, want, 0.03)
		}
		if solution.Iterations > 20 {
			t.Errorf("case %d took %d iterations", i+1, solution.Iterations)
		}
	}
}

// One pool or one processor under one population is a product-form network.
func TestSingleQueueIsExact(t *testing.T) {
	for _, users := range []int{1, 2, 5, 12, 40, 3000} {
		for _, servers := range []int{1, 3, 10} {
			for _, load := range []float64{0.3, 1, 3} {
				think := float64(users) / (load * float64(servers))
				network, err := mva.NewNetwork([]mva.Centre{{Servers: servers}}, []mva.Chain{{Population: users, ThinkTime: think, Demands: []float64{1}}})
				if err != nil {
					t.Fatal(err)
				}
				want, err := new(mva.Solver).Throughputs(network, []float64{0})
				if err != nil {
					t.Fatal(err)
				}
				for _, shape := range [][2]string{{"i", fmt.Sprint("m ", servers)}, {fmt.Sprint("s 1 m ", servers), "i"}, {fmt.Sprint("f m ", servers), "i"}} {
					text := fmt.Sprintf("P 0 p desk i p host %s -1 T 0 t us r go -1 desk z %v m %d t app n do -1 host %s -1 E 0 y go do 1 -1 f go 1 -1 s do 1 -1 -1",
						shape[0], think, users, shape[1])
					wantNear(t, text, solve(t, parse(t, text)).Tasks[0].Throughput, want[0], 1e-3)
				}
			}
		}
	}
}

func TestKnownAnswers(t *testing.T) {
	for _, c := range []struct {
		name, model string
		cycle       float64
	}{
		{
			// Half the calls meet the phase 2 of 3, and wait it out.
			"overtaking", "P 0 p pa i p pb f -1 T 0 t ta r ea -1 pa t tb n eb -1 pb -1 E 0 s ea 3 -1 y ea eb 1 -1 s eb 2 3 -1 -1", 3 + 2 + 1.5,
		},
		{
			"one user never meets itself where paths join",
			"P 0 p pa f -1 T 0 t ta r ea -1 pa t tb n eb -1 pa t tc n ec -1 pa m 4 t td n ed -1 pa -1 " +
				"E 0 s ea 1 -1 y ea eb 2 -1 y ea ec 1 -1 s eb 1 -1 y eb ed 1 -1 s ec 2 -1 y ec ed 3 -1 s ed 0.5 -1 -1", 1 + 2*1.5 + 3.5,
		},
		{
			"nothing queues below one thread",
			"P 0 p pa i p pb f -1 T 0 t ta r ea -1 pa m 100 t tb n eb -1 pb t tc n ec -1 pb -1 E 0 y ea eb 1 -1 s eb 1 -1 y eb ec 2 -1 s ec 1 -1 -1", 100 * 3,
		},
		{
			"speed, think times and three phases",
			"P 0 p pa f R 4 -1 T 0 t ta r ea -1 pa z 5 -1 E 0 s ea 4 8 12 -1 Z ea 0 0.5 -1 -1", 5 + 6 + 0.5,
		},
		{
			"calls are per replica called",
			"P 0 p pa i p pb f r 4 -1 T 0 t ta r ea -1 pa t tb n eb -1 pb r 4 O ta tb 4 -1 E 0 y ea eb 0.5 -1 s eb 3 -1 -1", 6,
		},
	} {
		m := parse(t, c.model)
		wantNear(t, c.name, float64(m.Tasks[0].Threads)/solve(t, m).Tasks[0].Throughput, c.cycle, 1e-6)
	}
}

// A long first-come, first-served line is as long for a visitor who comes through a single thread.
func TestLongLinesAreFair(t *testing.T) {
	entries := solve(t, parse(t, `P 0 p all i -1
T 0 t users r go -1 all m 10000 z 100  t gate n pass -1 all  t pool n rare usual -1 all m 4 -1
E 0 y go pass 0.01 -1  y go usual 5 -1  y pass rare 1 -1  s rare 0.3 -1  s usual 100 -1 -1`)).Tasks[2].Entries
	wantNear(t, "the rare visitor's wait", entries[0].Wait, entries[1].Wait, 0.05)
}

func openQueue(t *testing.T, rate, scv float64, threads int) *layered.Model {
	t.Helper()
	return parse(t, fmt.Sprintf(`{processors: [{name: p, kind: delay}],
tasks: [{name: t, processor: p, threads: %d, entries: [{name: e, rate: %v, phases: [{demand: 1, scv: %v}]}]}]}`, threads, rate, scv))
}

func TestOpenQueuesAreExact(t *testing.T) {
	for _, rate := range []float64{0.01, 0.5, 0.9, 0.999} {
		for _, scv := range []float64{0, 1, 5} {
			wantNear(t, "the wait in M/G/1", solve(t, openQueue(t, rate, scv, 1)).Tasks[0].Wait, rate*(1+scv)/2/(1-rate), 1e-5)
		}
		wantNear(t, "the wait in M/M/2", solve(t, openQueue(t, 2*rate, 1, 2)).Tasks[0].Wait, rate*rate/(1-rate*rate), 1e-5)
	}
}

func TestOverload(t *testing.T) {
	_, err := layered.Solve(t.Context(), openQueue(t, 5, 1, 4), layered.Options{})
	overload, ok := errors.AsType[*layered.OverloadError](err)
	if !ok || overload.Bottleneck.Name != "t" {
		t.Fatalf("got %v", err)
	}
	wantNear(t, "the load factor", overload.MaxLoadFactor, 0.8, 1e-6)
}

func TestBottleneck(t *testing.T) {
	for _, c := range []struct {
		name   string
		change func(*layered.Model)
		want   layered.Bottleneck
	}{
		{"a pool, while the processors idle", func(*layered.Model) {}, layered.Bottleneck{Name: "db", Software: true, Saturated: true, HeldUp: []string{"web"}}},
		{"the pool above", func(m *layered.Model) { m.Tasks[1].Threads = 2 }, layered.Bottleneck{Name: "web", Software: true, Saturated: true}},
		{
			"a processor", func(m *layered.Model) { m.Processors[2].Cores, m.Processors[2].Speed = 1, 0.5 },
			layered.Bottleneck{Name: "db-host", Saturated: true, HeldUp: []string{"web", "db"}},
		},
		{"none yet", func(m *layered.Model) { m.Tasks[0].Threads = 300 }, layered.Bottleneck{Name: "db", Software: true}},
	} {
		m := load(t, "../../examples/layered-shop.yaml")
		c.change(m)
		got := solve(t, m).Bottleneck
		if got.Name != c.want.Name || got.Software != c.want.Software || got.Saturated != c.want.Saturated || !slices.Equal(got.HeldUp, c.want.HeldUp) {
			t.Errorf("%s: got %+v", c.name, got)
		}
	}
}

func TestIterationLimitAndCancellation(t *testing.T) {
	m := load(t, "testdata/pan-case5.lqn")
	if solution, err := layered.Solve(t.Context(), m, layered.Options{MaxIterations: 2}); err != nil || solution.Converged || solution.Iterations != 2 {
		t.Errorf("got %+v, %v", solution, err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := layered.Solve(ctx, m, layered.Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestFaults(t *testing.T) {
	for want, change := range map[string]func(*layered.Model){
		`call cycle: "web" -> "db" -> "web"`: func(m *layered.Model) {
			m.Tasks[2].Entries[0].Phases[0].Calls = []layered.Call{{Entry: "page", Mean: 1}}
		},
		"inconsistent fan-in":            func(m *layered.Model) { m.Tasks[2].FanIn = nil },
		"only 3 replicas to call":        func(m *layered.Model) { m.Tasks[0].FanOut["web"], m.Tasks[1].FanIn["shoppers"] = 6, 2 },
		"not a multiple":                 func(m *layered.Model) { m.Processors[1].Replicas = 2 },
		`unknown processor "nope"`:       func(m *layered.Model) { m.Tasks[1].Processor = "nope" },
		`task "web" is declared twice`:   func(m *layered.Model) { m.Tasks[2].Name = "web" },
		`the demand of "query" is NaN`:   func(m *layered.Model) { m.Tasks[2].Entries[0].Phases[0].Demand = math.NaN() },
		"not a whole number":             func(m *layered.Model) { m.Tasks[0].Entries[0].Phases[0].ExactCalls = true },
		"is not a reference task":        func(m *layered.Model) { m.Tasks[1].ThinkTime = 1 },
		`belongs to reference task "db"`: func(m *layered.Model) { m.Tasks[2].Reference = true },
		"nothing drives the model":       func(m *layered.Model) { m.Tasks[0].Reference, m.Tasks[0].ThinkTime = false, 0 },
		"takes no time at all":           func(m *layered.Model) { m.Tasks[0].ThinkTime, m.Tasks[0].Entries[0].Phases = 0, nil },
	} {
		m := load(t, "../../examples/layered-shop.yaml")
		change(m)
		_, err := layered.Solve(t.Context(), m, layered.Options{})
		if _, ok := errors.AsType[*layered.InvalidError](err); !ok || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
