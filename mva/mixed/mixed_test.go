package mixed

import (
	"math"
	"testing"

	"github.com/sluice-lb/sluice/mva"
)

func solved(t *testing.T, spec Spec) *Solution {
	t.Helper()
	n, err := NewNetwork(spec)
	if err != nil {
		t.Fatal(err)
	}
	solution, err := n.Solve(n.Base())
	if err != nil {
		t.Fatal(err)
	}
	return solution
}

func wantClose(t *testing.T, what string, got, want, share float64) {
	t.Helper()
	if !(math.Abs(got-want) <= share*math.Abs(want)) {
		t.Errorf("%s is %.9g, want %.9g", what, got, want)
	}
}

// Beside an open load, an arrival that finds n jobs that never leave has the stretch that exact analysis gives.
func TestStretchesMatchExactAnalysis(t *testing.T) {
	for _, servers := range []int{2, 9, 1500} {
		centre := Centre{Servers: servers, SCV: 1}
		load := 0.9 * float64(servers)
		s := (&part{rates: centre.newService().rates, checkpoint: func() {}}).newStretches(load, servers+5)
		for _, jobs := range []int{1, servers / 5, servers - 1, servers + 3} {
			network, err := mva.NewNetwork([]mva.Centre{{Servers: servers}}, []mva.Chain{{Population: jobs, Demands: []float64{1}}})
			if err != nil {
				t.Fatal(err)
			}
			want, err := new(mva.Solver).Solve(network, []float64{load})
			if err != nil {
				t.Fatal(err)
			}
			wantClose(t, "the stretch", s.at(jobs), want.Centres[0].Stretch, 1e-9)
		}
	}
}

func TestAPoolThatNeverRunsOutChangesNothing(t *testing.T) {
	spec := Spec{
		Centres: []Centre{{Servers: 1, SCV: 1}, {Servers: 8, SCV: 1}, {SCV: 1}},
		Chains:  []Chain{{Population: 3, ThinkTime: 1, Demands: []float64{0.2, 0, 0}}},
		Streams: []Stream{{Rate: 2, Demands: []float64{0.2, 2, 30}}, {Rate: 1, Demands: []float64{0.1, 2, 0}}},
	}
	want := solved(t, spec)
	spec.Pools = []Pool{{Tokens: 10_000, Centres: []int{0, 2}, Inner: []int{1}}, {Tokens: 500, Centres: []int{1}}}
	spec.Streams[0].Takes = []Take{{0, 1}}
	got := solved(t, spec)
	for i := range want.Streams {
		wantClose(t, "a response time", got.Streams[i], want.Streams[i], 1e-7)
	}
	wantClose(t, "the tokens held", got.Pools[0].Held, 2*want.Streams[0], 1e-7)
}

func TestTheCostClimbsOnBeyondAFullPool(t *testing.T) {
	last := 0.0
	for _, rate := range []float64{1, 1.99, 2, 2.01, 3, 1e4} {
		got := solved(t, Spec{
			Centres: []Centre{{SCV: 1}}, Pools: []Pool{{Tokens: 200, Centres: []int{0}}},
			Streams: []Stream{{Rate: rate, Demands: []float64{100}, Takes: []Take{{0, 1}}}},
		})
		if !(got.OpenJobs > last) || math.IsInf(got.OpenJobs, 1) {
			t.Errorf("at rate %v there are %v jobs, after %v", rate, got.OpenJobs, last)
		}
		if last = got.OpenJobs; rate > 1 {
			wantClose(t, "the saturation", got.Pools[0].Saturation, rate/2, 1e-9)
		}
	}
}

// With repairs far longer than a cycle, a chain runs at full pace for the share of the time that its server works.
func TestAChainStopsWhileItsServerIsDown(t *testing.T) {
	spec := Spec{Centres: []Centre{{Servers: 1, SCV: 1}}, Chains: []Chain{{Population: 5, ThinkTime: 10, Demands: []float64{1}}}}
	reliable := solved(t, spec).Chains[0].Throughput
	spec.Centres[0].MTBF, spec.Centres[0].MTTR = 9e5, 1e5
	wantClose(t, "the throughput", solved(t, spec).Chains[0].Throughput, 0.9*reliable, 0.01)
}
