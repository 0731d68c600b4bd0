package sim_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/sim"
	"github.com/sluice-lb/sluice/internal/sim/policy"
	"github.com/sluice-lb/sluice/internal/testkit/chow"
	"github.com/sluice-lb/sluice/model"
	"github.com/sluice-lb/sluice/optimizer"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func parse(tb testing.TB, format string, args ...any) *sluicev1.Model {
	tb.Helper()
	m, err := model.Read("model.yaml", fmt.Appendf(nil, format, args...))
	if err != nil {
		tb.Fatal(err)
	}
	return m
}

func simulate(tb testing.TB, m *sluicev1.Model, drift sim.Drift, options sim.Options) *sluicev1.Simulation {
	tb.Helper()
	scenario, err := sim.Prepare(tb.Context(), m, drift)
	if err != nil {
		tb.Fatal(err)
	}
	result, err := scenario.Run(tb.Context(), options)
	if err != nil {
		tb.Fatal(err)
	}
	return result
}

// randomModel has every feature with product form, and is loaded to between 30% and 70%.
func randomModel(t *testing.T, seed uint64) *sluicev1.Model {
	t.Helper()
	random := rand.New(rand.NewPCG(seed, 0))
	kind := func() string { return []string{"ps", "fcfs", "fcfs", "delay"}[random.IntN(4)] }
	needs := func() string {
		return fmt.Sprintf("{cpu: %.3f, io: %.3f}", 0.3+random.Float64(), 0.2+random.Float64()/2)
	}
	var sites []string
	for i := range 2 + random.IntN(3) {
		sites = append(sites, fmt.Sprintf(`{name: s%d, zone: z%d, replicas: %d, resources: [{name: cpu, servers: %d, speed: %.2f}, {name: io, kind: %s}],
			background: [{name: closed, population: %d, think_time: 6, demands: %s}, {name: open, rate: 0.05, demands: %s}]}`,
			i, i%2, 1+random.IntN(2), 1+random.IntN(4), 0.7+random.Float64(), kind(), random.IntN(3), needs(), needs()))
	}
	m := parse(t, `{sites: [%s], links: [{name: wan, kind: %s}],
		routes: [{from: z0, to: z0, latency: 0.01}, {from: "*", to: "*", latency: %.2f, demands: {wan: 0.1}}],
		classes: [{name: plain, arrivals: {s0: 300, s1: 100}, transfer: 2, demands: {"*": %s, z1: %s}},
			{name: staged, arrivals: {s1: 100}, tasks: [{name: one, demands: {z0: %s}}, {name: two, demands: {"*": %s}}]}]}`,
		strings.Join(sites, ","), kind(), random.Float64(), needs(), needs(), needs(), needs())
	plan, err := model.Solve(t.Context(), m, model.Options{})
	if err != nil {
		t.Fatal(err)
	}
	factor := plan.GetMaxLoadFactor() * (0.3 + 0.4*random.Float64())
	for _, class := range m.GetClasses() {
		for origin := range class.GetArrivals() {
			class.Arrivals[origin] *= factor
		}
	}
	return m
}

func TestPlanRandomAgreesWithTheSolver(t *testing.T) {
	t.Parallel()
	const models = 30
	covered, bias := 0, 0.0
	for seed := range uint64(models) {
		m := randomModel(t, seed)
		got := simulate(t, m, sim.Drift{}, sim.Options{Policy: policy.PlanRandom, Dispatchers: 1 + int(seed%3), Jobs: 20_000, Seed: seed})
		miss := got.GetMean() - got.GetPredictedMean()
		if bias += miss / got.GetPredictedMean() / models; math.Abs(miss) <= got.GetMeanMargin() {
			covered++
		}
		if math.Abs(miss) > 2*got.GetMeanMargin() || got.GetMeanMargin() > 0.1*got.GetMean() {
			t.Errorf("model %d: %.4f ± %.4f, and the solver says %.4f", seed, got.GetMean(), got.GetMeanMargin(), got.GetPredictedMean())
		}
		checkUtilizations(t, m, got)
	}
	t.Logf("%d of %d intervals cover the solver's mean, and the mean error is %+.2f%%", covered, models, 100*bias)
	if covered < models-4 || math.Abs(bias) > 0.006 {
		t.Fail()
	}
}

