package agent

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const twoCores = `site {name: "fra" resources {name: "cpu" servers: 2 speed: 2} resources {name: "disk"}}`

var search = Work{Class: "search"}

func parse[M proto.Message](tb testing.TB, text string, into M) M {
	tb.Helper()
	if err := prototext.Unmarshal([]byte(text), into); err != nil {
		tb.Fatal(err)
	}
	return into
}

// rig is an agent on a clock that moves by hand.
type rig struct {
	*Agent
	now time.Time
}

func newRig(tb testing.TB, site string, options Options) *rig {
	tb.Helper()
	r := &rig{now: time.Unix(1e9, 0)}
	options.Now = func() time.Time { return r.now }
	var err error
	if r.Agent, err = New(parse(tb, site, &sluicev1.SiteFile{}), options); err != nil {
		tb.Fatal(err)
	}
	return r
}

func (r *rig) pass(seconds float64) { r.now = r.now.Add(time.Duration(seconds * float64(time.Second))) }

func (r *rig) next() *sluicev1.ReportRequest {
	report, _ := r.report()
	return report
}

// wantClasses ends the window and compares its classes.
func (r *rig) wantClasses(t *testing.T, text string) {
	t.Helper()
	got := &sluicev1.ReportRequest{Classes: r.next().GetClasses()}
	if want := parse(t, text, &sluicev1.ReportRequest{}); !proto.Equal(got, want) {
		t.Errorf("got  %v\nwant %v", got, want)
	}
}

func near(t *testing.T, what string, got, want float64) {
	t.Helper()
	if !(math.Abs(got-want) <= 1e-6*max(1, want)) {
		t.Errorf("%s = %v, want %v", what, got, want)
	}
}

func TestServiceExcludesWaitingAndFailures(t *testing.T) {
	r := newRig(t, twoCores, Options{})
	ctx, job := r.Start(t.Context(), search)
	r.pass(5)
	done := Use(ctx, "cpu")
	r.pass(1)
	done()
	Charge(ctx, "cpu", time.Second)
	Charge(ctx, "disk", time.Second/2)
	job.Finish(nil)
	job.Finish(errFailed)

	ctx, job = r.Start(t.Context(), search)
	Charge(ctx, "cpu", time.Second)
	r.pass(4)
	job.Finish(errFailed)

	near(t, "cpu busy", r.resources["cpu"].busy, 3)
	r.wantClasses(t, `classes {class: "search" serves: true completions: 2 errors: 1 response_seconds: 10
		service_seconds {key: "cpu" value: 2} service_seconds {key: "disk" value: 0.5}}`)
	r.wantClasses(t, `classes {class: "search" serves: true}`)
}

func TestUtilizationOnlyWhereAllLoadIsSeen(t *testing.T) {
	for background, want := range map[string]int{"": 1, `background {name: "cron" rate: 1 demands {key: "cpu" value: 1}}`: 0} {
		r := newRig(t, `site {name: "fra" resources {name: "cpu" servers: 2} resources {name: "disk"} `+background+`}`, Options{})
		ctx, job := r.Start(t.Context(), search)
		Charge(ctx, "cpu", time.Second)
		Charge(ctx, "disk", time.Second)
		r.pass(2)
		job.Finish(nil)
		if got := r.next().GetUtilization(); len(got) != want || got["cpu"] != 0.25*float64(want) {
			t.Errorf("with %q utilization is %v", background, got)
		}
	}
}

func TestArrivalsAreNotTheLoadAfterRouting(t *testing.T) {
	r := newRig(t, twoCores+`classes {name: "search" arrivals: 5} classes {name: "report" task: "fetch"}
		classes {name: "report" task: "render" serves: false}`, Options{})
	_, job := r.Start(t.Context(), search)
	Charge(context.Background(), "cpu", time.Hour)
	job.Finish(errFailed)
	r.pass(2)
	const tasks = `classes {class: "report" task: "fetch" serves: true %s} classes {class: "report" task: "render" serves: false}`
	r.wantClasses(t, `classes {class: "search" serves: true arrivals: 10 completions: 1 errors: 1}`+fmt.Sprintf(tasks, ""))

	r.Arrived("search")
	r.Arrived("report")
	r.Arrived("elsewhere")
	r.pass(2)
	r.wantClasses(t, `classes {class: "search" serves: true arrivals: 1}`+fmt.Sprintf(tasks, "arrivals: 1")+`classes {class: "elsewhere" arrivals: 1}`)
	r.pass(2)
	r.wantClasses(t, `classes {class: "search" serves: true arrivals: 0}`+fmt.Sprintf(tasks, "arrivals: 0")+`classes {class: "elsewhere" arrivals: 0}`)
}

