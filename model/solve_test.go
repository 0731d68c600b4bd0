package model

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/testkit/benchfleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func parsed(tb testing.TB, text string) *sluicev1.Model {
	tb.Helper()
	m, err := Read("test.yaml", []byte(text))
	if err != nil {
		tb.Fatal(err)
	}
	return m
}

func referenceCase(t *testing.T, name string) *sluicev1.Model {
	t.Helper()
	m, err := ReadFile("testdata/" + name + ".yaml")
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func solved(tb testing.TB, m *sluicev1.Model) *sluicev1.Plan {
	tb.Helper()
	plan, err := Solve(tb.Context(), m, Options{})
	if err != nil {
		tb.Fatal(err)
	}
	return plan
}

func wantNear(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance) {
		t.Errorf("%s = %v, want %v within %.1g", what, got, want, tolerance)
	}
}

// shareAt returns the share of one origin's jobs that run the task with the given index at a site.
func shareAt(plan *sluicev1.Plan, tasks []*sluicev1.Task, class, origin string, index int, site string) float64 {
	at := map[string]float64{origin: 1}
	for _, task := range tasks[:index+1] {
		next := map[string]float64{}
		for _, row := range plan.Routing {
			for to, weight := range row.Weights {
				if row.Class == class && row.Origin == origin && row.Task == task.Name {
					next[to] += at[row.From] * weight
				}
			}
		}
		at = next
	}
	return at[site]
}

func TestReferenceCases(t *testing.T) {
	var cases map[string]struct {
		Delay         float64
		Shares        map[string]float64
		MaxLoadFactor float64 `json:"max_load_factor"`
	}
	text, err := os.ReadFile("testdata/expected.json")
	if err = errors.Join(err, json.Unmarshal(text, &cases)); err != nil || len(cases) == 0 {
		t.Fatal(err)
	}
	for name, want := range cases {
		t.Run(name, func(t *testing.T) {
			m := referenceCase(t, name)
			plan := solved(t, m)
			if plan.StopReason != sluicev1.StopReason_STOP_REASON_CONVERGED || plan.GetGap() > 1e-6 {
				t.Errorf("%v at gap %v", plan.StopReason, plan.GetGap())
			}
			wantNear(t, "largest load factor", plan.GetMaxLoadFactor(), want.MaxLoadFactor, 1e-6)
			if want.MaxLoadFactor == 0 {
				wantNear(t, "delay", plan.Delay, want.Delay, 1e-7*want.Delay)
			}
			for key, share := range want.Shares {
				parts := strings.Split(key, "/")
				index, _ := strconv.Atoi(parts[2])
				class := m.Classes[slices.IndexFunc(m.Classes, func(c *sluicev1.Class) bool { return c.Name == parts[0] })]
				wantNear(t, key, shareAt(plan, fleet.Tasks(class), parts[0], parts[1], index, parts[3]), share, 1e-4)
			}
		})
	}
}

func TestThesisExampleAgainstKeepingWorkLocal(t *testing.T) {
	wantNear(t, "local delay", solved(t, referenceCase(t, "thesis-5.6")).GetLocalDelay(), 9.228, 5e-4)
}

const fastAndSlow = `
sites:
  - {name: slow, zone: west, resources: [{name: cpu}]}
  - {name: fast, zone: east, resources: [{name: cpu, speed: 4%s}]%s}
classes:
  - {name: web, arrivals: {slow: 6}, transfer: 2, demands: {"*": {cpu: 100ms}}}
`

func fastShare(t *testing.T, resource, site, more string) (float64, *sluicev1.Plan) {
	t.Helper()
	plan := solved(t, parsed(t, fmt.Sprintf(fastAndSlow, resource, site)+more))
	return plan.Routing[0].Weights["fast"], plan
}

