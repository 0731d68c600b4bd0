package observe

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/measure/estimate"
	"github.com/sluice-lb/sluice/internal/testkit/hosttest"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// rig is a service in /shop/web, under a quota of 1.5 cores on /shop, with a clock that moves by hand.
// A small job takes 2 ms of CPU, a large one 10 ms and 5 ms of disk, and a failure 0.1 ms.
type rig struct {
	*Observer
	hosttest.Machine
	t      *testing.T
	file   *sluicev1.SiteFile
	random *rand.Rand
	log    strings.Builder
	page   atomic.Pointer[string]

	seconds int
	// Totals.
	small, large, failed   int
	web, batch, shop, disk float64
	batchCores, otherCores float64
	batchInside            bool
}

func newRig(t *testing.T, site, measure string) *rig {
	t.Helper()
	r := &rig{Machine: hosttest.New(t, hosttest.Unified), t: t, file: &sluicev1.SiteFile{}, random: rand.New(rand.NewPCG(1, 1))}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, *r.page.Load()) }))
	t.Cleanup(server.Close)
	text := fmt.Sprintf(`site {name: "fra" resources {name: "cpu" speed: 2} %s} measure {period: 2 %s counters {scrape: %q
		classes {name: "small" requests: 'n{class="small"}' errors: 'n{class="small",code="500"}' arrivals: "taken"}
		classes {name: "large" requests: 'n{class="large"}' response_seconds: "took_sum"}}}`, site, measure, server.URL)
	if err := prototext.Unmarshal([]byte(text), r.file); err != nil {
		t.Fatal(err)
	}
	r.Observer = New(Options{Host: r.Host, Logger: slog.New(slog.NewTextHandler(&r.log, nil)), Now: func() time.Time { return time.Unix(int64(1e9+r.seconds), 0) }})
	if err := r.Declare(r.file); err != nil {
		t.Fatal(err)
	}
	r.Write("sys/fs/cgroup/shop/cpu.max", "150000 100000")
	r.Write("sys/block/sda/queue/rotational", "1")
	return r
}

// work is one second of the service.
func (r *rig) work(small, large, failed int) {
	r.seconds++
	r.small, r.large, r.failed = r.small+small, r.large+large, r.failed+failed
	own := (0.002*float64(small)+0.01*float64(large)+0.0001*float64(failed))*(1+0.02*r.random.NormFloat64()) + 0.05
	r.web, r.batch, r.shop = r.web+own, r.batch+r.batchCores, r.shop+min(1.5, own+r.batchCores+r.otherCores)
	if r.batchInside {
		r.web += r.batchCores
	}
	r.disk += 5 * float64(large)
	r.SetUsage("/shop", r.shop)
	r.SetUsage("/shop/web", r.web)
	if r.batchInside {
		r.SetUsage("/shop/web/batch", r.batch)
	} else if r.batchCores > 0 {
		r.SetUsage("/shop/batch", r.batch)
	}
	if r.file.GetMeasure().GetDisks() != nil {
		r.Write("proc/diskstats", fmt.Sprintf("8 0 sda 1 0 0 0 0 0 0 0 0 %.0f %.0f\n259 0 nvme0n1 1 0 0 0 0 0 0 0 0 %d %.0[1]f\n", r.disk, 3*r.disk, 1000*r.seconds))
	}
	r.page.Store(new(fmt.Sprintf("n{class=\"small\"} %d\nn{class=\"small\",code=\"500\"} %d\nn{class=\"large\"} %d\ntook_sum %v\ntaken %d\n",
		r.small, r.failed, r.large, 0.25*float64(r.large), 7*r.seconds)))
}

func (r *rig) report() *sluicev1.ReportRequest {
	report := &sluicev1.ReportRequest{Site: proto.CloneOf(r.file.GetSite()), Window: 1}
	r.Amend(r.t.Context(), report)
	return report
}

// run varies the load for a minute, and then holds it at 0.45 cores.
func (r *rig) run() (report *sluicev1.ReportRequest) {
	for second := range 110 {
		if second < 60 {
			r.work(r.random.IntN(200), r.random.IntN(40), r.random.IntN(50))
		} else {
			r.work(100, 20, 4)
		}
		report = r.report()
	}
	return report
}

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*want) {
		t.Errorf("%s = %v, want %v", what, got, want)
	}
}