// Jobs that charge nothing queue for a real first-come-first-served pool. The agent sees only
// their starts and ends, and must recover their total service.
func TestDefaultChargeRecoversServiceBehindAQueue(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		servers := rapid.IntRange(1, 4).Draw(rt, "servers")
		r := newRig(t, fmt.Sprintf(`site {name: "fra" resources {name: "pool" servers: %d}}`, servers), Options{})
		freeAt, ends, want := make([]int, servers), map[int][]*Job{}, 0
		for second := 0; second < 20 || len(ends) > 0; second++ {
			for _, job := range ends[second] {
				job.Finish(nil)
			}
			delete(ends, second)
			if second < 20 {
				service, first := rapid.IntRange(1, 9).Draw(rt, "service"), 0
				for i := range freeAt {
					if freeAt[i] < freeAt[first] {
						first = i
					}
				}
				freeAt[first] = max(freeAt[first], second) + service
				_, job := r.Start(t.Context(), search)
				ends[freeAt[first]] = append(ends[freeAt[first]], job)
				want += service
			}
			r.pass(1)
		}
		if got := r.next().GetClasses()[0].GetServiceSeconds()["pool"]; math.Abs(got-float64(want)) > 1e-9 {
			rt.Fatalf("service %v, want %v", got, want)
		}
	})
}

func (r *rig) runBackground(name string, wait, service float64) {
	ctx, job := r.StartBackground(context.Background(), name)
	r.pass(wait + service)
	Charge(ctx, "cpu", time.Duration(service*float64(time.Second)))
	job.Finish(nil)
}

func TestClosedChain(t *testing.T) {
	r := newRig(t, `site {name: "fra" resources {name: "cpu" speed: 2}
		background {name: "batch" population: 1 think_time: 9 demands {key: "cpu" value: 9}}}`, Options{})
	near(t, "declared think time", r.next().GetSite().GetBackground()[0].GetThinkTime(), 9)
	for range 3 {
		r.pass(4)
		r.runBackground("batch", 2, 0.5)
		chain := r.next().GetSite().GetBackground()[0]
		near(t, "think time", chain.GetThinkTime(), 4)
		near(t, "demand at speed 1", chain.GetDemands()["cpu"], 1)
	}

	// Two jobs that take turns each think for as long as before.
	r.SetPopulation("batch", 2)
	for range 4 {
		r.pass(1)
		r.runBackground("batch", 1.5, 0.5)
	}
	chain := r.next().GetSite().GetBackground()[0]
	near(t, "think time", chain.GetThinkTime(), 4)
	near(t, "population", float64(chain.GetPopulation()), 2)

	r.SetPopulation("batch", 0)
	r.pass(1e6)
	chain = r.next().GetSite().GetBackground()[0]
	if chain.Population == nil || chain.GetPopulation() != 0 || chain.Rate != nil {
		t.Errorf("an emptied chain is %v", chain)
	}
	near(t, "demand of a quiet chain", chain.GetDemands()["cpu"], 1)
}

func TestOpenStreamFollowsItsRate(t *testing.T) {
	r := newRig(t, twoCores, Options{})
	for _, rate := range []int{4, 1} {
		var stream *sluicev1.Background
		for range 200 {
			for range rate {
				r.pass(1/float64(rate) - 0.125)
				r.runBackground("cron", 0, 0.125)
			}
			stream = r.next().GetSite().GetBackground()[0]
		}
		near(t, "rate", stream.GetRate(), float64(rate))
		near(t, "demand", stream.GetDemands()["cpu"], 0.25)
	}
}

