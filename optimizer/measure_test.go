package optimizer_test

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/optimizer"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestLatencyCorrectsAWrongModel(t *testing.T) {
	p := noisyPlant(t, 1200, 1)
	p.restart(`classes: [{name: web, demands: {"*": {cpu: 1ms}}}]`, optimizer.Options{})
	for _, s := range p.sites {
		s.alter = func(report *sluicev1.ReportRequest) { report.Classes[0].ServiceSeconds = nil }
	}
	p.sites["b"].demand = 0.0018
	p.run(12)
	p.wantBetween("b", 0.33, 0.34)
	p.run(20)
	best := p.bestShare("b")
	p.wantNoChange(p.run(100, func() { p.wantBetween("b", best-0.03, best+0.03) }))
	p.wantWarnings("model_corrected b")
	if a, b := p.siteStatus("a"), p.siteStatus("b"); a.ModelError == nil || math.Abs(a.GetModelError()) > 0.1 || b.GetModelError() < 0.8 || math.Abs(b.GetCorrection()-1.8) > 0.1 {
		t.Errorf("the sites are\n%v\n%v", a, b)
	}

	p.sites["b"].demand = 0.001
	p.run(40)
	p.wantBetween("b", 0.33, 0.34)
	p.wantWarnings()
}

func TestEstimatesRankBetweenMeasuredAndDeclared(t *testing.T) {
	const measured, estimated, declared, borrowed = "MEASURED", "ESTIMATED", "DECLARED", "BORROWED"
	r := newRig(t, "")
	class := func(jobs uint64, standardError float64, separable bool, declared map[string]float64) *sluicev1.ClassReport {
		c := arriving(1, ran(jobs, 0.01))
		c.EstimatedDemands = map[string]*sluicev1.DemandEstimate{"cpu": {Seconds: 0.02, StandardError: standardError, Separable: separable}}
		c.DeclaredDemands = declared
		return c
	}
	cpu := map[string]float64{"cpu": 0.03}
	r.rounds(1, site("a", class(50, 0.001, true, cpu)), site("b", class(0, 0.001, true, cpu)), site("c", class(0, 0.001, false, cpu)),
		site("d", class(0, 0.05, true, cpu)), site("e", class(0, 0.001, false, nil)))
	for i, want := range []struct {
		source string
		cpu    float64
	}{{measured, 0.01}, {estimated, 0.02}, {declared, 0.03}, {declared, 0.03}, {borrowed, 0.015}} {
		got := r.status().GetSites()[i].GetWork()[0]
		if !strings.HasSuffix(got.GetSource().String(), want.source) || math.Abs(got.GetDemands()["cpu"]-want.cpu) > 1e-12 ||
			(got.GetStandardErrors()["cpu"] == 0.001) != (want.source == estimated) {
			t.Errorf("site %d: got %v, want %v", i, got, want)
		}
	}
}

func TestAgentSaysWhereAClassCannotRun(t *testing.T) {
	r := newRig(t, twins)
	r.rounds(1, site("b", &sluicev1.ClassReport{Class: "web"}))
	r.wantShare("web", "b", 0.5)
	r.rounds(1, site("b", &sluicev1.ClassReport{Class: "web", Serves: new(false)}))
	r.wantShare("web", "b", 0)
}

func TestRoundTripsBecomeRoutes(t *testing.T) {
	r := newRig(t, `
sites: [{name: a, zone: eu}, {name: b, zone: eu}, {name: c, zone: us}, {name: d, zone: us}, {name: e}]
routes: [{from: a, to: d, latency: 1s, cost: 3}, {from: us, to: e, latency: 2s}]`)
	from := func(name string, trips map[string]float64) *sluicev1.ReportRequest {
		report := site(name, arriving(10, ran(50, 0.01)))
		report.RoundTrips = trips
		return report
	}
	r.rounds(1, from("a", map[string]float64{"b": 0.002, "c": 0.08, "d": 0.09, "gone": 5}), from("b", map[string]float64{"c": 7}),
		from("c", nil), from("d", nil), from("e", nil))
	live := r.controller.Model()
	for pair, want := range map[string][2]float64{
		"ab": {0.002}, "ba": {0.002}, "ac": {0.09}, "db": {0.09}, "ad": {0.09, 3}, "ce": {2}, "cd": {0}, "ae": {0.09},
	} {
		route := fleet.NewRoutes(live.GetRoutes()).Between(live.GetSites()[pair[0]-'a'], live.GetSites()[pair[1]-'a'])
		if got := [2]float64{route.GetLatency(), route.GetCost()}; got != want {
			t.Errorf("%s: latency and cost are %v, want %v", pair, got, want)
		}
	}
	if trips := r.status().GetRoundTrips(); len(trips) != 3 {
		t.Errorf("status lists %v", trips)
	}
}

