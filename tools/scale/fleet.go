//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/sluice-lb/sluice/agent"
	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
	"github.com/sluice-lb/sluice/routing"
	"github.com/sluice-lb/sluice/tools/harness"
)

const (
	zones = 10
	// Sites have 4, 8 or 12 cores, and the arrivals would keep this many busy at each.
	meanBusyCores = 8 * 0.6
)

type class struct {
	name   string
	demand float64
}

// classes share the load equally.
var classes = []class{{"search", 0.02}, {"render", 0.1}}

func (c class) jobsPerCoreSecond() float64 { return 1 / c.demand / float64(len(classes)) }

func zoneName(zone int) string   { return fmt.Sprint("zone", zone) }
func edgeName(origin int) string { return fmt.Sprint("edge", origin) }
func siteName(site int) string   { return fmt.Sprint("site", site) }

// fleet is the agents, the doors and the watchers.
type fleet struct {
	sites    map[string]*site
	watchers []*watcher
	random   *rand.Rand
	reports  atomic.Int64

	zones       []*zone
	doorCores   float64 // the load that comes through doors
	doorReports atomic.Int64
	doorRefusal atomic.Pointer[error] // the latest

	running sync.WaitGroup
	cancel  context.CancelFunc
	closers []io.Closer
}

type site struct {
	cores                  uint32
	busyCores, originCores float64 // the load that runs here, and that enters here
	random                 *rand.Rand
	down                   atomic.Bool
	toldAt                 atomic.Pointer[time.Time] // of the first report of this failure
}

// watcher notes when each table came.
type watcher struct {
	picker *routing.Picker

	mu       sync.Mutex
	arrivals []arrival
}

type arrival struct {
	table *sluicev1.Table
	at    time.Time
}

func newFleet(s settings) *fleet {
	f := &fleet{sites: map[string]*site{}, random: rand.New(rand.NewPCG(1, 0))}
	for i := range s.agents {
		cores := uint32(4 + 4*f.random.IntN(3))
		site := &site{cores: cores, busyCores: meanBusyCores * float64(cores) / 8, random: rand.New(rand.NewPCG(2, uint64(i)))}
		if i < s.watchers {
			site.originCores = (0.5 + f.random.Float64()) / float64(s.watchers)
		}
		f.sites[siteName(i)] = site
	}
	f.planDoors(s)
	// The load that does not come through doors enters at the watchers' sites.
	for _, site := range f.sites {
		site.originCores *= meanBusyCores*float64(s.agents) - f.doorCores
	}
	return f
}

// startFleet returns once the optimizer has heard from every site and door. The fleet must be closed even after an error.
func startFleet(ctx context.Context, s settings, server *server) (*fleet, error) {
	f := newFleet(s)
	ctx, f.cancel = context.WithCancel(ctx)
	for i := range s.agents {
		if err := f.startAgent(ctx, i, s, server.address); err != nil {
			return f, err
		}
	}
	for _, z := range f.zones {
		if err := f.startDoors(ctx, z, server.address); err != nil {
			return f, err
		}
	}
	conn, err := routing.DialServers(server.address, grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)))
	if err != nil {
		return f, err
	}
	defer func() { _ = conn.Close() }()
	if err := harness.Await(ctx, "a table, and a report from every site and door", func() bool {
		harness.Sleep(ctx, 2*time.Second) // A status of so many sites is costly.
		status, _ := sluicev1grpc.NewOptimizerServiceClient(conn).GetStatus(ctx, &sluicev1.GetStatusRequest{})
		working := slices.DeleteFunc(status.GetSites(), func(site *sluicev1.SiteStatus) bool { return len(site.GetWork()) < len(classes) })
		doors := 0
		for _, origin := range status.GetLearnt().GetOrigins() {
			doors += int(origin.GetDoors())
		}
		return status.GetGeneration() > 0 && doors == s.doors && len(working) == s.agents
	}); err != nil {
		return f, errors.Join(err, f.takeRefusal())
	}
	for i := range s.watchers {
		if err := f.startWatcher(ctx, i, server); err != nil {
			return f, err
		}
	}
	return f, nil
}

func (f *fleet) startAgent(ctx context.Context, i int, s settings, address string) error {
	site := f.sites[siteName(i)]
	reporter, err := agent.New(&sluicev1.SiteFile{Site: &sluicev1.Site{
		Name: siteName(i), Zone: zoneName(i % zones), Resources: []*sluicev1.Resource{{Name: "cpu", Servers: &site.cores}},
	}}, agent.Options{Logger: slog.New(slog.DiscardHandler), Amend: func(_ context.Context, report *sluicev1.ReportRequest) {
		f.reports.Add(1)
		site.measure(report)
	}})
	if err != nil {
		return err
	}
	f.running.Go(func() {
		harness.Sleep(ctx, time.Second*time.Duration(s.agents-i)/time.Duration(s.agents)) // Origins join last, when there is room.
		_ = reporter.Run(ctx, address)                                                    // The address is well formed.
	})
	return nil
}