func checkUtilizations(t *testing.T, m *sluicev1.Model, got *sluicev1.Simulation) {
	t.Helper()
	plan, err := model.Solve(t.Context(), m, model.Options{})
	if err != nil {
		t.Fatal(err)
	}
	for i, site := range plan.GetSites() {
		for j, want := range site.GetResources() {
			if is := got.GetSites()[i].GetResources()[j]; math.Abs(is.GetUtilization()-want.GetUtilization()) > 0.04 {
				t.Errorf("%s: simulated %v, solved %v", site.GetName(), is, want)
			}
		}
	}
}

const pairOfProcessors = `{sites: [{name: a, resources: [{name: cpu, kind: fcfs, speed: %v}]}, {name: b, resources: [{name: cpu, kind: fcfs, speed: %v}]}],
	classes: [{name: job, arrivals: {a: %v}, demands: {"*": {cpu: 1}}}]}`

func TestChowsPoliciesMatchHisModels(t *testing.T) {
	t.Parallel()
	equal, unequal := chow.Pair{Arrivals: 1.2, Rates: [2]float64{1, 1}}, chow.Pair{Arrivals: 3, Rates: [2]float64{4, 1}}
	exactly := func(p chow.Pair, rule chow.Rule) float64 {
		response, _ := p.Recursive(rule, 200)
		return response
	}
	for _, c := range []struct {
		policy string
		chow.Pair
		want float64
	}{
		{"round-robin", equal, chow.Alternation(equal.Arrivals, 1, 2)},
		{"shortest-queue", equal, exactly(equal, equal.ShorterQueue)},
		{"min-response-time", unequal, exactly(unequal, unequal.MinResponseTime)},
		{"min-system-time", unequal, exactly(unequal, unequal.MinSystemTime())},
		{"max-throughput", unequal, exactly(unequal, unequal.MaxThroughput)},
	} {
		got := simulate(t, parse(t, pairOfProcessors, c.Rates[0], c.Rates[1], c.Arrivals), sim.Drift{}, sim.Options{Policy: c.policy, Jobs: 100_000, Seed: 1})
		if math.Abs(got.GetMean()-c.want) > 1.5*got.GetMeanMargin() || got.GetMeanMargin() > 0.03*c.want {
			t.Errorf("%s: %.4f ± %.4f, want %.4f", c.policy, got.GetMean(), got.GetMeanMargin(), c.want)
		}
	}
}

// A job is two bursts and one visit to the device, on average.
func TestClosedJobsMatchChowsCentralServer(t *testing.T) {
	t.Parallel()
	c := chow.CentralServer{Jobs: 5, CPUs: 3, Rate: 1, DeviceRate: 4, ToDevice: 0.5}
	for _, arrangement := range []struct {
		cpus, demands string
		want          float64
	}{
		{"{name: cpu, kind: fcfs, speed: 3}", "cpu: 2", c.OneFastCPU()},
		{"{name: cpu, kind: fcfs, servers: 3}", "cpu: 2", c.SharedQueue()},
		{"{name: x, speed: 3}, {name: y, speed: 3}, {name: z, speed: 3}", "x: 2, y: 2, z: 2", c.RandomChoice()},
	} {
		m := parse(t, `{sites: [{name: a, resources: [%s, {name: io, kind: fcfs}], background: [{name: b, population: 5, demands: {%s, io: 0.25}}]}],
			classes: [{name: clock, arrivals: {a: 0.01}, demands: {a: {io: 0}}}]}`, arrangement.cpus, arrangement.demands)
		got := simulate(t, m, sim.Drift{}, sim.Options{Policy: policy.Sluice, Jobs: 400}).GetSites()[0].GetBackground()[0]
		if math.Abs(got.GetThroughput()/arrangement.want-1) > 0.015 {
			t.Errorf("%s: throughput %.4f, want %.4f", arrangement.cpus, got.GetThroughput(), arrangement.want)
		}
	}
}

