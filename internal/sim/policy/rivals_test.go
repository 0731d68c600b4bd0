package policy

import (
	"math"
	"testing"

	"github.com/sluice-lb/sluice/internal/sim/event"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// desk is one dispatcher at site a. That has one server and b, 10 ms away, has three. A job takes 100 ms at either.
type desk struct {
	*Seat
	Dispatcher
	t *testing.T
}

func newDesk(t *testing.T, policy, variant string, usage func(site int) (float64, []float64)) desk {
	t.Helper()
	m, err := model.Read("test", []byte(`
sites: [{name: a, resources: [{name: cpu}]}, {name: b, resources: [{name: cpu, servers: 3}]}]
routes: [{from: "*", to: "*", latency: 10ms}]
classes: [{name: c, arrivals: {a: 20}, demands: {"*": {cpu: 100ms}}}]`))
	if err != nil {
		t.Fatal(err)
	}
	v, err := Find(policy, variant)
	if err != nil {
		t.Fatal(err)
	}
	run := &Run{Fleet: NewFleet(m, &sluicev1.Plan{Classes: []*sluicev1.ClassResult{{Rate: 20}}}), Calendar: new(event.Calendar), Dispatchers: 1, Usage: usage}
	seat := &Seat{Run: run, Random: event.Random(1), InFlight: make([]int32, 2)}
	return desk{seat, v.New(seat), t}
}

func (d desk) shareOfB() float64 {
	const picks = 4000
	share := 0.0
	for range picks {
		site, err := d.Pick(&Ticket{Task: d.Tasks[0][0]})
		if err != nil {
			d.t.Fatal(err)
		}
		share += float64(site) / picks
	}
	return share
}

func TestRivalsFollowTheirRules(t *testing.T) {
	for _, c := range []struct {
		policy, variant string
		inFlight        []int32
		want, tolerance float64
	}{
		{"weighted-round-robin", "capacity", []int32{0, 50}, 0.75, 1e-3},
		{"weighted-least-conn", "capacity+0", []int32{0, 0}, 0.75, 1e-3},
		{"weighted-least-conn", "capacity+0", []int32{1, 2}, 1, 1e-9},
		{"weighted-least-conn", "capacity+0", []int32{0, 1}, 0, 0},
		// With the new job counted, a would have 1 for each server and b 2/3.
		{"weighted-least-conn", "capacity+1", []int32{0, 1}, 1, 1e-9},
		// Ties go to the first draw, and the busier site wins only if all six draws are of it.
		{"least-request", "capacity", []int32{0, 0}, 0.75, 0.03},
		{"least-request", "capacity", []int32{0, 9}, math.Pow(0.75, 6), 0.03},
		// Its first estimates are within a factor of 2.2 of each other.
		{"peak-ewma", "", []int32{2, 0}, 1, 1e-9},
		{"peak-ewma", "", []int32{0, 2}, 0, 0},
		{"local-first", "count=1", []int32{0, 0}, 0, 0},
		{"local-first", "count=1", []int32{1, 0}, 1, 1e-9},
		{"local-first", "count=1", []int32{1, 6}, 0, 0},
	} {
		d := newDesk(t, c.policy, c.variant, nil)
		copy(d.InFlight, c.inFlight)
		if got := d.shareOfB(); math.Abs(got-c.want) > c.tolerance {
			t.Errorf("%s %s with %v in flight sends b %v, want %v", c.policy, c.variant, c.inFlight, got, c.want)
		}
	}
}

func TestPeakEWMAShunsASiteAfterOneSlowAnswer(t *testing.T) {
	for slow := range 2 {
		d := newDesk(t, "peak-ewma", "", nil)
		d.Done(&Ticket{Task: d.Tasks[0][0], Site: slow, Started: -5})
		if got := d.shareOfB(); math.Abs(got-float64(1-slow)) > 1e-9 {
			t.Errorf("after site %d took 5 s, b gets %v", slow, got)
		}
	}
}

func TestLoadReportsWeighByJobsOverUtilization(t *testing.T) {
	periods := 0.0
	// Both are half busy, but a ends four times the jobs.
	d := newDesk(t, "grpc-wrr", "", func(site int) (float64, []float64) {
		return periods * []float64{40, 10}[site], []float64{periods * 5}
	})
	periods++
	d.Calendar.Step()
	if got := d.shareOfB(); math.Abs(got-0.2) > 1e-3 {
		t.Errorf("b gets %v, want 0.2", got)
	}
}
