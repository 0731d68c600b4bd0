package agent

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/sluice-lb/sluice/internal/cluster/leaderconn"
	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

const (
	firstBackoff = 100 * time.Millisecond
	// maxBackoff is short because a restarted optimizer knows nothing of a site until it reports.
	maxBackoff = 5 * time.Second
	// warningPause is the least time between warnings about dropped measurements.
	warningPause = time.Minute
	windowBytes  = 64 << 10
)

// Run reports to the optimizer at a gRPC target until ctx ends, and then returns nil. It reconnects
// for as long as it takes, and fails only if the target or an option is malformed. The connection
// is plain text unless the options give credentials. Only one Run may be under way at a time.
//
// The target may list several optimizers, separated by commas. Reports go to the one that leads.
//
// Windows that end while the optimizer is away are dropped, so that it never acts on old news.
func (a *Agent) Run(ctx context.Context, target string, options ...grpc.DialOption) error {
	ctx, cancel := context.WithCancel(ctx)
	var measuring sync.WaitGroup
	defer measuring.Wait()
	defer cancel()
	latest := make(chan *sluicev1.ReportRequest, 1)
	measuring.Go(func() { a.closeWindows(ctx, latest) })

	// A window that adapts costs the optimizer a ping for every answer, and answers are tiny.
	options = append([]grpc.DialOption{grpc.WithStaticConnWindowSize(windowBytes)}, options...)
	for failures := 0; ; failures++ {
		// A new connection each time: gRPC would put a new stream on the one that went dead.
		conn, err := leaderconn.Dial(target, options...)
		if err != nil {
			return fmt.Errorf("optimizer's address %q: %w", target, err)
		}
		answered, err := a.stream(ctx, conn, latest)
		_ = conn.Close() // fails only when closed twice
		if answered {
			failures = 0
		}
		// The first failure is logged, then ever fewer.
		if ctx.Err() == nil && failures&(failures-1) == 0 {
			a.options.Logger.Warn("cannot report; will keep trying", "server", target, "attempts", failures+1, "error", err)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(backoff(failures, rand.Float64())):
		}
	}
}

// backoff doubles up to a limit. Jitter in [0, 1) keeps a fleet's agents from returning all at once.
func backoff(failures int, jitter float64) time.Duration {
	ceiling := min(maxBackoff, firstBackoff<<min(failures, 16))
	return time.Duration(float64(ceiling) * (1 + jitter) / 2)
}

// closeWindows keeps the newest report in latest.
func (a *Agent) closeWindows(ctx context.Context, latest chan *sluicev1.ReportRequest) {
	var warned time.Time
	// A timer, unlike a ticker, never follows a late window with a sliver of one.
	for timer := time.NewTimer(a.options.Interval); ; timer.Reset(a.options.Interval) {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		}
		report, lost := a.report()
		if a.options.Amend != nil {
			a.options.Amend(ctx, report)
		}
		select {
		case <-latest:
		default:
		}
		latest <- report
		if lost != (dropped{}) && time.Since(warned) > warningPause {
			warned = time.Now()
			a.warn(lost)
		}
	}
}

func (a *Agent) warn(lost dropped) {
	if lost.name != "" {
		a.options.Logger.Warn("too many undeclared names, or a malformed one: its jobs count as background",
			"example", lost.name[:min(len(lost.name), fleet.MaxNameBytes)], "max_classes", a.options.MaxClasses)
	}
	if lost.resource != "" {
		a.options.Logger.Warn("time charged to a resource that the site does not list is left out", "resource", lost.resource)
	}
}

// stream sends reports until the connection fails, and says whether any was answered.
func (a *Agent) stream(ctx context.Context, conn *leaderconn.Conn, latest <-chan *sluicev1.ReportRequest) (answered bool, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	// Every report is answered, so silence reveals a dead peer without the keepalive pings that servers ration.
	watchdog := time.AfterFunc(a.options.Timeout, func() { cancel(fmt.Errorf("no answer in %v", a.options.Timeout)) })
	defer watchdog.Stop()
	defer func() {
		if ctx.Err() != nil {
			err = context.Cause(ctx)
		}
	}()

	stream, err := sluicev1grpc.NewOptimizerServiceClient(conn).Report(ctx)
	if err != nil {
		return false, err
	}
	for refusal := ""; ; answered = true {
		watchdog.Stop()
		var report *sluicev1.ReportRequest
		select {
		case <-ctx.Done():
			return answered, ctx.Err()
		case report = <-latest:
		}
		watchdog.Reset(a.options.Timeout)
		// After io.EOF from Send, Recv has the reason.
		if err := stream.Send(report); err != nil && !errors.Is(err, io.EOF) {
			return answered, err
		}
		response, err := stream.Recv()
		if err != nil {
			return answered, err
		}
		switch {
		case answered && response.GetRefusal() == refusal:
		case response.GetRefusal() != "":
			a.options.Logger.Error("the optimizer refuses this site's reports", "reason", response.GetRefusal())
		default:
			a.options.Logger.Info("reporting", "site", report.GetSite().GetName(), "server", conn.Target())
		}
		refusal = response.GetRefusal()
	}
}