func TestPlanFiguresOfASingleQueue(t *testing.T) {
	share, plan := fastShare(t, "", "", "routes: [{from: west, to: east, latency: 10ms}]")
	fast := plan.Sites[1]
	wantNear(t, "share", share, 1, 0)
	wantNear(t, "utilization", fast.Resources[0].Utilization, 0.15, 1e-12)
	wantNear(t, "queue mean", fast.Resources[0].QueueMean, 0.15/0.85, 1e-12)
	wantNear(t, "queue standard deviation", fast.Resources[0].GetQueueStdDev(), math.Sqrt(0.15)/0.85, 1e-12)
	wantNear(t, "marginal delay", fast.Work[0].MarginalDelay, 40.0/(34*34), 1e-12)
	wantNear(t, "response time", plan.Classes[0].ResponseTime, 0.01+1.0/34, 1e-12)
	wantNear(t, "local delay", plan.GetLocalDelay(), 0.25, 1e-12)
	if plan.Optimality != sluicev1.Optimality_OPTIMALITY_GLOBAL || !plan.Exact {
		t.Errorf("optimality %v, exact %v", plan.Optimality, plan.Exact)
	}
}

func TestPricedCostActsAsLatency(t *testing.T) {
	want, _ := fastShare(t, "", "", "routes: [{from: '*', to: '*', latency: 200ms}]")
	got, plan := fastShare(t, "", "", "routes: [{from: '*', to: '*', cost: 0.01}]\nobjective: {cost_price: 10}")
	if want <= 0.1 || want >= 0.9 {
		t.Fatalf("share %v is no trade-off", want)
	}
	wantNear(t, "share", got, want, 1e-6)
	wantNear(t, "cost rate", plan.CostRate, 6*got*2*0.01, 1e-12)
	wantNear(t, "objective", plan.Objective, plan.Delay+0.2*got, 1e-12)
}

func TestLimitsBindExactly(t *testing.T) {
	share, plan := fastShare(t, "", "", "zones: [{name: west, max_leaving_share: 0.3}]")
	wantNear(t, "share under a quota", share, 0.3, 1e-5)
	wantNear(t, "leaving share", plan.Zones[0].LeavingShare, share, 1e-12)

	share, _ = fastShare(t, "", "", "zones: [{name: west, max_leaving_share: 0}]")
	wantNear(t, "share out of a sealed zone", share, 0, 0)

	share, _ = fastShare(t, ", max_utilization: 0.1", "", "")
	wantNear(t, "share under a utilization limit", share, 4.0/6, 1e-5)

	_, plan = fastShare(t, ", max_utilization: 0.3", ", background: [{name: batch, population: 2, think_time: 2, demands: {cpu: 1}}]", "objective: {background_weight: 0}")
	wantNear(t, "utilization with closed jobs", plan.Sites[1].Resources[0].Utilization, 0.3, 1e-5)
}

func TestOverloadCountsBackgroundOnce(t *testing.T) {
	m := scaleArrivals(parsed(t, fmt.Sprintf(fastAndSlow, "", ", background: [{name: cron, rate: 2, demands: {cpu: 1}}]")), 10)
	plan := solved(t, m)
	wantNear(t, "largest load factor", plan.GetMaxLoadFactor(), (10.0+20)/60, 1e-6)
	wantNear(t, "rate carried", plan.Classes[0].Rate, 0.99*30, 1e-4)

	m.Sites[1].Background[0].Rate = proto.Float64(4)
	plan = solved(t, m)
	if plan.MaxLoadFactor == nil || plan.GetMaxLoadFactor() != 0 || len(plan.Bottlenecks) != 1 || plan.Bottlenecks[0].Site != "fast" {
		t.Errorf("background alone fills a site, but got %v", plan)
	}
}

func TestEqualSitesKeepTheirOwnWork(t *testing.T) {
	plan := solved(t, parsed(t, `
sites: [{name: a, resources: [{name: cpu}]}, {name: b, resources: [{name: cpu}]}, {name: c, resources: [{name: cpu}]}]
classes: [{name: web, arrivals: {a: 9, b: 3, c: 0}, demands: {"*": {cpu: 100ms}}}]`))
	wantNear(t, "a at a", plan.Routing[0].Weights["a"], 4.0/9, 1e-6)
	wantNear(t, "b at b", plan.Routing[1].Weights["b"], 1, 1e-12)
	if idle := plan.Routing[2]; idle.Origin != "c" || len(idle.Weights) == 0 {
		t.Errorf("the origin with no arrivals has the row %v", idle)
	}
}

