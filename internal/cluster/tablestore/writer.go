package tablestore

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	readBackTimeout = 2 * time.Second
	// requestTimeout outlasts an election in etcd. etcd's own limit on a write is 7 s by default.
	requestTimeout = 8 * time.Second
	// maxReasonBytes keeps the pointer small, since every scheduler reads it again and again.
	maxReasonBytes = 1024
)

// ErrConflict means that the fence no longer holds, or that another writer got in first. Nothing was published.
var ErrConflict = errors.New("this optimizer no longer leads, or another is writing under the same etcd prefix")

// Writer publishes tables under one prefix, and reads them whole. It is for one goroutine at a time.
type Writer struct {
	*Reader
	// highest is the largest generation seen, so that numbers rise even if etcd loses its data.
	highest uint64
	damaged bool
	term    string
	fence   []clientv3.Cmp
	// receipt is the revision of that key, as last seen.
	receipt int64
}

// LeaderKey is the key that the writers under a prefix compete for.
func LeaderKey(prefix string) string { return newKeys(prefix).leader() }

// Fence makes every later write depend on a condition. The term becomes part of each table's id,
// so etcd's history shows who wrote what.
func (w *Writer) Fence(term string, condition clientv3.Cmp) {
	w.term, w.fence = term+"-", []clientv3.Cmp{condition}
}

// NewWriter returns a writer. An empty prefix means DefaultPrefix.
func NewWriter(client *clientv3.Client, prefix string) *Writer {
	return &Writer{Reader: NewReader(client, prefix, "")}
}

// Read is Reader.Read. After ErrDamaged, the next Publish writes even if its rows are the same.
func (w *Writer) Read(ctx context.Context) (*sluicev1.Table, error) {
	table, err := w.Reader.Read(ctx)
	w.highest = max(w.highest, table.GetGeneration())
	w.damaged = errors.Is(err, ErrDamaged)
	return table, err
}

// Publish puts a table in force and returns it as stored, with its generation. If the stored table
// has the same rows, it writes nothing and returns that one. After an error either the old table
// or the new one is in force, whole, and Read tells which.
func (w *Writer) Publish(ctx context.Context, table *sluicev1.Table) (*sluicev1.Table, error) {
	entries, err := encodeRows(table.GetRouting())
	if err != nil {
		return nil, err
	}
	old, err := w.head(ctx)
	if err != nil {
		return nil, err
	}
	next := old.pointer
	if sum := digest(entries); sum != old.Digest || !maps.Equal(table.GetShed(), old.Shed) || w.damaged {
		next = w.newPointer(table, max(w.highest, old.Generation)+1)
		next.Parts, next.Digest = len(entries), sum
		if err := w.write(ctx, old, next, entries); err != nil {
			return nil, fmt.Errorf("publish generation %d to etcd: %w", next.Generation, err)
		}
	}
	w.id, w.table = next.ID, next.table(table.GetRouting())
	w.highest, w.damaged = max(w.highest, next.Generation), false
	return w.table, nil
}

func (w *Writer) newPointer(table *sluicev1.Table, generation uint64) pointer {
	reason := table.GetReason()
	return pointer{
		Format:         format,
		Generation:     generation,
		ID:             fmt.Sprintf("%d-%s%s", generation, w.term, strings.ToLower(rand.Text()[:10])),
		PublishedAt:    table.GetPublishedAt().AsTime(),
		Reason:         strings.ToValidUTF8(reason[:min(len(reason), maxReasonBytes)], ""),
		ReportingSites: table.GetBasis().GetReportingSites(),
		NeedsModel:     table.GetBasis().GetNeedsModel(),
		Shed:           table.GetShed(),
	}
}

// write claims the right to publish, stages the parts and switches the pointer. The claim also
// sweeps away every table but the one in force. That is safe because a writer whose parts are
// swept loses its claim in the same transaction, and all its later steps depend on the claim.
func (w *Writer) write(ctx context.Context, old head, next pointer, entries []entry) error {
	value, err := json.Marshal(next)
	if err != nil {
		return err
	}
	unchanged := clientv3.Compare(clientv3.ModRevision(w.keys.pointer()), "=", old.modified)
	claimed := clientv3.Compare(clientv3.Value(w.keys.claim()), "=", next.ID)

	if err := w.commit(ctx, append(w.sweep(old.ID), clientv3.OpPut(w.keys.claim(), next.ID)), unchanged); err != nil {
		return err
	}
	for _, batch := range batches(w.keys.table(next.ID), entries) {
		if err := w.commit(ctx, batch, claimed); err != nil {
			return err
		}
	}
	switchOver := []clientv3.Op{clientv3.OpPut(w.keys.pointer(), string(value)), clientv3.OpDelete(w.keys.claim())}
	err = w.commit(ctx, switchOver, unchanged, claimed)
	if err != nil && w.inForce(ctx, next.ID) {
		return nil
	}
	return err
}

// inForce reads back a switch that reported an error, since it may have been applied all the same.
func (w *Writer) inForce(ctx context.Context, id string) bool {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), readBackTimeout)
	defer cancel()
	h, err := w.head(ctx)
	return err == nil && h.ID == id
}

// commit carries out the operations once, however many copies of the request reach etcd and
// however late. Each write replaces the receipt key, on condition that no other has since it was sent.
func (w *Writer) commit(ctx context.Context, ops []clientv3.Op, conditions ...clientv3.Cmp) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	key, id := w.keys.receipt(), rand.Text()
	ops = append(slices.Clip(ops), clientv3.OpPut(key, id))
	for {
		first := []clientv3.Cmp{clientv3.Compare(clientv3.ModRevision(key), "=", w.receipt)}
		response, err := w.etcd.Txn(ctx, slices.Concat(w.fence, conditions, first), ops, clientv3.OpGet(key))
		if err != nil {
			return err
		}
		if response.Succeeded {
			w.receipt = response.Header.Revision
			return nil
		}
		expected := w.receipt
		w.receipt = 0
		for _, found := range response.Responses[0].GetResponseRange().GetKvs() {
			if w.receipt = found.ModRevision; string(found.Value) == id {
				return nil
			}
		}
		if w.receipt == expected {
			return ErrConflict
		}
	}
}

// sweep deletes every table but one.
func (w *Writer) sweep(keep string) []clientv3.Op {
	all, kept := w.keys.tables(), w.keys.table(keep)
	return []clientv3.Op{
		clientv3.OpDelete(all, clientv3.WithRange(kept)),
		clientv3.OpDelete(clientv3.GetPrefixRangeEnd(kept), clientv3.WithRange(clientv3.GetPrefixRangeEnd(all))),
	}
}

// batches groups the puts into requests that etcd accepts.
func batches(dir string, entries []entry) [][]clientv3.Op {
	var all [][]clientv3.Op
	filled := 0
	for _, e := range entries {
		size := len(dir) + len(e.key) + len(e.value)
		if len(all) == 0 || len(all[len(all)-1]) == maxRequestOps || filled+size > maxRequestBytes {
			all, filled = append(all, nil), 0
		}
		all[len(all)-1] = append(all[len(all)-1], clientv3.OpPut(dir+e.key, e.value))
		filled += size
	}
	return all
}