func wantDemands(t *testing.T, report *sluicev1.ReportRequest) {
	t.Helper()
	for i, want := range []float64{2 * 0.002, 2 * 0.01} { // the speed is 2
		got := report.GetClasses()[i].GetEstimatedDemands()["cpu"]
		if near(t, "demand", got.GetSeconds(), want, 0.04); !got.GetSeparable() || got.GetStandardError() <= 0 {
			t.Errorf("got %v", got)
		}
	}
}

// cores is what a chain in a report would use, beside an open load, on the rig's two servers of 0.75 cores.
func cores(work *sluicev1.Background, open float64) float64 {
	chain := estimate.Chain{Population: int(work.GetPopulation()), Servers: 2}
	return 0.75 * chain.Busy(open/0.75, work.GetThinkTime()/(work.GetDemands()["cpu"]/1.5))
}

func TestAServiceBesideABatchJob(t *testing.T) {
	for _, group := range []string{"/shop/batch", "/shop/web/batch"} {
		r := newRig(t, "", `cpu {cgroup: "/shop/web" background {name: "batch" cgroup: "`+group+`"}}`)
		r.batchCores, r.otherCores, r.batchInside = 0.3, 0.1, strings.Contains(group, "web")
		r.Write("sys/fs/cgroup"+group+"/cgroup.threads", "11\n12\n13\n14\n")
		for pid, state := range map[int]string{11: "R", 12: "R", 13: "R", 14: "S"} {
			r.SetProcess(pid, state, group, 1, 0, "")
		}
		report := r.run()
		wantDemands(t, report)
		small, large, cpu := report.GetClasses()[0], report.GetClasses()[1], report.GetSite().GetResources()[0]
		if small.GetCompletions() != 104 || small.GetErrors() != 4 || small.GetArrivals() != 7 || large.GetResponseSeconds() != 5 || large.Arrivals != nil ||
			cpu.GetServers() != 2 || cpu.GetSpeed() != 1.5 || report.GetCountsUnknown() {
			t.Errorf("got %v", report)
		}
		near(t, "utilization", report.GetUtilization()["cpu"], 0.85/1.5, 0.05)
		batch, other := report.GetSite().GetBackground()[0], report.GetSite().GetBackground()[1]
		near(t, "population", float64(batch.GetPopulation()), 3, 0)
		near(t, "the batch job's cores", cores(batch, 0.55), 0.3, 0.02)
		near(t, "other cores", other.GetRate()*other.GetDemands()["cpu"]/2, 0.15, 0.1)
	}
}

func TestADeclaredChainTakesWhatIsUnexplained(t *testing.T) {
	r := newRig(t, `background {name: "cron" rate: 1 demands {key: "cpu" value: 0.1}}
		background {name: "batch" population: 4 think_time: 100 demands {key: "cpu" value: 1}}`, `cpu {cgroup: "/shop/web"}`)
	r.otherCores = 0.5
	report := r.run()
	wantDemands(t, report)
	if all := report.GetSite().GetBackground(); len(all) != 2 || all[0].GetRate() != 1 || all[1].GetPopulation() != 4 {
		t.Fatalf("got %v", all)
	}
	near(t, "the batch job's cores", cores(report.GetSite().GetBackground()[1], 0.45), 0.5, 0.05)
}

// As an open stream it would fill the site, which would then get no work.
func TestANeighbourThatTakesAllItCanIsClosed(t *testing.T) {
	r := newRig(t, "", `cpu {cgroup: "/shop/web"}`)
	r.otherCores = 99
	report := r.run()
	wantDemands(t, report)
	if other := report.GetSite().GetBackground()[0]; other.GetPopulation() != 2 || other.Rate != nil {
		t.Errorf("got %v", other)
	}
}

