package routing

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	defaultHeartbeat = 5 * time.Second
	// minPatience leaves time to transfer a large table, however short the heartbeat.
	minPatience = 2 * time.Second
	firstRetry  = 50 * time.Millisecond
)

var (
	// ErrNewerFormat means that the table in etcd needs a later version of this package.
	ErrNewerFormat = tablestore.ErrNewerFormat

	errClosed = errors.New("routing: the watcher is closed")
)

// WatchOptions configure a Watcher. The zero value suits a scheduler.
type WatchOptions struct {
	// Prefix is the optimizer's etcd prefix. Empty means "/sluice". WatchServer does not use it.
	Prefix string
	// Heartbeat is how often an unchanged table is confirmed; new tables arrive at once.
	// WatchEtcd confirms it at least every second.
	// A source that stays quiet for three heartbeats, and at least 2 s, counts as lost. Zero means 5 s.
	Heartbeat time.Duration
	// OnTable, if set, is called on the watcher's goroutine after the picker has taken each new table.
	OnTable func(*sluicev1.Table)
}

// Status says how far a picker's table can be trusted.
type Status struct {
	// Generation is that of the table in use, or 0 before the first.
	Generation uint64
	// Staleness is the time since the source last confirmed that table or, before the first,
	// since the watcher started. It stays near or below the heartbeat while all is well.
	Staleness time.Duration
	// Err is why the table could not be confirmed or replaced. It is nil while all is well.
	Err error
}

// Watcher keeps a picker's table up to date until it is closed. It retries for ever.
type Watcher struct {
	picker  *Picker
	options WatchOptions
	cancel  context.CancelFunc
	ready   chan struct{} // closed with the first table
	stopped chan struct{}

	// Only the watcher's goroutine uses these.
	table *sluicev1.Table
	retry time.Duration

	mu        sync.Mutex // guards the fields below
	confirmed time.Time
	err       error
}

// watch calls follow again whenever it fails, less and less often while it keeps failing.
func watch(picker *Picker, options WatchOptions, follow func(context.Context, *Watcher) error) *Watcher {
	if options.Heartbeat <= 0 {
		options.Heartbeat = defaultHeartbeat
	}
	ctx, cancel := context.WithCancel(context.Background())
	w := &Watcher{
		picker: picker, options: options, cancel: cancel,
		ready: make(chan struct{}), stopped: make(chan struct{}),
		retry: firstRetry, confirmed: time.Now(), err: ErrNoTable,
	}
	go func() {
		defer close(w.stopped)
		defer w.fail(errClosed)
		for ctx.Err() == nil {
			w.fail(follow(ctx, w))
			pause(ctx, w.retry/2+rand.N(w.retry))
			w.retry = min(2*w.retry, options.Heartbeat)
		}
	}()
	return w
}

func pause(ctx context.Context, duration time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(duration):
	}
}

func (w *Watcher) patience() time.Duration { return max(3*w.options.Heartbeat, minPatience) }

// accept records that the source's table is now this one, which is nil if it has none.
func (w *Watcher) accept(table *sluicev1.Table) {
	changed := table != w.table
	if changed || table == nil {
		if err := w.picker.Update(table); err != nil {
			w.fail(err)
			return
		}
	}
	w.mu.Lock()
	w.confirmed, w.err = time.Now(), nil
	w.mu.Unlock()
	if w.table == nil {
		close(w.ready)
	}
	w.table, w.retry = table, firstRetry
	if changed && w.options.OnTable != nil {
		w.options.OnTable(table)
	}
}

func (w *Watcher) fail(err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.err = err
}

// Wait returns nil once the picker has its first table. If ctx ends first, the error also says
// what was in the way.
func (w *Watcher) Wait(ctx context.Context) error {
	select {
	case <-w.ready:
	case <-w.stopped:
	case <-ctx.Done():
	}
	obstacle := w.Status().Err
	switch {
	case w.picker.Table() != nil:
		return nil
	case ctx.Err() == nil:
		return errClosed
	default:
		return fmt.Errorf("%w: %w", ctx.Err(), obstacle)
	}
}

// Status reports on the table in use.
func (w *Watcher) Status() Status {
	w.mu.Lock()
	defer w.mu.Unlock()
	return Status{Generation: w.picker.Table().GetGeneration(), Staleness: time.Since(w.confirmed), Err: w.err}
}

// Close stops watching. The picker keeps its table, and the client or connection stays open.
func (w *Watcher) Close() {
	w.cancel()
	<-w.stopped
}
