package agent

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

// ArrivalOptions tunes an ArrivalReporter. The zero value suits a scheduler.
type ArrivalOptions struct {
	// Interval is the time between reports. Default 1 s.
	Interval time.Duration
	// MaxClasses bounds the classes that are counted in one interval. Default 100.
	MaxClasses int
	// Logger hears when reports begin to fail, and of classes that are left out. Default slog.Default().
	Logger *slog.Logger
	// Now is the clock that measures. Default time.Now.
	Now func() time.Time
}

// ArrivalReporter counts the jobs that one scheduler takes in. Unlike an [Agent], of which a site
// has one, an origin may have any number: the optimizer adds them up.
// Its methods may be called from any goroutine.
type ArrivalReporter struct {
	name, origin string
	options      ArrivalOptions

	mu          sync.Mutex // guards everything below
	counts      table[string, float64]
	dropped     string
	windowStart time.Time
}

// NewArrivalReporter returns a reporter for jobs that enter the fleet at origin.
// It reports nothing until [ArrivalReporter.Run] is called.
func NewArrivalReporter(origin string, options ArrivalOptions) (*ArrivalReporter, error) {
	if origin == "" || !usable(origin) {
		return nil, fmt.Errorf("agent: %.64q cannot name an origin", origin)
	}
	if options.Interval < 0 || options.MaxClasses < 0 {
		return nil, errors.New("agent: Interval and MaxClasses may not be negative")
	}
	options.Interval = cmp.Or(options.Interval, time.Second)
	options.MaxClasses = cmp.Or(options.MaxClasses, 100)
	options.Logger = cmp.Or(options.Logger, slog.Default())
	if options.Now == nil {
		options.Now = time.Now
	}
	return &ArrivalReporter{
		name: rand.Text(), origin: origin, options: options,
		counts: table[string, float64]{limit: options.MaxClasses}, windowStart: options.Now(),
	}, nil
}

// Arrived counts a job, before it is routed. Retries and a job's later tasks are not arrivals.
func (r *ArrivalReporter) Arrived(class string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if count := r.counts.get(class, class); count != nil {
		*count++
	} else {
		r.dropped = class
	}
}

// CountPicks wraps a picker's method so that each call counts as an arrival, even if it fails:
// a class has no route until its arrivals are known.
//
//	pick := agent.CountPicks(reporter, picker.Pick)
//	choice, err := pick("search")
func CountPicks[Choice any](reporter *ArrivalReporter, pick func(class string) (Choice, error)) func(class string) (Choice, error) {
	return func(class string) (Choice, error) {
		reporter.Arrived(class)
		return pick(class)
	}
}

// report ends the window. It also returns an example of a class that was left out.
func (r *ArrivalReporter) report() (report *sluicev1.ReportArrivalsRequest, dropped string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := r.options.Now()
	report = &sluicev1.ReportArrivalsRequest{Reporter: r.name, Origin: r.origin, Window: now.Sub(r.windowStart).Seconds(), Arrivals: map[string]float64{}}
	for class, count := range r.counts.tallies {
		report.Arrivals[class] = *count
	}
	r.counts.truncate(0)
	dropped, r.dropped, r.windowStart = r.dropped, "", now
	return report, dropped
}

// Run reports to the optimizer until ctx ends. A window that cannot be delivered is dropped.
func (r *ArrivalReporter) Run(ctx context.Context, conn grpc.ClientConnInterface) {
	client := sluicev1grpc.NewOptimizerServiceClient(conn)
	var warned time.Time
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(r.options.Interval):
		}
		report, dropped := r.report()
		if dropped != "" && time.Since(warned) > warningPause {
			warned = time.Now()
			r.options.Logger.Warn("too many classes, or a malformed name: its arrivals are left out", "example", dropped[:min(len(dropped), fleet.MaxNameBytes)])
		}
		sending, cancel := context.WithTimeout(ctx, maxBackoff)
		_, err := client.ReportArrivals(sending, report)
		cancel()
		if err != nil && !failing && ctx.Err() == nil {
			r.options.Logger.Warn("cannot report arrivals; will keep trying", "error", err)
		}
		failing = err != nil
	}
}