func TestUnreadableIsUnknown(t *testing.T) {
	r := newRig(t, "", `cpu {cgroup: "/shop/web"}`)
	r.run()
	r.work(100, 20, 0)
	r.page.Store(new("n{ nonsense"))
	if err := os.Remove(filepath.Join(r.Root, "sys/fs/cgroup/shop/web/cpu.stat")); err != nil {
		t.Fatal(err)
	}
	report := r.report()
	if !report.GetCountsUnknown() || report.Utilization != nil || report.GetClasses()[0].Arrivals != nil ||
		report.GetSite().GetResources()[0].GetServers() != 2 || len(report.GetSite().GetBackground()) != 1 {
		t.Errorf("got %v", report)
	}

	// The service restarts twice, and all its totals with it.
	for range 2 {
		r.small, r.large, r.failed, r.web = 0, 0, 0, 0
		r.work(100, 20, 0)
		if report := r.report(); !report.GetCountsUnknown() || report.Utilization != nil {
			t.Errorf("after a restart: %v", report)
		}
		wantDemands(t, r.run())
	}
	if got := strings.Count(r.log.String(), `msg="not measured" what=counters`); got != 1 {
		t.Errorf("logged\n%s", &r.log)
	}
}

func TestOnlyASpinningDiskFills(t *testing.T) {
	r := newRig(t, `resources {name: "disk"} resources {name: "flash"} `, `disks {device: "sda"} disks {resource: "flash" device: "nvme0n1"}`)
	report := r.run()
	near(t, "the disk's utilization", report.GetUtilization()["disk"], 0.1, 1e-6)
	if _, reported := report.GetUtilization()["flash"]; reported || report.GetSite().GetResources()[2].GetKind() != sluicev1.ResourceKind_RESOURCE_KIND_DELAY {
		t.Errorf("a device that is always busy is reported as %v", report)
	}
	for _, resource := range []string{"disk", "flash"} {
		near(t, resource, report.GetClasses()[1].GetEstimatedDemands()[resource].GetSeconds(), 0.005, 0.01)
	}

	r.file.Site.Resources[2].Servers = new(uint32(4))
	near(t, "the utilization of four channels", r.run().GetUtilization()["flash"], 0.025, 1e-6)
}

func TestEditsThatLeaveTheSourcesKeepWhatWasLearned(t *testing.T) {
	r := newRig(t, "", `cpu {cgroup: "/shop/web"}`)
	r.run()
	r.file.Measure.Peers = map[string]string{"iad": "127.0.0.1:1"}
	if err := r.Declare(r.file); err != nil {
		t.Fatal(err)
	}
	r.work(1, 1, 0)
	wantDemands(t, r.report())
}

func TestHealthAndRoundTrips(t *testing.T) {
	var status atomic.Int64
	status.Store(http.StatusOK)
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(int(status.Load())) }))
	defer service.Close()
	closed, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	_ = closed.Close()
	o, address := New(Options{Logger: slog.New(slog.DiscardHandler)}), service.Listener.Addr().String()
	file := &sluicev1.SiteFile{Measure: &sluicev1.Measure{
		Health: service.URL, Peers: map[string]string{"fra": address, "iad": address, "gone": closed.Addr().String()},
	}}
	if err := o.Declare(file); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { o.Run(ctx, 5*time.Millisecond) })
	defer running.Wait()
	defer cancel()
	await := func(done func(*sluicev1.ReportRequest) bool) {
		t.Helper()
		for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
			report := &sluicev1.ReportRequest{Site: &sluicev1.Site{Name: "fra"}}
			if o.Amend(ctx, report); done(report) {
				return
			} else if time.Now().After(deadline) {
				t.Fatalf("got %v", report)
			}
		}
	}
	await(func(r *sluicev1.ReportRequest) bool {
		return r.GetHealth().GetUp() && len(r.GetRoundTrips()) == 1 && r.GetRoundTrips()["iad"] > 0
	})
	status.Store(http.StatusServiceUnavailable)
	await(func(r *sluicev1.ReportRequest) bool { return strings.Contains(r.GetHealth().GetReason(), "503") })
	file.Measure.Health = address
	if err := o.Declare(file); err != nil {
		t.Fatal(err)
	}
	await(func(r *sluicev1.ReportRequest) bool { return r.GetHealth().GetUp() })
}
