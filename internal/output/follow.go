// Package output keeps the listeners for HAProxy and xDS in step with the published table.
package output

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"net"
	"reflect"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/output/haproxy"
	"github.com/sluice-lb/sluice/internal/output/xds"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// The table is looked at every poll, and the model, which costs more, every refresh.
	poll, refresh = 50 * time.Millisecond, time.Second
	// addressWait is how long after a start xDS waits for agents to report the addresses of the stored
	// table's sites. Without them, the first sites to report would get everyone's work.
	addressWait = 10 * time.Second
)

// Options configure Run.
type Options struct {
	// HAProxy takes agent checks and XDS takes xDS clients. Either may be nil. Run closes them.
	HAProxy, XDS net.Listener
	// XDSOptions are for the gRPC server on XDS, such as its credentials and interceptors.
	XDSOptions []grpc.ServerOption

	// Table returns the table in force, as the same pointer until it is replaced, or nil.
	Table func() *sluicev1.Table
	// Declared is the model file, or nil, and Live returns the fleet as it is now.
	Declared *sluicev1.Model
	Live     func() *sluicev1.Model
	// Arrivals takes the counts in xDS load reports.
	Arrivals func(*sluicev1.ReportArrivalsRequest) error
	// Admit, which may be nil, says whether the client of a stream may report those counts.
	Admit func(context.Context, *sluicev1.ReportArrivalsRequest) error
	// Logger may be nil.
	Logger *slog.Logger
}

// Run serves until ctx ends or a listener fails.
func Run(ctx context.Context, options Options) error {
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	group, ctx := errgroup.WithContext(ctx)
	f := follower{options: options, started: time.Now()}
	if options.HAProxy != nil {
		f.checks = new(haproxy.Checks)
		group.Go(func() error { return f.checks.Serve(ctx, options.HAProxy) })
	}
	if options.XDS != nil {
		f.xds = xds.New(xds.Options{Arrivals: options.Arrivals, Admit: options.Admit, Logger: options.Logger})
		group.Go(func() error { return f.xds.Serve(ctx, options.XDS, options.XDSOptions...) })
	}
	if f.checks != nil || f.xds != nil {
		f.follow(ctx)
	}
	return group.Wait()
}

type follower struct {
	options Options
	checks  *haproxy.Checks
	xds     *xds.Server
	started time.Time

	table   *sluicev1.Table
	fleet   xds.Fleet
	serving bool // xDS has been given a table
}

func (f *follower) follow(ctx context.Context) {
	f.fleet = describe(f.options.Declared, nil)
	ticker := time.NewTicker(poll)
	defer ticker.Stop()
	for described := (time.Time{}); ; {
		if table := f.options.Table(); table != f.table || time.Since(described) >= refresh {
			described = time.Now()
			f.update(table, describe(f.options.Live(), f.fleet.Endpoints))
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (f *follower) update(table *sluicev1.Table, targets xds.Fleet) {
	changed := table != f.table || !reflect.DeepEqual(targets, f.fleet)
	f.table, f.fleet = table, targets
	if table == nil {
		return
	}
	if f.checks != nil && changed {
		f.checks.Update(table, targets.Endpoints)
	}
	if f.xds == nil || f.serving && !changed {
		return
	}
	if f.serving = f.serving || addressed(table, targets) || time.Since(f.started) > addressWait; f.serving {
		if err := f.xds.Update(table, targets); err != nil {
			f.options.Logger.Error("xDS clients may have missed a table", "error", err)
		}
	}
}

func addressed(table *sluicev1.Table, targets xds.Fleet) bool {
	for _, row := range table.GetRouting() {
		for site := range row.GetWeights() {
			if len(targets.Endpoints[site]) == 0 {
				return false
			}
		}
	}
	return true
}

// describe keeps the known addresses of sites that the model leaves out, since the table may still use them.
func describe(model *sluicev1.Model, known map[string][]string) xds.Fleet {
	targets := xds.Fleet{Endpoints: map[string][]string{}, Able: map[xds.Work][]string{}, FirstTask: map[string]string{}}
	maps.Copy(targets.Endpoints, known)
	for _, site := range model.GetSites() {
		if len(site.GetEndpoints()) > 0 {
			targets.Endpoints[site.GetName()] = site.GetEndpoints()
		}
	}
	for _, class := range model.GetClasses() {
		tasks := fleet.Tasks(class)
		targets.FirstTask[class.GetName()] = tasks[0].GetName()
		for _, task := range tasks {
			work := xds.Work{Class: class.GetName(), Task: task.GetName()}
			for _, site := range model.GetSites() {
				if _, able := fleet.DemandsAt(task.GetDemands(), site); able {
					targets.Able[work] = append(targets.Able[work], site.GetName())
				}
			}
			slices.Sort(targets.Able[work])
		}
	}
	return targets
}