func TestEvaluateRefusesRowsThatDoNotFit(t *testing.T) {
	m := referenceCase(t, "thesis-5.6")
	for name, spoil := range map[string]func([]*sluicev1.Row) []*sluicev1.Row{
		"missing row":    func(rows []*sluicev1.Row) []*sluicev1.Row { return rows[:1] },
		"forbidden site": func(rows []*sluicev1.Row) []*sluicev1.Row { rows[1].Weights["site1"] = 1; return rows },
		"unknown site":   func(rows []*sluicev1.Row) []*sluicev1.Row { rows[0].Weights["mars"] = 1; return rows },
		"negative":       func(rows []*sluicev1.Row) []*sluicev1.Row { rows[0].Weights["site3"] = -1; return rows },
	} {
		if _, err := Evaluate(m, spoil(solved(t, m).Routing)); !errors.Is(err, ErrBadRouting) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func tenTaskFleet(tb testing.TB) *sluicev1.Model {
	tb.Helper()
	m := benchfleet.New(100, 1, 0.7)
	chain := &sluicev1.Class{Name: "chain", Arrivals: m.Classes[1].Arrivals}
	for i, c := range m.Classes[:10] {
		chain.Tasks = append(chain.Tasks, &sluicev1.Task{Name: fmt.Sprint("t", i), Demands: c.Demands})
	}
	m.Classes = []*sluicev1.Class{chain}
	return scaleArrivals(m, 0.8*loadCeiling(tb, m))
}

func TestTenTasksOverAHundredSites(t *testing.T) {
	m := tenTaskFleet(t)
	checkPlan(t, m, solved(t, m))
}

func TestNearlyFullFleetSolves(t *testing.T) {
	m := benchfleet.New(60, 1, 0.6)
	m = scaleArrivals(m, 0.995*loadCeiling(t, m))
	checkPlan(t, m, solved(t, m))
}

func TestPlanDoesNotDependOnThreads(t *testing.T) {
	m := benchfleet.New(150, 2, 0.8)
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	want := solved(t, m)
	checkPlan(t, m, want)
	for _, threads := range []int{2, 7} {
		runtime.GOMAXPROCS(threads)
		if !proto.Equal(solved(t, m), want) {
			t.Errorf("the plan differs on %d threads", threads)
		}
	}
}

func TestWarmStartSavesSteps(t *testing.T) {
	before := benchfleet.New(200, 1, 0.6)
	after := benchfleet.Drift(before, 1, 0.05, 0.1)
	cold := solved(t, after)
	warm, err := Solve(t.Context(), after, Options{Start: solved(t, before)})
	if err != nil {
		t.Fatal(err)
	}
	wantNear(t, "delay", warm.Delay, cold.Delay, 1e-6*cold.Delay)
	if warm.Iterations >= cold.Iterations {
		t.Errorf("%d steps warm, %d cold", warm.Iterations, cold.Iterations)
	}
}

func TestDeadlineGivesAFeasiblePlan(t *testing.T) {
	m := referenceCase(t, "wide")
	expired, cancel := context.WithDeadline(t.Context(), time.Unix(0, 0))
	defer cancel()
	plan, err := Solve(expired, m, Options{})
	if err != nil || plan.StopReason != sluicev1.StopReason_STOP_REASON_DEADLINE || plan.MaxLoadFactor != nil {
		t.Fatal(plan, err)
	}
	wantNear(t, "gap", plan.GetGap(), gapByEnumeration(t, m, plan), 0.5*plan.GetGap())

	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Solve(cancelled, m, Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("after cancelling: %v", err)
	}
}
