package whatif_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/format/editspec"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/internal/testkit/benchfleet"
	"github.com/sluice-lb/sluice/model"
	"github.com/sluice-lb/sluice/model/whatif"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func read(text string) *sluicev1.Model { return must(model.Read("test", []byte(text))) }

// edits reads lines such as "down a", or "add" and a partial model.
func edits(lines ...string) *sluicev1.Scenario {
	scenario := &sluicev1.Scenario{}
	for _, line := range lines {
		kind, text, _ := strings.Cut(line, " ")
		if kind != "add" {
			scenario.Edits = append(scenario.Edits, must(editspec.Parse(kind, text)))
			continue
		}
		part := &sluicev1.Model{}
		must(0, schemafile.Decode("part", []byte(text), part, nil))
		scenario.Edits = append(scenario.Edits, &sluicev1.Edit{Change: &sluicev1.Edit_Add{Add: part}})
	}
	return scenario
}

func compare(t *testing.T, fleet whatif.Fleet, scenario *sluicev1.Scenario) *sluicev1.Comparison {
	t.Helper()
	before, asked := proto.CloneOf(fleet.Model), proto.CloneOf(scenario)
	c, err := whatif.Compare(t.Context(), fleet, scenario, whatif.Options{})
	if err != nil {
		t.Fatal(err)
	}
	if !proto.Equal(before, fleet.Model) || !proto.Equal(asked, scenario) {
		t.Error("an argument was changed")
	}
	return c
}

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*math.Abs(want)+1e-12) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// queues is three M/M/1 queues of rate 10, one of them with 1 job a second of its own.
const queues = `
sites:
- {name: a, zone: east, resources: [{name: cpu}], background: [{name: cron, rate: 1, demands: {cpu: 0.1}}]}
- {name: b, zone: east, resources: [{name: cpu}]}
- {name: c, zone: west, resources: [{name: cpu}]}
classes: [{name: web, arrivals: {a: 12}, demands: {"*": {cpu: 0.1}}}]`

func row(task, from string, weights map[string]float64) *sluicev1.Row {
	return &sluicev1.Row{Class: "web", Origin: "a", Task: task, From: from, Weights: weights}
}

func TestDownAndDrainAgainstClosedForms(t *testing.T) {
	fleet := whatif.Fleet{Model: read(queues), Routing: []*sluicev1.Row{row("", "a", map[string]float64{"a": 0.25, "b": 0.5, "c": 0.25})}}
	down := compare(t, fleet, edits("down a"))
	near(t, "today", down.GetBaseline().GetDelay(), (4.0/6+6.0/4+3.0/7)/13, 1e-9)
	// A queue's marginal delay is 10/(10 - its rate)^2, and the gap is over the mean number of jobs.
	near(t, "today's gap", down.GetBaseline().GetGap(), (3*(10.0/36-10.0/49)+6*(10.0/16-10.0/49))/(4.0/6+6.0/4+3.0/7), 1e-6)
	near(t, "renormalized", down.GetUnbalanced().GetDelay(), (8.0/2+4.0/6)/12, 1e-9)
	near(t, "its bottleneck", down.GetUnbalancedOutcome().GetUtilization(), 0.8, 1e-9)
	near(t, "rebalanced", down.GetRebalanced().GetDelay(), 1.0/4, 1e-6)
	near(t, "moved", down.GetRebalancedOutcome().GetMovedRate(), 3, 1e-2)
	drain := compare(t, fleet, edits("drain a"))
	near(t, "drained", drain.GetRebalanced().GetDelay(), (12.0/4+1.0/9)/13, 1e-6)

	zone := compare(t, fleet, edits("down east"))
	near(t, "what fits", zone.GetRebalanced().GetMaxLoadFactor(), 10.0/12, 1e-3)
	near(t, "what fits the weights", zone.GetUnbalanced().GetMaxLoadFactor(), 10.0/12, 1e-9)
	near(t, "with a second server", zone.GetRemedy().GetOutcome().GetDelay(), 0.1/(1-0.36), 1e-6)
}