func TestNamesAreBoundedAndTheirLoadIsKept(t *testing.T) {
	r := newRig(t, twoCores+`classes {name: "search"}`, Options{MaxClasses: 2})
	for _, class := range []string{"\xff", "*", strings.Repeat("x", 1000), "a", "b", "c", "d", "search", ""} {
		ctx, job := r.Start(t.Context(), Work{Class: class, Arrival: true})
		Charge(ctx, "cpu", time.Second)
		Charge(ctx, "gpu", time.Second)
		job.Finish(nil)
	}
	r.pass(1)
	report, lost := r.report()
	if _, err := proto.Marshal(report); err != nil {
		t.Fatal(err)
	}
	if len(report.GetClasses()) != 3 || report.GetClasses()[0].GetCompletions() != 1 || lost != (dropped{"d", "gpu"}) {
		t.Errorf("classes %v, dropped %v", report.GetClasses(), lost)
	}
	near(t, "rate of the rest", report.GetSite().GetBackground()[0].GetRate(), 5)
}

func TestDeclareListsEveryMistakeAndKeepsTheSite(t *testing.T) {
	r := newRig(t, twoCores, Options{})
	err := r.Declare(parse(t, `site {replicas: 0 resources {name: "cpu" servers: 0 speed: nan} resources {name: "cpu"}
		background {name: "both" rate: 1 population: 1}}
		classes {name: "a" arrivals: -1 demands {key: "gpu" value: 1}} classes {name: "a" arrivals: 1}`, &sluicev1.SiteFile{}))
	if _, ok := errors.AsType[*Mistake](err); !ok {
		t.Fatalf("got %v", err)
	}
	for _, want := range []string{
		"a site needs a name", "replicas must", "servers must", "speed must", `resource "cpu" is listed twice`,
		"either a population or a rate", "-1 must be", `unknown resource "gpu"`, `class "a" is listed twice`, "arrivals twice",
	} {
		if !strings.Contains(err.Error(), want) {
			t.Errorf("no %q in\n%v", want, err)
		}
	}
	if got := r.next().GetSite().GetName(); got != "fra" {
		t.Errorf("site is %q", got)
	}
	if _, err := New(nil, Options{}); err == nil {
		t.Error("no site was accepted")
	}
}

func TestDeclareDropsWhatTheSiteNoLongerHas(t *testing.T) {
	r := newRig(t, `site {name: "fra" resources {name: "cpu"} background {name: "cron" rate: 1}}`, Options{})
	r.next()
	ctx, job := r.Start(t.Context(), search)
	Charge(ctx, "cpu", time.Second)
	job.Finish(nil)
	if err := r.Declare(parse(t, `site {name: "fra"}`, &sluicev1.SiteFile{})); err != nil {
		t.Fatal(err)
	}
	if got := r.next(); len(got.GetSite().GetBackground())+len(got.GetClasses()[0].GetServiceSeconds()) > 0 {
		t.Errorf("got %v", got)
	}
}

func BenchmarkJob(b *testing.B) {
	a, err := New(parse(b, twoCores, &sluicev1.SiteFile{}), Options{})
	if err != nil {
		b.Fatal(err)
	}
	b.ReportAllocs()
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			ctx, job := a.Start(context.Background(), search)
			Charge(ctx, "cpu", time.Millisecond)
			job.Finish(nil)
		}
	})
}

func TestANameThatTheOptimizerRefusesNeverReachesAReport(t *testing.T) {
	for _, name := range []string{" ", "\t\n", "\u00a0", "*", "\xff", strings.Repeat("n", 257)} {
		r := newRig(t, twoCores, Options{})
		for _, work := range []Work{{Class: name, Arrival: true}, {Class: "search", Task: name}} {
			_, job := r.Start(t.Context(), work)
			r.pass(1)
			job.Finish(nil)
		}
		r.runBackground(name, 0, 1)
		r.SetPopulation(name, 3)
		if err := r.Record(&sluicev1.Measurement{Classes: []*sluicev1.ClassMeasurement{{Name: name, Completions: 1}}}); err == nil {
			t.Errorf("a measurement of class %q was taken", name)
		}
		if err := r.Declare(&sluicev1.SiteFile{Site: &sluicev1.Site{Name: "fra", Zone: name}}); err == nil {
			t.Errorf("zone %q was taken", name)
		}
		report := r.next()
		if background := report.GetSite().GetBackground(); len(report.GetClasses()) > 0 || len(background) != 1 || background[0].GetName() != "(other)" {
			t.Errorf("with the name %q the report is %v", name, report)
		}
	}
}