func TestPercentilesOfOneQueue(t *testing.T) {
	t.Parallel()
	m := parse(t, `{sites: [{name: a, resources: [{name: cpu, kind: fcfs}]}], classes: [{name: job, arrivals: {a: 300}, demands: {a: {cpu: 1ms}}}]}`)
	got := simulate(t, m, sim.Drift{}, sim.Options{Policy: policy.Sluice, Jobs: 200_000})
	for share, is := range map[float64]float64{0.5: got.GetP50(), 0.9: got.GetP90(), 0.99: got.GetP99(), 0.999: got.GetP999()} {
		if want := -math.Log(1-share) / 700; math.Abs(is/want-1) > 0.04 {
			t.Errorf("percentile %v is %v, want %v", share, is, want)
		}
	}
	if want := math.Log(100) / 700; math.Abs(got.GetP99()-want) > 1.5*got.GetP99Margin() || !got.GetSteady() {
		t.Errorf("got %v", got)
	}
}

func TestEveryPolicyRunsAndRepeats(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		m := randomModel(t, seed)
		for _, p := range policy.All() {
			for _, variant := range p.Variants {
				options := sim.Options{Policy: p.Name, Variant: variant.Name, Dispatchers: 2, Jobs: 200, Seed: seed}
				first, second := simulate(t, m, sim.Drift{}, options), simulate(t, m, sim.Drift{}, options)
				if !(first.GetMean() > 0) || !proto.Equal(first, second) {
					t.Errorf("model %d, %s %s: %v, and then %v", seed, p.Name, variant.Name, first.GetMean(), second.GetMean())
				}
			}
		}
	}
}

func TestLivePicksBeatTheSplitOnRandomModels(t *testing.T) {
	t.Parallel()
	for seed := range uint64(12) {
		options := sim.Options{Policy: policy.Sluice, Dispatchers: 1 + 7*int(seed%2), Jobs: 10_000, Seed: seed}
		if got := simulate(t, randomModel(t, seed), sim.Drift{}, options); got.GetMean() > got.GetPredictedMean()+got.GetMeanMargin() {
			t.Errorf("model %d: %.4f, against %.4f", seed, got.GetMean(), got.GetPredictedMean())
		}
	}
}

func TestLivePicksKeepTheModelsLimits(t *testing.T) {
	t.Parallel()
	m := parse(t, `{sites: [{name: home, zone: eu, resources: [{name: cpu, servers: 4}]},
			{name: near, zone: eu, resources: [{name: cpu, servers: 2, speed: 3, max_utilization: 0.3}]},
			{name: abroad, resources: [{name: cpu, servers: 16, speed: 2}]}],
		zones: [{name: eu, max_leaving_share: 0.1}], classes: [{name: job, arrivals: {home: 5}, demands: {"*": {cpu: 1}}}]}`)
	got := simulate(t, m, sim.Drift{}, sim.Options{Policy: policy.Sluice, Dispatchers: 2, Jobs: 40_000})
	near, abroad := got.GetSites()[1].GetResources()[0].GetUtilization(), got.GetSites()[2].GetRate()/got.GetClasses()[0].GetThroughput()
	if near > 0.31 || near < 0.27 || abroad > 0.1005 || abroad < 0.09 {
		t.Errorf("utilization %.4f, leaving share %.4f", near, abroad)
	}
}

func TestTheControlLoopMendsAStalePlan(t *testing.T) {
	t.Parallel()
	m, drift := parse(t, pairOfProcessors, 100, 100, 110), sim.Drift{Speed: map[string]float64{"a": 0.5}}
	options := sim.Options{Policy: policy.PlanRandom, Jobs: 100_000}
	if got := simulate(t, m, drift, options); !got.GetDiverged() || got.PredictedMean != nil {
		t.Errorf("with the stale plan: %v", got)
	}
	options.Loop = &sim.Loop{Controller: optimizer.NewController(m, optimizer.Options{}), Delay: 1, Noise: 0.05}
	best := simulate(t, parse(t, pairOfProcessors, 50, 100, 110), sim.Drift{}, sim.Options{Policy: policy.PlanRandom, Jobs: 20}).GetPredictedMean()
	if got := simulate(t, m, drift, options); got.GetMean() > 1.15*best || got.GetTables() < 2 || got.GetTables() > 40 {
		t.Errorf("mean %.4f with %d tables, and the best split gives %.4f", got.GetMean(), got.GetTables(), best)
	}
}

func TestARunCanBeCancelled(t *testing.T) {
	scenario, err := sim.Prepare(t.Context(), parse(t, pairOfProcessors, 1, 1, 1), sim.Drift{})
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	if _, err := scenario.Run(ctx, sim.Options{Policy: policy.Sluice, Jobs: 1e9, Progress: func(float64) { cancel() }}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
