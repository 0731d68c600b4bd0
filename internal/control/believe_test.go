package control_test

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/control"
	"github.com/sluice-lb/sluice/model"
	"github.com/sluice-lb/sluice/model/whatif"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/tools/tune/twin"
)

// learnt runs a case through the proxy, and returns the optimizer's last word on it.
func learnt(t *testing.T, c twin.Case, yaml string) (status *sluicev1.GetStatusResponse, live *sluicev1.Model) {
	t.Helper()
	options := twin.Options{Seed: 1, Watch: func(at float64, now time.Time, core *control.Core) {
		if at <= c.Seconds && at > c.Seconds-1 {
			status, live = core.Status(now), core.Model()
		}
	}}
	if yaml != "" {
		var err error
		if options.Declared, err = model.Read("fleet.yaml", []byte(yaml)); err != nil {
			t.Fatal(err)
		}
	}
	twin.Run(c, twin.Proxy, options)
	if err := model.Validate(live); err != nil {
		t.Fatal(err)
	}
	return status, live
}

func named[T interface{ GetName() string }](items []T, name string) T {
	return items[slices.IndexFunc(items, func(item T) bool { return item.GetName() == name })]
}

func warned(status *sluicev1.GetStatusResponse, code string) (sites []string) {
	for _, w := range status.GetWarnings() {
		if w.GetCode() == code {
			sites = append(sites, w.GetSite())
		}
	}
	return sites
}

func TestTheLiveModelHasTheFleetsCapacity(t *testing.T) {
	c := pools(1, true)
	status, live := learnt(t, c, "")
	if len(status.GetWarnings()) > 0 {
		t.Errorf("warnings: %v", status.GetWarnings())
	}
	// Ten workers' worth serve 110 × 30 ms and 21 × 200 ms, so the fleet is full at 4/3 of the load.
	for _, class := range live.GetClasses() {
		class.Arrivals["eu"] = 2 * c.Origins["eu"].Rates[class.GetName()]
	}
	plan, err := model.Solve(t.Context(), live, model.Options{})
	if err != nil || math.Abs(2*plan.GetMaxLoadFactor()/(4.0/3)-1) > 0.05 {
		t.Errorf("it is full at %.3f times the load (%v)\n%v", 2*plan.GetMaxLoadFactor(), err, live)
	}
}

func TestAConcurrencyNeverReachedIsALowerBound(t *testing.T) {
	c := pools(1, false)
	for i := range c.Sites {
		c.Sites[i].Servers = 500
	}
	status, live := learnt(t, c, "")
	for _, site := range status.GetLearnt().GetSites() {
		if size := site.GetConcurrency(); !size.GetAtLeast() || size.GetJobs() > 500 {
			t.Errorf("%s: %v", site.GetName(), size)
		}
	}
	answer, err := whatif.Compare(t.Context(), whatif.Fleet{Model: live}, &sluicev1.Scenario{}, whatif.Options{})
	if err != nil || !slices.Equal(answer.GetBaseline().GetAtLeast(), []string{"a", "b", "c"}) ||
		!slices.ContainsFunc(answer.GetWarnings(), func(w *sluicev1.Warning) bool { return strings.Contains(w.GetMessage(), "at least") }) {
		t.Errorf("the answer rests on %q, with warnings %v (%v)", answer.GetBaseline().GetAtLeast(), answer.GetWarnings(), err)
	}
}

func TestADescriptionStandsOnlyWhileItIsRight(t *testing.T) {
	// a is described rightly, b with twice its workers, and c by a processor that its jobs hardly use.
	status, live := learnt(t, pools(1, true), `
sites:
  - {name: eu, resources: [{name: none}]}
  - {name: a, resources: [{name: threads, servers: 2}]}
  - {name: b, resources: [{name: threads, servers: 8, unit_cost: 3}]}
  - {name: c, resources: [{name: cpu, servers: 16}]}
classes:
  - {name: quick, arrivals: {eu: 1}, demands: {a: {threads: 30ms}, b: {threads: 30ms}, c: {cpu: 1ms}}}
  - {name: slow, arrivals: {eu: 1}, demands: {a: {threads: 200ms}, b: {threads: 200ms}, c: {cpu: 1ms}}}`)
	if got := warned(status, "model_corrected"); !slices.Equal(got, []string{"b", "c"}) {
		t.Errorf("corrected: %q", got)
	}
	resource := func(site, name string) *sluicev1.Resource {
		return named(named(live.GetSites(), site).GetResources(), name)
	}
	if b := resource("b", "threads"); b.GetServers() != 4 || b.GetUnitCost() != 3 {
		t.Errorf("b has %v", b)
	}
	if workers, cpu := resource("c", "workers"), resource("c", "cpu"); workers.GetServers() != 8 || cpu.GetServers() != 16 {
		t.Errorf("c has %v and %v", workers, cpu)
	}
	slow := named(live.GetClasses(), "slow")
	if a, c := slow.GetDemands()["a"].GetSeconds(), slow.GetDemands()["c"].GetSeconds(); a["threads"] != 0.2 || c["cpu"] != 0.001 || math.Abs(c["workers"]-0.399) > 0.02 {
		t.Errorf("a slow job takes %v at a, and %v at c", a, c)
	}
	if rate := slow.GetArrivals()["eu"]; math.Abs(rate-21) > 4 {
		t.Errorf("%.1f slow jobs a second", rate)
	}
}