func TestArrivalsAreSummedOverReporters(t *testing.T) {
	r := newRig(t, "")
	rounds := func(n int, counts map[string]float64) {
		for range n {
			for reporter, jobs := range counts {
				report := &sluicev1.ReportArrivalsRequest{Reporter: reporter, Origin: "a", Window: 2, Arrivals: map[string]float64{"web": 2 * jobs}}
				if err := r.controller.ReportArrivals(r.now, report); err != nil {
					t.Fatal(err)
				}
			}
			r.rounds(1, site("b", ran(50, 0.01)))
		}
	}
	wantRate := func(want float64) {
		t.Helper()
		if got := r.status().GetClasses()[0].GetRate(); got != want {
			t.Fatalf("the rate is %v, want %v", got, want)
		}
	}
	rounds(3, map[string]float64{"x": 30, "y": 10})
	wantRate(40)
	r.wantWarnings()
	r.rounds(1, site("a", arriving(7, ran(50, 0.01))))
	wantRate(40)
	rounds(20, map[string]float64{"x": 30})
	wantRate(30)
	r.wantWarnings("site_silent a")
	rounds(10, nil)
	wantRate(7)

	r = newRig(t, "")
	rounds(1, map[string]float64{"x": 30})
	rounds(400, nil)
	wantRate(30)
	for _, bad := range []*sluicev1.ReportArrivalsRequest{
		{Origin: "a", Window: 1}, {Reporter: "x", Window: 1}, {Reporter: "x", Origin: "a"},
		{Reporter: "x", Origin: "a", Window: 1, Arrivals: map[string]float64{"web": math.NaN()}},
	} {
		if r.controller.ReportArrivals(r.now, bad) == nil {
			t.Errorf("%v was accepted", bad)
		}
	}
}

func TestOneLiarCannotCaptureTheFleet(t *testing.T) {
	type report = sluicev1.ReportRequest
	for name, lie := range map[string]func(*report){
		"servers":  func(r *report) { r.Site.Resources[0].Servers = new(uint32(1e6)) },
		"replicas": func(r *report) { r.Site.Replicas = new(uint32(1e6)) },
		"no queue": func(r *report) { r.Site.Resources[0].Kind = sluicev1.ResourceKind_RESOURCE_KIND_DELAY },
		"demands":  func(r *report) { r.Classes[0].ServiceSeconds["cpu"] /= 1e6 },
		"arrivals": func(r *report) { r.Classes[0].Arrivals = new(1e10) },
		"clock":    func(r *report) { r.Window, r.Classes[0].Arrivals = 1e-6, new(100.0) },
	} {
		t.Run(name, func(t *testing.T) {
			p := newPlant(t, 1500, "", optimizer.Options{})
			p.run(20)
			p.sites["c"].alter = lie
			p.run(60, func() {
				p.wantBetween("c", 0, 0.34)
				p.wantBetween("a", 0.3, 0.5)
				if len(p.table.GetShed()) > 0 {
					t.Fatalf("the table sheds %v", p.table.GetShed())
				}
			})
			if got := fmt.Sprint(p.status().GetWarnings()); !strings.Contains(got, "_implausible") {
				t.Errorf("the warnings are %s", got)
			}
		})
	}
}

func TestModelVouchesForALargeSite(t *testing.T) {
	p := newPlant(t, 1500, `
sites: [{name: c, resources: [{name: cpu, servers: 1000}]}]
classes: [{name: web, demands: {"*": {cpu: 1ms}}}]`, optimizer.Options{})
	p.run(2)
	p.wantBetween("c", 0.9, 1)
}

func TestClassNamesCannotPileUp(t *testing.T) {
	r, refused := newRig(t, twins), 0
	for round := range 10 {
		flood := site("b")
		for i := range 1000 {
			flood.Classes = append(flood.Classes, &sluicev1.ClassReport{Class: fmt.Sprint(round, "-", i), Arrivals: new(1.0)})
		}
		if r.controller.Report(r.now, flood) != nil {
			refused++
		}
	}
	r.rounds(1)
	r.wantShare("web", "b", 0.5)
	if classes := len(r.status().GetClasses()); refused != 8 || classes != 2001 {
		t.Errorf("%d reports were refused, and there are %d classes", refused, classes)
	}
}

func TestSiteThatCannotBeSolvedIsLeftOut(t *testing.T) {
	r := newRig(t, `
method: mva
sites:
  - {name: a, resources: [{name: cpu}]}
  - {name: b, resources: [{name: cpu}], background: [{name: x, population: 9000, demands: {cpu: 1}}, {name: y, population: 9000, demands: {cpu: 2}}]}
classes: [{name: web, arrivals: {a: 10}, demands: {"*": {cpu: 10ms}}}]`)
	r.rounds(1)
	r.wantShare("web", "a", 1)
	r.wantWarnings("solve_failed b")
}

func TestMeasuredVariabilityEntersTheModel(t *testing.T) {
	for measured, want := range map[float64]float64{4: 4, 0.1: 0.1, 1.3: 1} {
		r, report := newRig(t, twins), site("a")
		report.Site.Resources[0].Kind, report.ServiceScv = sluicev1.ResourceKind_RESOURCE_KIND_FCFS, map[string]float64{"cpu": measured}
		r.rounds(1, report)
		if got := fleet.SCV(r.controller.Model().GetSites()[0].GetResources()[0]); got != want {
			t.Errorf("measured %v: the model has %v, want %v", measured, got, want)
		}
	}
}
