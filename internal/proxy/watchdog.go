package proxy

import (
	"context"
	"fmt"
	"io"
	"os"
	"sync"
	"time"
)

var errNoAnswer = fmt.Errorf("the site did not answer: %w", os.ErrDeadlineExceeded)

// watchdog cancels an attempt whose site neither takes more of the request nor begins to answer.
// A Transport's own timeout starts only when all has been written, which a hung site never allows.
// A nil watchdog does nothing.
type watchdog struct {
	patience time.Duration

	mu    sync.Mutex
	timer *time.Timer // nil once dismissed
}

// newWatchdog returns one that is paused, or nil if patience is zero.
func newWatchdog(patience time.Duration, cancel context.CancelCauseFunc) *watchdog {
	if patience == 0 {
		return nil
	}
	w := &watchdog{patience: patience, timer: time.AfterFunc(time.Hour, func() { cancel(errNoAnswer) })}
	w.timer.Stop()
	return w
}

func (w *watchdog) restart() { w.adjust(func() { w.timer.Reset(w.patience) }) }
func (w *watchdog) pause()   { w.adjust(func() { w.timer.Stop() }) }
func (w *watchdog) dismiss() { w.adjust(func() { w.timer.Stop(); w.timer = nil }) }

func (w *watchdog) adjust(change func()) {
	if w == nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer != nil {
		change()
	}
}

// watchedBody pauses a watchdog while it is the caller who is awaited.
type watchedBody struct {
	io.ReadCloser
	watchdog *watchdog
}

func (b watchedBody) Read(into []byte) (int, error) {
	b.watchdog.pause()
	defer b.watchdog.restart()
	return b.ReadCloser.Read(into)
}
