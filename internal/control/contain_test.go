package control

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/control/learn"
	"github.com/sluice-lb/sluice/internal/testkit/extremes"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// bench drives a core of three equal sites, a, b and c, and publishes whatever it proposes.
type bench struct {
	*Core
	t     *testing.T
	now   time.Time
	table *sluicev1.Table
}

const triplets = `
sites: [{name: a, resources: [{name: cpu}]}, {name: b, resources: [{name: cpu}]}, {name: c, resources: [{name: cpu}]}]
classes: [{name: web, arrivals: {a: 60}, demands: {"*": {cpu: 10ms}}}]`

func readModel(t *testing.T, yaml string) *sluicev1.Model {
	t.Helper()
	m, err := model.Read("fleet.yaml", []byte(yaml))
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func newBench(t *testing.T, yaml string) *bench {
	t.Helper()
	return &bench{Core: New(readModel(t, yaml), Options{Ramp: -1, ProbeShare: -1}), t: t, now: time.Unix(1e9, 0)}
}

func (b *bench) round() {
	b.now = b.now.Add(time.Second)
	if table, _ := b.Step(b.t.Context(), b.now, nil); table != nil {
		b.table = table
		b.Published(table)
	}
}

func (b *bench) report(site *sluicev1.Site, classes ...*sluicev1.ClassReport) {
	b.t.Helper()
	if err := b.Report(b.now, &sluicev1.ReportRequest{Site: site, Window: 1, Classes: classes}); err != nil {
		b.t.Fatal(err)
	}
}

func (b *bench) takeDown(site string) {
	b.t.Helper()
	if err := b.Report(b.now, &sluicev1.ReportRequest{Site: &sluicev1.Site{Name: site}, Window: 1, Health: &sluicev1.SiteHealth{}}); err != nil {
		b.t.Fatal(err)
	}
}

func (b *bench) wantShare(site string, low, high float64) {
	b.t.Helper()
	i := slices.IndexFunc(b.table.GetRouting(), func(row *sluicev1.Row) bool { return row.GetClass() == "web" })
	if share := b.table.GetRouting()[i].GetWeights()[site]; share < low || share > high {
		b.t.Fatalf("%s has %.3f, want %v to %v\n%v", site, share, low, high, b.Status(b.now).GetWarnings())
	}
}

// warned lists the sites that have a warning with some code.
func (b *bench) warned(code string) (sites []string) {
	for _, warning := range b.Status(b.now).GetWarnings() {
		if warning.GetCode() == code {
			sites = append(sites, warning.GetSite())
		}
	}
	return sites
}

func (b *bench) wantPanicIn(what string) {
	b.t.Helper()
	if caught := b.TakePanics(); len(caught) == 0 || caught[0].What != what || !strings.Contains(caught[0].Stack, "internal/control") {
		b.t.Fatalf("want a panic in %s, with its stack, and have %v", what, caught)
	}
}

// chained has light closed chains that each visit all of some resources with variable service.
func chained(name string, chains, resources int) *sluicev1.Site {
	site := &sluicev1.Site{Name: name, Resources: []*sluicev1.Resource{{Name: "cpu"}}}
	demands := weights{}
	for j := range resources {
		disk := &sluicev1.Resource{Name: fmt.Sprint("disk", j), Kind: sluicev1.ResourceKind_RESOURCE_KIND_FCFS, Scv: new(4.0)}
		site.Resources, demands[disk.GetName()] = append(site.Resources, disk), 0.001*float64(1+j%3)
	}
	for k := range chains {
		site.Background = append(site.Background, &sluicev1.Background{Name: fmt.Sprint(k), Population: new(uint32(5)), ThinkTime: float64(1 + k), Demands: demands})
	}
	return site
}

func TestADearSiteIsSimplifiedAndKeepsItsShare(t *testing.T) {
	b := newBench(t, triplets)
	b.report(chained("c", 40, 30))
	b.round()
	// Its chains leave the cpu alone, so it is the others' equal.
	b.wantShare("c", 0.32, 0.35)
	if effort, err := model.EstimateEffort(t.Context(), b.Model()); err != nil || effort.SolveWork > siteBudget {
		t.Errorf("the live model takes %g: %v", effort.SolveWork, err)
	}
	if sites := b.warned(warnSiteSimplified); !slices.Equal(sites, []string{"c"}) {
		t.Errorf("simplified: %v", sites)
	}
}

func TestASiteThatIsDearEvenWithOneChainGetsAStream(t *testing.T) {
	b, site := newBench(t, triplets), chained("c", 30, 60)
	for _, resource := range site.GetResources()[1:] {
		resource.Scv, resource.Servers = nil, new(uint32(500))
	}
	for _, work := range site.GetBackground() {
		work.Population = new(uint32(5000))
	}
	b.report(site)
	b.round()
	if b.wantShare("c", 0.32, 0.35); isIntricate(b.Model().GetSites()[2]) {
		t.Errorf("its background is %v", b.Model().GetSites()[2].GetBackground())
	}
}

func TestSitesThatAreOnlyTooDearTogetherAreSimplified(t *testing.T) {
	b := newBench(t, triplets)
	b.report(chained("0", 2, 2))
	if b.round(); len(b.warned(warnSiteSimplified)) > 0 {
		t.Fatal("one such site is affordable")
	}
	for i := range 1000 {
		b.report(chained(fmt.Sprint(i), 2, 2))
	}
	v, err := newView(viewInputs{declared: b.declared, reported: b.snapshotLocked(b.now)}).affordable(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	if effort, err := model.EstimateEffort(t.Context(), v.model); err != nil || effort.SolveWork > 1.1*fleetBudget || len(v.economies) == 0 {
		t.Errorf("with %d economies the fleet takes %g: %v", len(v.economies), effort.SolveWork, err)
	}
}

func TestADearLayeredSiteIsSetAsideUnlessAClassNeedsIt(t *testing.T) {
	var entries, classes, backends, calls []string
	for i := range 60 {
		backends = append(backends, fmt.Sprintf("{name: t%d, processor: host, threads: 20, entries: [{name: q%d, phases: [{demand: 1ms}]}]}", i, i))
		calls = append(calls, fmt.Sprintf("q%d: 1", i))
	}
	for i := range 20 {
		entries = append(entries, fmt.Sprintf("{name: e%d, serves: [{class: c%d}], phases: [{demand: 1ms, calls: {%s}}]}", i, i, strings.Join(calls, ", ")))
		classes = append(classes, fmt.Sprintf("{name: c%d, arrivals: {a: 0.1}, demands: {a: {cpu: 1ms}, stack: {}}}", i))
	}
	b := newBench(t, `{sites: [{name: a, resources: [{name: cpu}]}, {name: stack, layered: {processors: [{name: host}], tasks: [`+strings.Join(backends, ", ")+`,
  {name: web, processor: host, threads: 50, entries: [`+strings.Join(entries, ", ")+`]}]}}], classes: [`+strings.Join(classes, ", ")+`]}`)
	if b.round(); !slices.Equal(b.warned(warnSiteTooDear), []string{"stack"}) || len(b.table.GetRouting()) != 20 {
		t.Errorf("%d rows, and the warnings are %v", len(b.table.GetRouting()), b.Status(b.now).GetWarnings())
	}
	delete(b.declared.GetClasses()[0].GetDemands(), "a")
	if v, err := newView(viewInputs{declared: b.declared, reported: b.snapshotLocked(b.now)}).affordable(t.Context()); err != nil || v.useless["stack"] {
		t.Errorf("the only site of a class was set aside: %v", err)
	}
}

func TestASimplifiedSiteKeepsItsCapacity(t *testing.T) {
	for _, c := range []struct {
		site     string
		capacity float64
	}{
		{`resources: [{name: cpu, throughput_curve: [1, 1.8, 2.4]}, {name: wait, kind: delay}]`, 2.4 / 0.01},
		{`resources: [{name: cpu, servers: 2, mtbf: 9, mttr: 1}, {name: wait, kind: delay}]`, 2 * 0.9 / 0.01},
		// The cpu can use 2 of the 10 tokens, and each of the others is away for 100 ms.
		{`resources: [{name: cpu, servers: 2}, {name: wait, kind: delay}], pools: [{name: p, size: 10, holds: [cpu, wait]}]`, 8 / 0.1},
	} {
		m := readModel(t, `{sites: [{name: a, `+c.site+`}], classes: [{name: web, arrivals: {a: 1000}, demands: {a: {cpu: 10ms, wait: 100ms}}}]}`)
		m.Sites[0] = simplified(m.GetSites()[0])
		plan, err := model.Solve(t.Context(), m, model.Options{})
		if got := 1000 * plan.GetMaxLoadFactor(); err != nil || math.Abs(got/c.capacity-1) > 1e-3 || isIntricate(m.GetSites()[0]) {
			t.Errorf("%s: it carries %v, want %v: %v", c.site, got, c.capacity, err)
		}
	}
}

func TestMergedChainsOfferTheSameLoad(t *testing.T) {
	site := readModel(t, `sites: [{name: a, resources: [{name: cpu}], background: [
  {name: x, population: 2, think_time: 0.9, demands: {cpu: 0.1}}, {name: y, population: 6, think_time: 1.95, demands: {cpu: 0.05}}]}]`).GetSites()[0]
	chain := simplified(site).GetBackground()[0]
	seconds := chain.GetDemands()["cpu"]
	if load := float64(chain.GetPopulation()) * seconds / (chain.GetThinkTime() + seconds); math.Abs(load-(2*0.1+3*0.05)) > 1e-9 {
		t.Errorf("%v offers %v", chain, load)
	}
}

func TestRoundsThatRunOutOfTimeGetLongerAndThenSimpler(t *testing.T) {
	b := newBench(t, triplets)
	b.report(chained("c", 1, 1))
	b.round()
	p, v := pace{ctx: t.Context(), limit: time.Hour, patience: 1}, b.lastRound().view
	for _, want := range []float64{2, 4, 4} {
		if v = b.remedy(&p, b.now, v, context.DeadlineExceeded); p.patience != want {
			t.Fatalf("the patience is %v, want %v", p.patience, want)
		}
	}
	if b.round(); !slices.Equal(b.warned(warnSiteSimplified), []string{"c"}) {
		t.Error("the next round solves the site in full")
	}
	b.now = b.now.Add(slowFor)
	b.report(chained("c", 1, 1))
	if b.round(); len(b.warned(warnSiteSimplified)) > 0 {
		t.Error("the site is never tried again")
	}
}

func TestATrialFindsTheSlowSite(t *testing.T) {
	b := newBench(t, triplets)
	slow := chained("c", 60, 40)
	b.report(slow, &sluicev1.ClassReport{Class: "web", DeclaredDemands: slow.GetBackground()[0].GetDemands()})
	// The view has had no estimate, as if that had been wrong.
	v := newView(viewInputs{declared: b.declared, reported: b.snapshotLocked(b.now)})
	if found := v.findSlow(pace{ctx: t.Context(), limit: time.Second}, true); len(found) != 1 || found["c"].fidelity != simply {
		t.Errorf("found %v", found)
	}
}

func TestAPanicAtASiteLeavesOutThatSite(t *testing.T) {
	b := newBench(t, triplets)
	b.round()
	v := b.remedy(&pace{ctx: t.Context()}, b.now, b.lastRound().view, &contain.Panic{What: "solving", Site: "b"})
	if hosts := v.hosts[workKey{class: "web"}]; len(hosts) != 2 || hosts["b"] != nil {
		t.Errorf("the hosts are %v", hosts)
	}
}

func TestAPanicInTheLearnerStartsItAfresh(t *testing.T) {
	b := newBench(t, triplets)
	b.learner = nil
	b.round()
	b.wantPanicIn("learning")
	b.wantShare("c", 0.33, 0.34)

	b.learner = &learn.Learner{} // It has no maps to write to.
	b.Restore(&sluicev1.Beliefs{Sites: []*sluicev1.SiteBelief{{Name: "a"}}})
	b.wantPanicIn("restoring the beliefs")

	b.learner = &learn.Learner{}
	if b.ReportDoor(b.now, &sluicev1.ReportDoorRequest{Door: "d", Origin: "a", Window: 1}) == nil {
		t.Error("the report was taken")
	}
	b.wantPanicIn("taking a report")
	if b.round(); len(b.TakePanics()) > 0 {
		t.Error("the panics go on")
	}
}

func TestAPanicInASitesStateClearsIt(t *testing.T) {
	b, web := newBench(t, triplets), &sluicev1.ClassReport{Class: "web"}
	b.fleet["b"].work = nil
	if b.Report(b.now, &sluicev1.ReportRequest{Site: &sluicev1.Site{Name: "b"}, Window: 1, Classes: []*sluicev1.ClassReport{web}}) == nil {
		t.Error("the report was taken")
	}
	b.wantPanicIn("taking a report")
	b.report(&sluicev1.Site{Name: "b"}, web)

	b.fleet["c"].work[workKey{class: "web"}] = nil
	b.round()
	b.wantPanicIn("reading a site's reports")
	b.wantShare("c", 0.33, 0.34)
}

func TestARoundThatPanicsStillDropsADownSite(t *testing.T) {
	b := newBench(t, triplets)
	b.round()
	b.takeDown("b")
	asked := 0
	b.table, _ = b.Step(t.Context(), b.now, func() bool {
		if asked++; asked == 1 {
			panic("a bug")
		}
		return false
	})
	b.wantPanicIn("a round")
	if b.wantShare("b", 0, 0); len(b.warned(warnSolveFailed)) != 1 {
		t.Errorf("the warnings are %v", b.Status(b.now).GetWarnings())
	}
	if b.round(); len(b.warned(warnSolveFailed)) > 0 {
		t.Error("the next round fails too")
	}
}

func TestAStopgapSpreadsWorkThatHadOneSite(t *testing.T) {
	b := newBench(t, `
sites: [{name: a, resources: [{name: cpu}]}, {name: b, resources: [{name: cpu}]}, {name: c, resources: [{name: cpu, servers: 3}]}]
routes: [{from: "*", to: "*", latency: 1s}]
classes: [{name: web, arrivals: {a: 10}, tasks: [{name: x, demands: {"*": {cpu: 1ms}}}, {name: y, demands: {"*": {cpu: 1ms}}}]}]`)
	b.round()
	if b.wantShare("a", 1, 1); b.Stopgap(b.now, b.table) != nil {
		t.Fatal("nothing is down")
	}
	b.takeDown("a")
	b.table = b.Stopgap(b.now, b.table)
	b.wantShare("c", 0.75, 0.75)
	if _, err := model.Evaluate(b.declared, b.table.GetRouting()); err != nil || placements(b.table.GetRouting())[placement{workKey{"web", "y"}, "a"}] {
		t.Errorf("%v in %v", err, b.table)
	}
}

func TestAFloodOfClassesDisplacesNone(t *testing.T) {
	b := newBench(t, `sites: [{name: a, resources: [{name: cpu}]}]`)
	b.report(&sluicev1.Site{Name: "a"}, &sluicev1.ClassReport{Class: "web", Serves: new(true), Arrivals: new(1.0), DeclaredDemands: weights{"cpu": 0.01}})
	b.round()
	// More sites know each of these than know web.
	for site := range 18 {
		b.report(&sluicev1.Site{Name: fmt.Sprint(site)}, flood(site/3, 1000)...)
	}
	b.round()
	if classes := b.Status(b.now).GetClasses(); len(classes) != 5000 || !find(classes, "web").GetComplete() {
		t.Errorf("there are %d classes, and web is %v", len(classes), find(classes, "web"))
	}
}

func flood(batch, count int) (classes []*sluicev1.ClassReport) {
	for i := range count {
		classes = append(classes, &sluicev1.ClassReport{Class: fmt.Sprint(batch, "-", i), Arrivals: new(1.0)})
	}
	return classes
}

func TestAFullFleetTakesNoMoreClassesButForAFewAtEachSite(t *testing.T) {
	b := newBench(t, triplets)
	b.remembered = 249_000
	b.report(&sluicev1.Site{Name: "a"}, flood(0, 1000)...)
	if err := b.Report(b.now, &sluicev1.ReportRequest{Site: &sluicev1.Site{Name: "b"}, Window: 1, Classes: flood(0, 51)}); !errors.Is(err, errFleetFull) {
		t.Errorf("got %v", err)
	}
	b.report(&sluicev1.Site{Name: "b"}, flood(0, 50)...)
	b.report(&sluicev1.Site{Name: "a"}, flood(0, 1000)...)
}

func TestAWhatIfHoldsBackAFailingSite(t *testing.T) {
	b := newBench(t, triplets)
	if rows, err := b.Shape(t.Context(), b.Model()); rows != nil || err != nil {
		t.Fatalf("with no holds: %v, %v", rows, err)
	}
	for range 5 {
		for site, failed := range map[string]uint64{"a": 0, "b": 0, "c": 50} {
			b.report(&sluicev1.Site{Name: site}, &sluicev1.ClassReport{Class: "web", Completions: 50, Errors: failed})
		}
		b.round()
	}
	edited := b.Model()
	edited.Sites[1].Resources[0].Speed = new(100.0)
	rows, err := b.Shape(t.Context(), edited)
	if err != nil || len(rows) != 1 || rows[0].GetWeights()["b"] < 0.99 {
		t.Errorf("with b faster: %v, %v", rows, err)
	}
	edited.Sites[2].Resources[0].Speed = new(1000.0)
	if rows, err = b.Shape(t.Context(), edited); err != nil || len(rows) != 1 || rows[0].GetWeights()["c"] > 0 {
		t.Errorf("with c faster still: %v, %v", rows, err)
	}
}

func TestFiguresNearZeroLeaveTheStatusFinite(t *testing.T) {
	b := newBench(t, `{sites: [{name: a, resources: [{name: cpu}]}], classes: [{name: web, arrivals: {a: 1}, demands: {a: {cpu: 5e-324}}}]}`)
	for _, sentSeconds := range []float64{1e-300, 10, 10} {
		level := &sluicev1.DoorLevel{InFlight: 1, JobSeconds: 10, Completions: 1000, Sent: 1000, SentSeconds: sentSeconds, SentSquareSeconds: 0.2}
		if err := b.ReportDoor(b.now, &sluicev1.ReportDoorRequest{Door: "d", Origin: "a", Window: 20, Arrivals: weights{"web": 1000}, Sites: []*sluicev1.DoorSite{
			{Name: "a", Work: []*sluicev1.DoorWork{{Class: "web", Levels: []*sluicev1.DoorLevel{level}}}},
		}}); err != nil {
			t.Fatal(err)
		}
		b.round()
		if err := extremes.CheckFigures(b.Status(b.now)); err != nil {
			t.Error(err)
		}
	}
	if len(b.warned(warnModelCorrected)) != 1 {
		t.Errorf("the warnings are %v", b.Status(b.now).GetWarnings())
	}
}

func TestLearningKeepsADeclaredFigureWithinAModelsLimits(t *testing.T) {
	b := newBench(t, `{sites: [{name: a, resources: [{name: cpu}]}, {name: b, resources: [{name: cpu}]}], routes: [{from: "*", to: "*", latency: 1e12}]}`)
	for range 10 {
		for origin, seconds := range map[string]float64{"near": 0.02, "far": 0.2} {
			level := &sluicev1.DoorLevel{InFlight: 1, JobSeconds: 100 * seconds, Completions: 100, Sent: 100, SentSeconds: 100 * seconds, SentSquareSeconds: 100 * seconds * seconds}
			work := []*sluicev1.DoorWork{{Class: "web", LeastLatency: seconds, Levels: []*sluicev1.DoorLevel{level}}}
			report := &sluicev1.ReportDoorRequest{Door: "d", Origin: origin, Window: 20, Arrivals: weights{"web": 200}, Sites: []*sluicev1.DoorSite{{Name: "a", Work: work}, {Name: "b", Work: work}}}
			if err := b.ReportDoor(b.now, report); err != nil {
				t.Fatal(err)
			}
		}
		b.round()
		if err := model.Validate(b.Model()); err != nil || b.table == nil {
			t.Fatalf("%v, with the table %v", err, b.table)
		}
	}
}