func TestJobsWhoseSitesAreAllGoneAreUnrouted(t *testing.T) {
	m := read(strings.Replace(queues, `demands: {"*": {cpu: 0.1}}`, `tasks: [{name: x, demands: {"*": {cpu: 0.01}}}, {name: y, demands: {"*": {cpu: 0.01}}}]`, 1))
	c := compare(t, whatif.Fleet{Model: m, Routing: []*sluicev1.Row{
		row("x", "a", map[string]float64{"a": 0.75, "b": 0.25}), row("y", "a", map[string]float64{"a": 1}), row("y", "b", map[string]float64{"c": 1}),
	}}, edits("down c"))
	near(t, "unrouted", c.GetUnbalancedOutcome().GetUnroutedRate(), 3, 1e-9)
	near(t, "the rest", c.GetUnbalancedOutcome().GetUtilization(), 0.1+9*0.02, 1e-9)
	near(t, "rebalanced", c.GetRebalanced().GetClasses()[0].GetRate(), 12, 1e-9)
}

func TestAClassWithNowhereToRunIsInfeasible(t *testing.T) {
	c := compare(t, whatif.Fleet{Model: read(queues)}, edits(`add classes: [{name: gpu, arrivals: {a: 1}, demands: {west: {cpu: 0.1}}}]`, "down c"))
	if got := c.GetRebalancedOutcome(); !slices.Equal(got.GetStrandedClasses(), []string{"gpu"}) || c.GetRebalanced().MaxLoadFactor == nil || c.GetRemedy() != nil {
		t.Errorf("got %v", got)
	}
	near(t, "the rest", c.GetWithoutStranded().GetDelay(), 1/3.5, 1e-6)
	near(t, "their plan", c.GetRebalanced().GetDelay(), 1/3.5, 1e-6)
	lost := &sluicev1.Bottleneck{Site: "c", Resource: "cpu"}
	if got := c.GetRebalanced().GetBottlenecks(); len(got) != 1 || !proto.Equal(got[0], lost) || !proto.Equal(c.GetRebalancedOutcome().GetBottleneck(), lost) {
		t.Errorf("the bottlenecks are %v", got)
	}
}

const routed = `
sites:
- {name: a, zone: east, resources: [{name: cpu, servers: 2}], background: [{name: batch, population: 2, think_time: 1, demands: {cpu: 0.1}}]}
- {name: b, zone: east, resources: [{name: cpu, speed: 0.5}]}
- {name: c, zone: west, resources: [{name: cpu, max_utilization: 0.9}]}
#site
links: [{name: wan}]
routes:
#route
- {from: a, to: b, latency: 0.01}
- {from: "*", to: west, latency: 0.05, demands: {wan: 0.02}}
classes: [{name: web, arrivals: {a: 20, b: 2}, demands: {east: {cpu: 0.1}, c: {cpu: 0.08}}}]
#end`

func TestAnEditEqualsTheModelWrittenOut(t *testing.T) {
	for _, test := range []struct{ edits, replacements []string }{
		{[]string{"scale web=1.25", "scale-origin b=2"}, []string{"a: 20, b: 2", "a: 25, b: 5"}},
		{[]string{"servers a/cpu=+2"}, []string{"servers: 2", "servers: 4"}},
		{[]string{"speed east=x2"}, []string{"servers: 2", "servers: 2, speed: 2", "speed: 0.5", "speed: 1"}},
		{[]string{"servers wan=3"}, []string{"{name: wan}", "{name: wan, servers: 3}"}},
		{[]string{"replicas west=2"}, []string{"zone: west", "zone: west, replicas: 2"}},
		{[]string{"background a/batch=7"}, []string{"population: 2", "population: 7"}},
		{[]string{"latency a/*=200ms"}, []string{"#route", "- {from: a, to: b, latency: 0.2}\n- {from: a, to: c, latency: 0.2, demands: {wan: 0.02}}"}},
		{[]string{"latency */*=+0.1"}, []string{"0.01}", "0.11}", "0.05", "0.15", "classes:", "- {from: '*', to: '*', latency: 0.1}\nclasses:"}},
		{[]string{"route-cost east/c=1", "objective cost_price=0.3"}, []string{"latency: 0.05", "latency: 0.05, cost: 1", "#end", "objective: {cost_price: 0.3}"}},
		{[]string{"objective background_weight=9"}, []string{"#end", "objective: {background_weight: 9}"}},
		{[]string{`add classes: [{name: web, demands: {"*": {cpu: 0.05}}}]`}, []string{"east: {cpu: 0.1}, c: {cpu: 0.08}", `"*": {cpu: 0.05}`}},
		{[]string{`add classes: [{name: web, demands: {west: {cpu: 0.05}}}]`}, []string{"cpu: 0.08", "cpu: 0.05"}},
		{[]string{`add classes: [{name: web, demands: {b: {cpu: 0.05}}}]`}, []string{"c: {cpu: 0.08}", "c: {cpu: 0.08}, b: {cpu: 0.05}"}},
		{[]string{"copy d=b"}, []string{"#site", "- {name: d, zone: east, resources: [{name: cpu, speed: 0.5}]}", "#route", "- {from: a, to: d, latency: 0.01}"}},
		{[]string{"copy north=west"}, []string{"zone: west", "zone: west, replicas: 2"}},
		{
			[]string{`add {sites: [{name: d, resources: [{name: cpu}]}], routes: [{from: a, to: "*", latency: 0.02}], classes: [{name: web, arrivals: {d: 1}, demands: {d: {cpu: 0.2}}}]}`},
			[]string{"#site", "- {name: d, resources: [{name: cpu}]}", "#route", `- {from: a, to: "*", latency: 0.02}`, "b: 2}, demands: {", "b: 2, d: 1}, demands: {d: {cpu: 0.2}, "},
		},
	} {
		c := compare(t, whatif.Fleet{Model: read(routed)}, edits(test.edits...))
		want := must(model.Solve(t.Context(), read(strings.NewReplacer(test.replacements...).Replace(routed)), model.Options{}))
		near(t, fmt.Sprint(test.edits), c.GetRebalanced().GetObjective(), want.GetObjective(), 1e-5)
		if math.Abs(want.GetObjective()/c.GetBaseline().GetObjective()-1) < 1e-4 {
			t.Errorf("%v makes no difference", test.edits)
		}
	}
}

