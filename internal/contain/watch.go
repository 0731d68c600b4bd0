package contain

import (
	"context"
	"errors"
	"sync/atomic"
	"time"
)

// halt is the panic with which a Watch unwinds the stack.
type halt struct {
	cause error
	// optional says that only the innermost optional work is to end.
	optional bool
}

func (h *halt) Error() string { return h.cause.Error() }

// Watch ends a computation when its context is done. Cancellation ends it at once. A deadline ends
// optional work at once, and gives the rest a grace in which to make an answer of what it has.
// Check is safe for concurrent use; the rest is for the goroutine that leads the computation.
type Watch struct {
	// search is done when optional work must end, which may be before whole is.
	whole, search context.Context
	// graceFrom is the deadline, or the start of work that began after it.
	graceFrom time.Time
	grace     atomic.Int64
	optional  atomic.Int32
}

// NewWatch returns a watch on a context. The work that it checks must be inside a [Run].
func NewWatch(ctx context.Context, grace time.Duration) *Watch {
	w := &Watch{whole: ctx, search: ctx, graceFrom: time.Now()}
	if deadline, has := ctx.Deadline(); has && deadline.After(w.graceFrom) {
		w.graceFrom = deadline
	}
	w.SetGrace(grace)
	return w
}

// SetGrace changes the time for which necessary work may go on after the deadline.
func (w *Watch) SetGrace(grace time.Duration) { w.grace.Store(int64(grace)) }

// Check does not return if the work must end. It takes a few nanoseconds, and does nothing on a nil Watch.
func (w *Watch) Check() {
	if w != nil && w.search.Err() != nil {
		w.checkLate()
	}
}

func (w *Watch) checkLate() {
	err := w.whole.Err()
	if errors.Is(err, context.Canceled) {
		panic(&halt{cause: err})
	}
	if w.optional.Load() > 0 {
		panic(&halt{cause: context.DeadlineExceeded, optional: true})
	}
	if err != nil && time.Since(w.graceFrom) >= time.Duration(w.grace.Load()) {
		panic(&halt{cause: err})
	}
}

// Optional calls do, and reports false if the deadline cut it short.
func (w *Watch) Optional(do func()) (finished bool) {
	w.optional.Add(1)
	failure := Hold(do)
	w.optional.Add(-1)
	if h, halted := errors.AsType[*halt](failure); failure != nil && (!halted || !h.optional) {
		panic(failure)
	}
	return failure == nil
}

type watchKey struct{}

// Search returns the context for a search, which carries the watch. Its deadline, which is also that
// of optional work, comes earlier by the reserve, but by no more than half of the time that is left.
func (w *Watch) Search(reserve time.Duration) (context.Context, context.CancelFunc) {
	release := func() {}
	if deadline, has := w.whole.Deadline(); has && reserve > 0 {
		w.search, release = context.WithDeadline(w.whole, deadline.Add(-min(reserve, time.Until(deadline)/2)))
	}
	return context.WithValue(w.search, watchKey{}, w), release
}

// WatchOf returns the watch that a context from [Watch.Search] carries, or else a new one with the given grace.
func WatchOf(ctx context.Context, grace time.Duration) *Watch {
	if w, carried := ctx.Value(watchKey{}).(*Watch); carried {
		return w
	}
	return NewWatch(ctx, grace)
}

// Abandon ends the work in hand, however deep, and makes its [Run] return the error.
func Abandon(err error) { panic(&halt{cause: err}) }
