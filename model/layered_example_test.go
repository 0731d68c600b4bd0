package model_test

import (
	"math"
	"testing"

	"github.com/sluice-lb/sluice/internal/fleet/layereddef"
	"github.com/sluice-lb/sluice/internal/format/editspec"
	"github.com/sluice-lb/sluice/internal/testkit/layeredsim"
	"github.com/sluice-lb/sluice/model"
	"github.com/sluice-lb/sluice/model/whatif"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// simulatedDelay simulates the example's layered site under a plan, checks the plan's figures for it,
// and returns the fleet's delay with the measured times in their place. The other site is solved exactly.
func simulatedDelay(t *testing.T, m *sluicev1.Model, plan *sluicev1.Plan, dbThreads int) float64 {
	t.Helper()
	stack, site := layereddef.Model(m.GetSites()[0].GetLayered()), plan.GetSites()[0]
	stack.Tasks[1].Threads = dbThreads
	for i, work := range site.GetWork() {
		stack.Tasks[0].Entries[i].Rate = work.GetRate()
	}
	measured := layeredsim.Run(stack, layeredsim.Options{Events: 600_000, Seed: 1})
	delay, rate := plan.GetDelay(), 0.0
	for _, class := range plan.GetClasses() {
		rate += class.GetRate()
	}
	for _, work := range site.GetWork() {
		got := measured.Entries[work.GetClass()].ResponseTime
		if work.GetRate() > 1 && math.Abs(work.GetResponseTime()/got-1) > 0.05 {
			t.Errorf("%d threads: %s takes %v in simulation, and %v was predicted", dbThreads, work.GetClass(), got, work.GetResponseTime())
		}
		delay += work.GetRate() * (got - work.GetResponseTime()) / rate
	}
	if got, want := measured.Tasks["db"].Busy/float64(dbThreads), site.GetPools()[1].GetUtilization(); math.Abs(got-want) > 0.02 {
		t.Errorf("%d threads: the pool is %v busy in simulation, and %v was predicted", dbThreads, got, want)
	}
	t.Logf("%d threads: the delay is %.1f ms predicted, and %.1f ms simulated", dbThreads, 1000*plan.GetDelay(), 1000*delay)
	return delay
}

func TestTwentyMoreDatabaseThreads(t *testing.T) {
	m, err := model.ReadFile("../examples/layered-fleet.yaml")
	if err != nil {
		t.Fatal(err)
	}
	edit, err := editspec.Parse("threads", "fra/db=+20")
	if err != nil {
		t.Fatal(err)
	}
	answer, err := whatif.Compare(t.Context(), whatif.Fleet{Model: m}, &sluicev1.Scenario{Edits: []*sluicev1.Edit{edit}}, whatif.Options{})
	if err != nil {
		t.Fatal(err)
	}
	if today := answer.GetBaselineOutcome(); today.GetBottleneck().GetResource() != "db" {
		t.Errorf("today is %v", today)
	}
	today := simulatedDelay(t, m, answer.GetBaseline(), 10)
	sameWeights := simulatedDelay(t, m, answer.GetUnbalanced(), 30)
	rebalanced := simulatedDelay(t, m, answer.GetRebalanced(), 30)
	if !(sameWeights < today && rebalanced < 0.8*sameWeights) {
		t.Errorf("the simulated delay is %v today, %v with more threads, and %v once rebalanced", today, sameWeights, rebalanced)
	}
}