// measure fills in a window of Poisson arrivals and exponential service, by the normal approximation.
func (s *site) measure(report *sluicev1.ReportRequest) {
	noisy := func(mean float64) float64 { return max(1, mean+math.Sqrt(mean)*s.random.NormFloat64()) }
	for _, class := range classes {
		jobsPerCore := report.GetWindow() * class.jobsPerCoreSecond()
		jobs := math.Round(noisy(s.busyCores * jobsPerCore))
		entry := &sluicev1.ClassReport{
			Class: class.name, Serves: new(true), Completions: uint64(jobs), ServiceSeconds: map[string]float64{"cpu": noisy(jobs) * class.demand},
		}
		if s.originCores > 0 {
			entry.Arrivals = new(math.Round(noisy(s.originCores * jobsPerCore)))
		}
		report.Classes = append(report.Classes, entry)
	}
	down := s.down.Load()
	if report.Health = (&sluicev1.SiteHealth{Up: !down}); down {
		s.toldAt.CompareAndSwap(nil, new(time.Now()))
	}
}

func (f *fleet) startWatcher(ctx context.Context, i int, server *server) error {
	w := &watcher{picker: routing.NewPicker(siteName(i), routing.PickerOptions{})}
	options := routing.WatchOptions{OnTable: func(table *sluicev1.Table) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.arrivals = append(w.arrivals, arrival{table, time.Now()})
	}}
	var watching *routing.Watcher
	if i%2 == 0 {
		conn, err := routing.DialServers(server.address)
		if err != nil {
			return err
		}
		watching, f.closers = routing.WatchServer(conn, w.picker, options), append(f.closers, conn)
	} else {
		client, err := tablestore.Connect([]string{server.etcd})
		if err != nil {
			return err
		}
		watching, f.closers = routing.WatchEtcd(client, w.picker, options), append(f.closers, client)
	}
	f.watchers = append(f.watchers, w)
	f.running.Go(func() {
		<-ctx.Done()
		watching.Close()
	})
	return watching.Wait(ctx)
}

// first returns the first table to suit since the watcher last forgot.
func (w *watcher) first(suits func(*sluicev1.Table) bool) (found arrival, ok bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if i := slices.IndexFunc(w.arrivals, func(a arrival) bool { return suits(a.table) }); i >= 0 {
		return w.arrivals[i], true
	}
	return found, false
}

func (w *watcher) forget() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.arrivals = nil
}

// takeRefusal returns the latest failure of a door's report since the last call.
func (f *fleet) takeRefusal() error {
	if err := f.doorRefusal.Swap(nil); err != nil {
		return fmt.Errorf("a door's report was not taken: %w", *err)
	}
	return nil
}

func (f *fleet) close() {
	f.cancel()
	f.running.Wait()
	for _, closer := range f.closers {
		_ = closer.Close()
	}
}

// timeFailure fails a site that is in use. For each watcher it returns the time from the first
// report of that to a table without the site. The site then returns.
func (f *fleet) timeFailure(ctx context.Context, pause time.Duration) ([]time.Duration, error) {
	harness.Sleep(ctx, time.Duration(f.random.Int64N(2*int64(pause))))
	for _, w := range f.watchers {
		w.forget()
	}
	// The witness is the site's own origin, which keeps work at home for as long as it can.
	i := f.random.IntN(len(f.watchers))
	name, witness := siteName(i), f.watchers[i]
	uses := func(table *sluicev1.Table) bool {
		return slices.ContainsFunc(table.GetRouting(), func(row *sluicev1.Row) bool { return row.GetWeights()[name] > 0 })
	}
	if !uses(witness.picker.Table()) {
		return nil, ctx.Err()
	}
	site := f.sites[name]
	site.toldAt.Store(nil)
	site.down.Store(true)
	defer site.down.Store(false)

	var proof arrival
	if err := harness.Await(ctx, "a table without "+name, func() (found bool) {
		told := site.toldAt.Load()
		proof, found = witness.first(func(table *sluicev1.Table) bool {
			return told != nil && table.GetPublishedAt().AsTime().After(*told) && !uses(table)
		})
		return found
	}); err != nil {
		return nil, err
	}
	var latencies []time.Duration
	for _, w := range f.watchers {
		var came arrival
		if err := harness.Await(ctx, "the table at every watcher", func() (found bool) {
			came, found = w.first(func(table *sluicev1.Table) bool { return table.GetGeneration() >= proof.table.GetGeneration() })
			return found
		}); err != nil {
			return nil, err
		}
		latencies = append(latencies, came.at.Sub(*site.toldAt.Load()))
	}
	return latencies, nil
}
