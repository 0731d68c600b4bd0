//go:build linux

package main

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/tools/harness"
)

// audit replays every revision of etcd. It reads the keys as docs/reference/table.md describes them, and
// shares no code with what wrote them.
type audit struct {
	stop func()

	mu         sync.Mutex // guards the fields below, and the ledgers
	revision   int64
	ledgers    map[string]*ledger // by prefix
	violations []error
	revisions  int
}

// ledger is one fleet's keys, and what has been published under them.
type ledger struct {
	origin string // whose rows the fleet's schedulers follow
	office
	parts    map[string][]byte // by key, less "tables/"
	writing  string
	inForce  publication
	rows     map[edition]string // fingerprints of the origin's rows
	terms    int
	smallest int
}

// office is who leads. It is empty while nobody does.
type office struct{ term, address string }

// edition identifies a table to a scheduler. Generations alone repeat after a restore.
type edition struct {
	Generation uint64
	Published  int64
}

type publication struct {
	edition
	id, term string
	seen     time.Time
}

func (a *audit) violateLocked(format string, args ...any) {
	a.violations = append(a.violations, fmt.Errorf("revision %d: %s", a.revision, fmt.Sprintf(format, args...)))
}

// follow starts from etcd as it is now. No optimizer may be able to write meanwhile.
func (a *audit) follow(ctx context.Context, etcd *cluster) error {
	var now *clientv3.GetResponse
	if err := harness.Retry(ctx, "reading etcd", func(ctx context.Context) (err error) {
		now, err = etcd.client.Get(ctx, "/", clientv3.WithPrefix())
		return err
	}); err != nil {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, l := range a.ledgers {
		l.office, l.parts, l.writing, l.inForce = office{}, map[string][]byte{}, "", publication{}
	}
	a.revision = now.Header.Revision
	for _, kv := range slices.Backward(now.Kvs) { // Parts sort after their pointer.
		if l, key := a.ledgerOf(string(kv.Key)); l != nil {
			a.storeLocked(l, key, kv.Value, kv.Lease)
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	var watching sync.WaitGroup
	watching.Go(func() {
		for ctx.Err() == nil {
			a.tail(ctx, etcd)
			harness.Sleep(ctx, 100*time.Millisecond)
		}
	})
	a.stop = func() { cancel(); watching.Wait() }
	return nil
}

// auditSilence is several times the gap between the live fleet's tables.
const auditSilence = 5 * time.Second

// tail replays from where the audit is, until its watch ends or falls silent. Each has a client of its
// own, since one whose token a restarted member refuses never resumes a watch.
func (a *audit) tail(ctx context.Context, etcd *cluster) {
	client, err := etcd.connect(ctx, etcd.endpoints...)
	if err != nil {
		return
	}
	defer func() { _ = client.Close() }()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watchdog := time.AfterFunc(auditSilence, cancel)
	defer watchdog.Stop()
	a.mu.Lock()
	next := a.revision + 1
	a.mu.Unlock()
	for response := range client.Watch(ctx, "/", clientv3.WithPrefix(), clientv3.WithRev(next)) {
		watchdog.Reset(auditSilence)
		a.replay(response.Events)
	}
}

func (a *audit) ledgerOf(key string) (l *ledger, rest string) {
	name, rest, _ := strings.Cut(key[1:], "/")
	return a.ledgers["/"+name], rest
}

func (a *audit) replay(events []*clientv3.Event) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, event := range events {
		if event.Kv.ModRevision > a.revision+1 {
			a.violateLocked("the history has a hole, up to revision %d", event.Kv.ModRevision)
		}
		a.revisions += int(event.Kv.ModRevision - a.revision)
		a.revision = event.Kv.ModRevision
		if l, key := a.ledgerOf(string(event.Kv.Key)); l != nil {
			a.checkWriteLocked(l, key, event.Kv.Value)
			a.storeLocked(l, key, event.Kv.Value, event.Kv.Lease)
		}
	}
}

// termOf reads a table's id, which is GENERATION-TERM-RANDOM.
func termOf(id string) string {
	_, rest, _ := strings.Cut(id, "-")
	term, _, _ := strings.Cut(rest, "-")
	return term
}

type pointer struct {
	Generation  uint64    `json:"generation"`
	ID          string    `json:"id"`
	Parts       int       `json:"parts"`
	Digest      string    `json:"digest"`
	PublishedAt time.Time `json:"published_at"`
}

// checkWriteLocked takes an empty value for a deletion. Keys that carry no id can show only
// that somebody led when they were written.
func (a *audit) checkWriteLocked(l *ledger, key string, value []byte) {
	var id string
	switch part, isPart := strings.CutPrefix(key, "tables/"); {
	case key == "leader":
		return
	case key == "writing":
		id = string(value)
	case key == "current":
		var p pointer
		if json.Unmarshal(value, &p) != nil || p.Generation <= l.inForce.Generation {
			a.violateLocked("generation %d was followed by %q", l.inForce.Generation, value)
		}
		id = p.ID
	case isPart && strings.HasPrefix(part, l.inForce.id+"/"):
		a.violateLocked("torn table: %.80s changed while it was in force", key)
	case isPart && len(value) > 0:
		id, _, _ = strings.Cut(part, "/")
	}
	if l.term == "" || id != "" && termOf(id) != l.term {
		a.violateLocked("write by a deposed leader: %.80s, for table %q in term %q", key, id, l.term)
	}
}

func (a *audit) storeLocked(l *ledger, key string, value []byte, lease int64) {
	switch part, isPart := strings.CutPrefix(key, "tables/"); {
	case isPart && len(value) == 0:
		delete(l.parts, part)
	case isPart:
		l.parts[part] = value
	case key == "writing":
		l.writing = string(value)
	case key == "leader":
		var holder struct{ Address string }
		if l.office = (office{}); json.Unmarshal(value, &holder) == nil {
			l.office, l.terms = office{strconv.FormatInt(lease, 16), holder.Address}, l.terms+1
		}
	case key == "current":
		if err := l.publish(value); err != nil {
			a.violateLocked("torn table: %v", err)
		}
	}
}

func (l *ledger) publish(value []byte) error {
	var p pointer
	if err := json.Unmarshal(value, &p); err != nil {
		return err
	}
	l.inForce = publication{edition{p.Generation, p.PublishedAt.UnixNano()}, p.ID, termOf(p.ID), time.Now()}
	sum, parts, size := sha256.New(), 0, 0
	var rows []*sluicev1.Row
	for _, key := range slices.Sorted(maps.Keys(l.parts)) {
		name, belongs := strings.CutPrefix(key, p.ID+"/")
		if !belongs {
			continue
		}
		fmt.Fprintf(sum, "%s %s\n", name, l.parts[key])
		parts, size = parts+1, size+len(l.parts[key])
		if strings.HasPrefix(name, l.origin+"/") {
			var part sluicev1.Table
			if err := (protojson.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(l.parts[key], &part); err != nil {
				return err
			}
			rows = append(rows, part.GetRouting()...)
		}
	}
	if parts != p.Parts || fmt.Sprintf("%x", sum.Sum(nil)) != p.Digest {
		return fmt.Errorf("%s came into force with %d of %d parts, or with the wrong digest", p.ID, parts, p.Parts)
	}
	if l.rows[l.inForce.edition] = fingerprint(rows); l.smallest == 0 || size < l.smallest {
		l.smallest = size
	}
	return nil
}

func fingerprint(rows []*sluicev1.Row) string {
	encoded, _ := proto.MarshalOptions{Deterministic: true}.Marshal(&sluicev1.Table{Routing: rows}) // They were decoded, so they encode.
	return fmt.Sprintf("%x", sha256.Sum256(encoded))
}

// read returns a copy of a ledger, whose maps must be left alone.
func (a *audit) read(prefix string) ledger {
	a.mu.Lock()
	defer a.mu.Unlock()
	return *a.ledgers[prefix]
}

func (a *audit) reached(revision int64) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.revision >= revision
}