func TestEditsReachPoolsAndLayeredSites(t *testing.T) {
	const fleet = `
sites:
- {name: a, resources: [{name: cpu, servers: 4}], pools: [{name: workers, size: 2, holds: [cpu]}]}
- name: b
  layered:
    processors: [{name: cpu}]
    tasks: [{name: app, processor: cpu, entries: [{name: get, serves: [{class: web}], phases: [{demand: 0.05, think_time: 0.05}]}]}]
classes: [{name: web, arrivals: {a: 20}, demands: {a: {cpu: 0.1}, b: {}}}]`
	c := compare(t, whatif.Fleet{Model: read(fleet)}, edits("threads *=+1", "servers b/cpu=2", "speed b=x2"))
	written := strings.NewReplacer("size: 2", "size: 3", "name: app,", "name: app, threads: 2,", "{name: cpu}", "{name: cpu, servers: 2, speed: 2}").Replace(fleet)
	near(t, "delay", c.GetRebalanced().GetDelay(), must(model.Solve(t.Context(), read(written), model.Options{})).GetDelay(), 1e-4)
	if got := c.GetBaselineOutcome().GetBottleneck().GetResource(); got != "workers" && got != "app" {
		t.Errorf("the bottleneck is %q", got)
	}
}

func TestUnroutedClientsCountAtTodaysRate(t *testing.T) {
	m := read(`
sites: [{name: a, resources: [{name: cpu, kind: delay}]}, {name: b, resources: [{name: cpu, kind: delay}]}]
routes: [{from: "*", to: "*", latency: 1}]
classes: [{name: web, population: {a: 3, b: 2}, think_time: 0.9, demands: {"*": {cpu: 0.1}}}]`)
	near(t, "unrouted", compare(t, whatif.Fleet{Model: m}, edits("down a", "scale-origin b=2")).GetUnbalancedOutcome().GetUnroutedRate(), 3, 1e-4)
}

func TestAddedSitesTakeDeclaredDemands(t *testing.T) {
	live := read(strings.Replace(queues, `"*"`, "a: {cpu: 0.1}, b", 1))
	add := edits("add sites: [{name: d, resources: [{name: cpu}]}]")
	if c := compare(t, whatif.Fleet{Model: live}, add); len(c.GetWarnings()) != 1 {
		t.Errorf("no warning of an unused site: %v", c.GetWarnings())
	}
	if c := compare(t, whatif.Fleet{Model: live, Declared: read(queues)}, add); len(c.GetWarnings()) != 0 || c.GetRebalanced().GetRouting()[0].GetWeights()["d"] < 0.3 {
		t.Errorf("got %v", c.GetRebalanced().GetRouting())
	}
}

