package demo

import (
	"context"
	"errors"
	"math"
	"os"
	"slices"
	"sync/atomic"
	"testing"

	"go.uber.org/goleak"

	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// privateTempDir fails the test if anything is left in the temporary directory.
func privateTempDir(t *testing.T) {
	t.Helper()
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	t.Cleanup(func() {
		if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
			t.Errorf("left behind: %v, %v", left, err)
		}
	})
}

// A stall of the machine can spoil one run's times, though not its routing, so a longer run may follow.
func TestBalancingHelps(t *testing.T) {
	privateTempDir(t)
	for _, scale := range []float64{0.15, 0.4, 1} {
		steps := 0
		result, err := Run(t.Context(), Options{Scale: scale, Progress: func(*Result) { steps++ }})
		if err != nil || steps != 4 {
			t.Fatalf("%v, after %d calls of Progress", err, steps)
		}
		checkPhases(t, result)
		// In theory the mean falls to under 0.3 of what it was, and without balancing it would stay.
		if result.After.Mean < 0.7*result.Before.Mean {
			return
		}
		t.Logf("at scale %v the mean went from %v to %v", scale, result.Before.Mean, result.After.Mean)
	}
	t.Error("balancing did not help")
}

func checkPhases(t *testing.T, result *Result) {
	t.Helper()
	for name, pair := range map[string][2]*Phase{"after": {result.After, result.LeastConnections}, "shift": {result.Shift.Phase, result.Shift.LeastConnections}} {
		if pair[0].Requests != pair[1].Requests || pair[0].Generation == 0 {
			t.Errorf("%s: %+v beside %+v", name, pair[0], pair[1])
		}
	}
	for i, phase := range []*Phase{result.Before, result.After, result.LeastConnections, result.Shift.Phase, result.Shift.LeastConnections} {
		shares := 0.0
		for _, load := range phase.Sites {
			shares += load.Share
		}
		if phase.Requests > 0 && (phase.Mean <= 0 || phase.P99 <= 0 || math.Abs(shares-1) > 1e-9) {
			t.Errorf("phase %d: %+v, with shares that sum to %v", i, phase, shares)
		}
	}
	// 117 of the 207 requests a second enter at fra, and its batch jobs leave room for 69, which is a third.
	if after := result.After; after.Requests >= 100 && after.Sites["fra"].Share > 0.4 {
		t.Errorf("fra still ran %v of the requests", after.Sites["fra"].Share)
	}
}

func TestLeastConnections(t *testing.T) {
	l := leastConnections{inFlight: make([]atomic.Int64, 3)}
	var got []int
	for i := range 8 {
		site, done := l.pick()
		// All are answered at once but the second and the sixth.
		if got = append(got, site); i != 1 && i != 5 {
			done()
		}
	}
	if want := []int{0, 1, 2, 0, 2, 0, 2, 2}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestInterruptCleansUp(t *testing.T) {
	privateTempDir(t)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if _, err := Run(ctx, Options{Scale: 1000, Progress: func(*Result) { cancel() }}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

// trueModel is the fleet as it really is, which the optimizer has to find out.
func trueModel(crowded bool) *sluicev1.Model {
	m := network()
	class := &sluicev1.Class{Name: className, Arrivals: map[string]float64{}, Demands: map[string]*sluicev1.Demands{}}
	for _, s := range fleet {
		if crowded && s.Name == crowdedSite {
			s.BatchJobs = crowdedBatch
		}
		demands := map[string]float64{workersName: s.ServiceTime}
		site := s.declared().GetSite()
		site.Background = []*sluicev1.Background{{Name: batchName, Population: new(uint32(s.BatchJobs)), ThinkTime: s.ThinkTime, Demands: demands}}
		m.Sites = append(m.Sites, site)
		class.Arrivals[s.Name], class.Demands[s.Name] = s.Arrivals, &sluicev1.Demands{Seconds: demands}
	}
	m.Classes = []*sluicev1.Class{class}
	return m
}

// What the demo shows must hold in theory with room to spare, or chance would spoil some runs.
func TestFleetLeavesRoomForNoise(t *testing.T) {
	must := func(plan *sluicev1.Plan, err error) *sluicev1.Plan {
		if err != nil || plan.MaxLoadFactor != nil {
			t.Fatalf("%v, %v", plan, err)
		}
		for _, s := range plan.GetSites() {
			t.Logf("%s: %.0f requests a second, utilization %.2f", s.GetName(), s.GetWork()[0].GetRate(), s.GetResources()[0].GetUtilization())
		}
		t.Logf("mean %.4f", plan.GetClasses()[0].GetResponseTime())
		return plan
	}
	local := must(model.Evaluate(trueModel(false), localRows()))
	balanced := must(model.Solve(t.Context(), trueModel(false), model.Options{}))
	crowded := must(model.Solve(t.Context(), trueModel(true), model.Options{}))

	if before, after := local.GetClasses()[0].GetResponseTime(), balanced.GetClasses()[0].GetResponseTime(); before < 3.5*after {
		t.Errorf("the mean falls only from %v to %v", before, after)
	}
	for i, s := range balanced.GetSites() {
		if busy := s.GetResources()[0].GetUtilization(); busy > 0.75 {
			t.Errorf("balanced, %s is %v busy", s.GetName(), busy)
		}
		if was, is := s.GetWork()[0].GetRate(), crowded.GetSites()[i].GetWork()[0].GetRate(); s.GetName() == crowdedSite && is > was*0.6 {
			t.Errorf("the crowded site's rate falls only from %v to %v", was, is)
		}
	}
}

func TestSummarize(t *testing.T) {
	taken := &sample{bySite: map[string]int{"fra": 150, "sin": 50}}
	for i := range 200 {
		taken.seconds = append(taken.seconds, float64(200-i))
	}
	if got := summarize(taken); got.Mean != 100.5 || got.P99 != 198 || got.Sites["fra"].Share != 0.75 || got.Sites["iad"].Share != 0 {
		t.Errorf("got %+v", got)
	}
}
