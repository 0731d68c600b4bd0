package routing

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

// ReportOptions configure a Reporter. The zero value suits a scheduler.
type ReportOptions struct {
	// Door tells this picker from the origin's others. Empty means the host's name and a random suffix.
	Door string
	// Interval is the time between reports. Zero means 1 s.
	Interval time.Duration
}

// Reporter sends a door's summaries to the optimizer until it is closed.
type Reporter struct {
	cancel  context.CancelFunc
	stopped chan struct{}
	err     atomic.Pointer[error]
}

// ReportDoor reports what a picker sees of the sites given to [Picker.SetSites], arrivals included.
// A report that cannot be delivered is dropped, and picks never wait for one.
func ReportDoor(conn grpc.ClientConnInterface, picker *Picker, options ReportOptions) *Reporter {
	if options.Interval <= 0 {
		options.Interval = time.Second
	}
	if options.Door == "" {
		host, _ := os.Hostname() // Only for people to read.
		options.Door = fmt.Sprintf("%.200s-%.8s", host, rand.Text())
	}
	ctx, cancel := context.WithCancel(context.Background())
	r := &Reporter{cancel: cancel, stopped: make(chan struct{})}
	go func() {
		defer close(r.stopped)
		client, ticks := sluicev1grpc.NewOptimizerServiceClient(conn), time.Tick(options.Interval)
		for {
			select {
			case <-ctx.Done():
				return
			case <-ticks:
				err := sendSummary(ctx, client, picker, options)
				r.err.Store(&err)
			}
		}
	}()
	return r
}

func sendSummary(ctx context.Context, client sluicev1grpc.OptimizerServiceClient, picker *Picker, options ReportOptions) error {
	report := picker.Summary()
	if report == nil {
		return errNotDoor
	}
	report.Door = options.Door
	ctx, cancel := context.WithTimeout(ctx, max(options.Interval, minPatience))
	defer cancel()
	if _, err := client.ReportDoor(ctx, report); err != nil {
		return fmt.Errorf("routing: report to the optimizer: %w", err)
	}
	return nil
}

// Err says why the latest report was not taken, or is nil.
func (r *Reporter) Err() error {
	if err := r.err.Load(); err != nil {
		return *err
	}
	return nil
}

// Close stops reporting. The connection stays open.
func (r *Reporter) Close() {
	r.cancel()
	<-r.stopped
}