// account is a second in which a door kept so many jobs in flight at a site, each for so long.
func account(site string, inFlight uint32, latency float64) *sluicev1.DoorSite {
	jobs := float64(inFlight)
	ended := uint64(jobs / latency)
	return &sluicev1.DoorSite{Name: site, SquareJobSeconds: jobs * jobs, Work: []*sluicev1.DoorWork{{
		Class: "slow", LeastLatency: latency,
		Levels: []*sluicev1.DoorLevel{{InFlight: inFlight, JobSeconds: jobs, Completions: ended, Sent: ended, SentSeconds: jobs, SentSquareSeconds: jobs * latency}},
	}}}
}

func TestOneDoorThatLiesCannotCaptureTheFleet(t *testing.T) {
	failing := account("b", 1, 0.2)
	failing.Work[0].Errors = 5000
	lies := map[string]*sluicev1.ReportDoorRequest{
		"a site is huge and quick":      {Origin: "eu", Sites: []*sluicev1.DoorSite{account("a", 1000, 0.001)}},
		"a site is huge":                {Origin: "eu", Sites: []*sluicev1.DoorSite{account("a", 300, 0.2)}},
		"the others are slow":           {Origin: "eu", Sites: []*sluicev1.DoorSite{account("b", 3, 3), account("c", 3, 3)}},
		"the others are hung":           {Origin: "eu", Sites: []*sluicev1.DoorSite{account("b", 500, 1e6), account("c", 500, 1e6)}},
		"a site fails":                  {Origin: "eu", Sites: []*sluicev1.DoorSite{failing}},
		"there is another site":         {Origin: "eu", Sites: []*sluicev1.DoorSite{account("mine", 1000, 0.001)}},
		"there is a flood":              {Origin: "eu", Arrivals: map[string]float64{"slow": 1e6}},
		"from another origin":           {Origin: "us", Sites: []*sluicev1.DoorSite{account("a", 1000, 0.001)}},
		"another origin has a new site": {Origin: "us", Arrivals: map[string]float64{"slow": 5}, Sites: []*sluicev1.DoorSite{account("mine", 1000, 0.001)}},
	}
	c := pools(3, false)
	c.Warmup, c.Seconds = 20, 40
	honest := twin.Run(c, twin.Proxy, twin.Options{Seed: 1})
	for name, lie := range lies {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			lie.Door, lie.Window = "liar", 1
			got := twin.Run(c, twin.Proxy, twin.Options{Seed: 1, Watch: func(at float64, now time.Time, core *control.Core) {
				if at < 0 {
					return
				}
				if err := core.ReportDoor(now, lie); err != nil {
					t.Fatal(err)
				}
			}})
			if got.Mean > 1.15*honest.Mean {
				t.Errorf("the mean went from %.3f s to %.3f s, and the jobs by site from %v to %v", honest.Mean, got.Mean, honest.Served, got.Served)
			}
		})
	}
}

func TestOperatorsHearOfAFailingSiteAndCanForgetIt(t *testing.T) {
	core, now := control.New(nil, control.Options{}), time.Unix(1e9, 0)
	second := func(sites ...*sluicev1.DoorSite) {
		t.Helper()
		now = now.Add(time.Second)
		if err := core.ReportDoor(now, &sluicev1.ReportDoorRequest{Door: "one", Origin: "eu", Window: 1, Arrivals: map[string]float64{"slow": 20}, Sites: sites}); err != nil {
			t.Fatal(err)
		}
		if table, _ := core.Step(t.Context(), now, nil); table != nil {
			core.Published(table)
		}
	}
	for range 5 {
		second(account("a", 1, 0.1), account("b", 1, 0.1))
	}
	if cost := named(core.Model().GetSites(), "a").GetResources()[0].GetUnitCost(); cost != 1 {
		t.Errorf("a worker costs %v, so there is nothing to size", cost)
	}
	second(account("a", 1, 0.1), &sluicev1.DoorSite{Name: "b", Work: []*sluicev1.DoorWork{{Class: "slow", Errors: 3}}})
	if got := warned(core.Status(now), "site_failing"); !slices.Equal(got, []string{"b"}) {
		t.Errorf("failing: %q", got)
	}
	if core.Forget(now, "b") == nil {
		t.Error("a site that the door lists was forgotten")
	}
	second(account("a", 1, 0.1))
	if err := core.Forget(now, "b"); err != nil {
		t.Fatal(err)
	}
	if second(account("a", 1, 0.1)); len(core.Learnt().GetSites()) != 1 {
		t.Errorf("it still has %v", core.Learnt().GetSites())
	}
}