func TestSuppliedWeights(t *testing.T) {
	fleet := whatif.Fleet{Model: read(queues)}
	c := compare(t, fleet, &sluicev1.Scenario{Weights: []*sluicev1.Row{row("", "", map[string]float64{"b": 2, "c": 1})}})
	near(t, "delay", c.GetUnbalanced().GetDelay(), (1.0/9+8.0/2+4.0/6)/13, 1e-9)
	for want, bad := range map[string]*sluicev1.Row{
		"unknown class": {Class: "api"}, "does not arrive": {Class: "web", Origin: "b"}, "no task": row("x", "", nil), "cannot be at": row("", "b", nil),
		"sum to 0": row("", "", nil), "negative": row("", "", map[string]float64{"a": -1}), "unknown site": row("", "", map[string]float64{"z": 1}),
	} {
		_, err := whatif.Compare(t.Context(), fleet, &sluicev1.Scenario{Weights: []*sluicev1.Row{bad}}, whatif.Options{})
		if !errors.Is(err, whatif.ErrBadScenario) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestARowWithNoFromHoldsWhereverTheJobIs(t *testing.T) {
	fleet := whatif.Fleet{Model: read(strings.Replace(queues, `demands: {"*": {cpu: 0.1}}`, `tasks: [{name: x, demands: {east: {cpu: 0.01}}}, {name: y, demands: {"*": {cpu: 0.01}}}]`, 1))}
	rows := []*sluicev1.Row{row("x", "", map[string]float64{"a": 1, "b": 3}), row("y", "a", map[string]float64{"a": 1}), row("y", "", map[string]float64{"c": 1})}
	c := compare(t, fleet, &sluicev1.Scenario{Weights: rows})
	near(t, "c's utilization", c.GetUnbalanced().GetSites()[2].GetResources()[0].GetUtilization(), 9*0.01, 1e-9)
	for want, bad := range map[string]*sluicev1.Row{"already has": rows[2], "cannot be at": row("y", "c", map[string]float64{"c": 1})} {
		_, err := whatif.Compare(t.Context(), fleet, &sluicev1.Scenario{Weights: append(slices.Clip(rows), bad)}, whatif.Options{})
		if !errors.Is(err, whatif.ErrBadScenario) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAFactorCannotBeAddedTo(t *testing.T) {
	scenario := edits("scale web=2")
	scenario.Edits[0].GetSet().Arithmetic = sluicev1.Arithmetic_ARITHMETIC_ADD
	if _, err := whatif.Compare(t.Context(), whatif.Fleet{Model: read(queues)}, scenario, whatif.Options{}); !errors.Is(err, whatif.ErrBadScenario) {
		t.Errorf("got %v", err)
	}
}

func TestARangeRisesInWholeNumbersOnlyForACount(t *testing.T) {
	tenths := []float64{0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1}
	for _, test := range []struct {
		fleet, sweep string
		want         []float64
	}{
		{queues, "background:a/cron=0..1", tenths}, {queues, "scale:web=0..1", tenths},
		{routed, "background:a/batch=0..1", []float64{0, 1}}, {routed, "servers:a/cpu=2..5", []float64{2, 3, 4, 5}},
		{queues, "scale:web=2..1", nil}, {queues, "background:a/none=0..1", nil},
	} {
		sweep, err := whatif.Sweep(t.Context(), whatif.Fleet{Model: read(test.fleet)}, must(editspec.ParseSweep(test.sweep)), whatif.Options{})
		var got []float64
		for _, point := range sweep.GetPoints() {
			got = append(got, point.GetValue())
		}
		if !slices.Equal(got, test.want) || errors.Is(err, whatif.ErrBadScenario) != (test.want == nil) {
			t.Errorf("%s: got %v, %v", test.sweep, got, err)
		}
	}
}

func TestBadEditsAreNamed(t *testing.T) {
	for edit, want := range map[string]string{
		"down eats": `did you mean "east"`, "drain ": "unknown site", "scale api=2": "unknown class", "scale web=x-1": "negative", "think-time web=1": "not valid",
		"scale-origin c=2": "no work arrives", "servers a/gpu=2": "unknown resource", "servers a/cpu=1.5": "whole number", "servers a/cpu=-2": "at least 1",
		"speed a/cpu=0": "out of range", "background b/batch=1": "unknown background", "latency a/b=-1": "not valid", "objective x=1": "open_weight",
		"copy b=a": "taken", "add sites: [{name: a, resources: [{name: cpu}]}]": "not valid",
	} {
		_, err := whatif.Compare(t.Context(), whatif.Fleet{Model: read(routed)}, edits(edit), whatif.Options{})
		if !errors.Is(err, whatif.ErrBadScenario) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", edit, err, want)
		}
	}
}

func TestTheRemedyFitsAndHasNoServerToSpare(t *testing.T) {
	for name, test := range map[string]struct {
		m    *sluicev1.Model
		edit string
	}{
		"120%": {benchfleet.New(3, 1, 0.6), "scale *=2"}, "link": {read(routed), "speed wan=0.001"},
		"limit": {read(routed), "scale web=3"}, "background": {read(queues), "background a/cron=45"},
	} {
		fleet, overload := whatif.Fleet{Model: test.m}, []string{test.edit}
		if name == "link" {
			overload = append(overload, "scale web=1.3")
		}
		remedy := compare(t, fleet, edits(overload...)).GetRemedy()
		with := func(spared int, more ...string) *sluicev1.Plan {
			for i, added := range remedy.GetServers() {
				total := added.GetTotal()
				if i == spared {
					total--
				}
				more = append(more, fmt.Sprintf("servers %s=%d", strings.TrimPrefix(added.GetSite()+"/"+added.GetResource(), "/"), total))
			}
			return compare(t, fleet, edits(slices.Concat(overload, more)...)).GetRebalanced()
		}
		if len(remedy.GetServers()) == 0 || with(-1, "scale *=1.049").MaxLoadFactor != nil {
			t.Fatalf("%s: %v does not fit", name, remedy)
		}
		near(t, name, remedy.GetOutcome().GetDelay(), with(-1).GetDelay(), 1e-4)
		for i, added := range remedy.GetServers() {
			if with(i, "scale *=1.05").MaxLoadFactor == nil {
				t.Errorf("%s: %v is one too many", name, added)
			}
		}
	}
}

func TestServersDoNotCureAZoneLimit(t *testing.T) {
	c := compare(t, whatif.Fleet{Model: read(queues + "\nzones: [{name: east, max_leaving_share: 0.5}]")}, edits("drain east", "scale web=0.5"))
	if c.GetRebalancedOutcome().GetBottleneck().GetZone() != "east" || c.GetRemedy() != nil {
		t.Errorf("got %v and %v", c.GetRebalancedOutcome(), c.GetRemedy())
	}
}

// The thesis gives 80% and 36% at site 2, and 0.95 s against 9.2 s, when site 2 has no jobs of its own.
func TestSweepOfTheThesis(t *testing.T) {
	request := must(editspec.ParseSweep("background:site2/c2=0..20:5"))
	request.ShareAt = "site2"
	var progress []int
	sweep := must(whatif.Sweep(t.Context(), whatif.Fleet{Model: must(model.ReadFile("../../examples/thesis.yaml"))},
		request,
		whatif.Options{Progress: func(done, _ int) { progress = append(progress, done) }}))
	first, last := sweep.GetPoints()[0], sweep.GetPoints()[4]
	near(t, "o1", first.GetShares()["o1"], 0.80, 0.01)
	near(t, "o3", first.GetShares()["o3"], 0.36, 0.01)
	near(t, "delay", first.GetRebalanced().GetDelay(), 0.95, 0.01)
	near(t, "local delay", first.GetLocalDelay(), 9.2, 0.01)
	if last.GetShares()["o1"] >= first.GetShares()["o1"] || !slices.Equal(progress, []int{0, 1, 2, 3, 4, 5}) {
		t.Errorf("last point %v, progress %v", last, progress)
	}
}

func TestLossesAreRankedAndAgreeWithSingleQueries(t *testing.T) {
	fleet := whatif.Fleet{Model: read(queues)}
	var order []string
	for _, loss := range must(whatif.RankLosses(t.Context(), fleet, nil, whatif.Options{})).GetLosses() {
		order = append(order, loss.GetPlace())
		want := compare(t, fleet, edits("down "+loss.GetPlace()))
		near(t, loss.GetPlace(), loss.GetRebalanced().GetDelay(), want.GetRebalancedOutcome().GetDelay(), 1e-5)
		near(t, loss.GetPlace(), loss.GetUnbalanced().GetDelay(), want.GetUnbalancedOutcome().GetDelay(), 1e-9)
	}
	if len(order) != 5 || order[0] != "east" || order[4] != "a" {
		t.Errorf("got %v", order)
	}
}

func TestADeadlineKeepsWhatIsFinished(t *testing.T) {
	finished := 0
	report := must(whatif.RankLosses(t.Context(), whatif.Fleet{Model: read(queues)}, nil, whatif.Options{
		Progress: func(done, _ int) { finished = done },
		Turn: func(context.Context) (func(), error) {
			if finished == 2 {
				return nil, context.DeadlineExceeded
			}
			return func() {}, nil
		},
	}))
	if losses := report.GetLosses(); report.GetUnfinished() != 3 || len(losses) != 2 || !losses[0].GetIsZone() || !losses[1].GetIsZone() {
		t.Errorf("got %v", report)
	}
}
