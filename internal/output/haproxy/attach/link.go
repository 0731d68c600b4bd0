package attach

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
	"github.com/sluice-lb/sluice/routing"
)

const (
	reportTimeout = 3 * time.Second
	// reportBacklog is how many reports may wait for a slow optimizer. Further ones are dropped.
	reportBacklog = 4
)

// Optimizer is the far end of an attachment. No method may block.
type Optimizer interface {
	// Report hands a report over, to be sent.
	Report(*sluicev1.ReportDoorRequest)
	// Table returns the latest, or nil, and for how long it has not been confirmed.
	Table() (*sluicev1.Table, time.Duration)
	// Err is why the latest report was not accepted.
	Err() error
}

// Link is an [Optimizer] that is reached by gRPC.
type Link struct {
	watcher *routing.Watcher
	reports chan *sluicev1.ReportDoorRequest
	table   atomic.Pointer[sluicev1.Table]
	err     atomic.Pointer[error]
	cancel  context.CancelFunc
	sending sync.WaitGroup
}

var errNoReportYet = errors.New("no report has been answered yet")

// NewLink follows the origin's table until it is closed.
func NewLink(conn grpc.ClientConnInterface, origin string) *Link {
	ctx, cancel := context.WithCancel(context.Background())
	l := &Link{reports: make(chan *sluicev1.ReportDoorRequest, reportBacklog), cancel: cancel}
	l.err.Store(&errNoReportYet)
	l.watcher = routing.WatchServer(conn, routing.NewPicker(origin, routing.PickerOptions{}), routing.WatchOptions{OnTable: l.table.Store})
	l.sending.Go(func() {
		for client := sluicev1grpc.NewOptimizerServiceClient(conn); ; {
			select {
			case <-ctx.Done():
				return
			case report := <-l.reports:
				l.err.Store(new(sendReport(ctx, client, report)))
			}
		}
	})
	return l
}

func sendReport(ctx context.Context, client sluicev1grpc.OptimizerServiceClient, report *sluicev1.ReportDoorRequest) error {
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	if _, err := client.ReportDoor(ctx, report); err != nil {
		return fmt.Errorf("report to the optimizer: %w", err)
	}
	return nil
}

// Report implements [Optimizer].
func (l *Link) Report(report *sluicev1.ReportDoorRequest) {
	select {
	case l.reports <- report:
	default:
	}
}

// Table implements [Optimizer].
func (l *Link) Table() (*sluicev1.Table, time.Duration) {
	return l.table.Load(), l.watcher.Status().Staleness
}

// Err implements [Optimizer].
func (l *Link) Err() error { return *l.err.Load() }

// Close leaves the connection open.
func (l *Link) Close() {
	l.cancel()
	l.sending.Wait()
	l.watcher.Close()
}
