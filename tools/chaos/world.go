//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"syscall"
	"time"

	"github.com/sluice-lb/sluice/tools/harness"
)

// world is everything that runs.
type world struct {
	group  *harness.Group
	sluice string
	auth   bool
	random *rand.Rand

	etcd        *cluster
	audit       *audit
	live, large *fleet

	links      []*link
	background sync.WaitGroup
	cancel     context.CancelFunc
}

func (w *world) newLink() *link {
	l := newLink()
	w.links = append(w.links, l)
	return l
}

func (w *world) start(ctx context.Context) error {
	began := time.Now()
	ctx, w.cancel = context.WithCancel(ctx)
	if err := w.startEtcd(ctx); err != nil {
		return err
	}
	w.audit = &audit{ledgers: map[string]*ledger{
		"/live": {origin: origin, rows: map[edition]string{}}, "/large": {origin: origin, rows: map[edition]string{}},
	}}
	if err := w.audit.follow(ctx, w.etcd); err != nil {
		return err
	}
	if err := errors.Join(w.startLive(ctx), w.startLarge()); err != nil {
		return err
	}
	for _, f := range []*fleet{w.live, w.large} {
		if _, err := w.awaitTable(ctx, f, began, ""); err != nil {
			return errors.Join(err, w.group.Check(), w.verdict())
		}
	}
	return w.settle(ctx)
}

// settle waits until the last fault has left no trace.
func (w *world) settle(ctx context.Context) error {
	if err := errors.Join(w.group.Check(), w.etcd.awaitMembers(ctx)); err != nil {
		return err
	}
	if _, err := w.catchUp(ctx); err != nil {
		return err
	}
	return errors.Join(w.awaitAgreement(ctx, w.live), w.awaitAgreement(ctx, w.large), w.group.Check())
}

// catchUp returns etcd's revision, once the audit has seen it.
func (w *world) catchUp(ctx context.Context) (int64, error) {
	revision, err := w.etcd.revision(ctx)
	if err != nil {
		return 0, err
	}
	return revision, harness.Await(ctx, "the audit", func() bool { return w.audit.reached(revision) })
}

// compact drops only history that has been audited.
func (w *world) compact(ctx context.Context) error {
	revision, err := w.catchUp(ctx)
	if err != nil {
		return err
	}
	return w.etcd.compact(ctx, revision)
}

// finish compares what the schedulers used with what was published.
func (w *world) finish(ctx context.Context) error {
	for _, f := range []*fleet{w.live, w.large} {
		for _, s := range f.schedulers {
			s.End(syscall.SIGTERM)
		}
	}
	if _, err := w.catchUp(ctx); err != nil {
		return err
	}
	a := w.audit
	a.stop()
	for _, f := range []*fleet{w.live, w.large} {
		for _, s := range f.schedulers {
			for _, table := range s.tables {
				if a.ledgers[f.prefix].rows[table.Edition] != table.Rows {
					a.violateLocked("torn table: %s used a generation %d that was never published", s.Log, table.Edition.Generation)
				}
			}
			if len(s.failures) > 0 || s.picks == 0 {
				a.violateLocked("failed picks: %s made %d picks, with the errors %.500q", s.Log, s.picks, s.failures)
			}
		}
	}
	if size := a.ledgers[w.large.prefix].smallest; size < largeTable {
		a.violateLocked("a large table had only %d bytes", size)
	}
	return nil
}

func (w *world) verdict() error {
	w.audit.mu.Lock()
	defer w.audit.mu.Unlock()
	return errors.Join(w.audit.violations...)
}

// summary follows finish.
func (w *world) summary() string {
	var tables, terms, taken, picks int
	for _, f := range []*fleet{w.live, w.large} {
		l := w.audit.read(f.prefix)
		tables, terms = tables+len(l.rows), terms+l.terms
		for _, s := range f.schedulers {
			taken, picks = taken+len(s.tables), picks+s.picks
		}
	}
	return fmt.Sprintf("Audited %d revisions, with %d tables in %d terms. Large tables had at least %.1f MiB.\nSchedulers took %d tables and made %d picks. Violations: %d.",
		w.audit.revisions, tables, terms, float64(w.audit.read(w.large.prefix).smallest)/(1<<20), taken, picks, len(w.audit.violations))
}

func (w *world) close() {
	w.cancel()
	w.background.Wait()
	w.group.Kill()
	for _, l := range w.links {
		l.close()
	}
	for _, f := range []*fleet{w.live, w.large} {
		if f != nil && f.conn != nil {
			_ = f.conn.Close()
		}
	}
	if w.etcd != nil {
		_ = w.etcd.client.Close()
	}
}
