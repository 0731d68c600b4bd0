package main

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/sluice-lb/sluice/routing"
)

// linkInterval is the time between looks at the link. The first comes after the first report.
const linkInterval = 1500 * time.Millisecond

// optimizerLink feeds a picker with tables, and the optimizer with the picker's reports.
type optimizerLink struct {
	picker *routing.Picker
	log    *slog.Logger

	mu        sync.Mutex // guards the fields below
	watcher   *routing.Watcher
	reporting bool
}

func (l *optimizerLink) run(ctx context.Context, conn grpc.ClientConnInterface) {
	watcher := routing.WatchServer(conn, l.picker, routing.WatchOptions{})
	defer watcher.Close()
	reporter := routing.ReportDoor(conn, l.picker, routing.ReportOptions{})
	defer reporter.Close()
	l.set(watcher, false)
	troubled := false
	for ticks := time.Tick(linkInterval); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		reportErr, watchErr := reporter.Err(), watcher.Status().Err
		if errors.Is(watchErr, routing.ErrNoTable) {
			watchErr = nil // There is none until something has been learnt.
		}
		l.set(watcher, reportErr == nil)
		err := cmp.Or(reportErr, watchErr)
		if err != nil && !troubled {
			l.log.Warn("out of touch with the optimizer; routing goes on", "error", err)
		} else if err == nil && troubled {
			l.log.Info("in touch with the optimizer again")
		}
		troubled = err != nil
	}
}

func (l *optimizerLink) set(watcher *routing.Watcher, reporting bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.watcher, l.reporting = watcher, reporting
}

func (l *optimizerLink) status() (table routing.Status, reporting bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.watcher != nil {
		table = l.watcher.Status()
	}
	return table, l.reporting
}
