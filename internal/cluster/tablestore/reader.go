package tablestore

import (
	"context"
	"errors"
	"fmt"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/sluice-lb/sluice/internal/cluster/etcdcall"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// ErrDamaged means that the pointer names rows that are missing or unreadable.
var ErrDamaged = errors.New("the stored table is damaged")

// Reader follows the table under one prefix. It is for one goroutine at a time.
type Reader struct {
	etcd   *etcdcall.Caller
	watch  *etcdcall.Watch
	keys   keys
	origin string

	seen  etcdcall.Sighting // by the last Read
	id    string
	table *sluicev1.Table
}

// NewReader returns a reader of one origin's rows or, for an empty origin, of all rows.
func NewReader(client *clientv3.Client, prefix, origin string) *Reader {
	etcd, keys := etcdcall.New(client), newKeys(prefix)
	return &Reader{etcd: etcd, watch: etcd.Watch(keys.pointer()), keys: keys, origin: origin}
}

// head is the pointer as one read found it.
type head struct {
	pointer
	modified int64 // the key's revision; 0 when it does not exist
	revision int64 // the store's revision
}

func (r *Reader) head(ctx context.Context) (head, error) {
	response, err := r.etcd.Get(ctx, r.keys.pointer())
	if err != nil {
		return head{}, fmt.Errorf("read %s from etcd: %w", r.keys.pointer(), err)
	}
	h := head{revision: response.Header.Revision}
	if len(response.Kvs) == 0 {
		return h, nil
	}
	h.modified = response.Kvs[0].ModRevision
	if h.pointer, err = decodePointer(response.Kvs[0].Value); err != nil {
		return head{}, fmt.Errorf("%s: %w", r.keys.pointer(), err)
	}
	return h, nil
}

// Read returns the table in force, or nil if there is none. While the table stays the same,
// Read costs one small request and returns the same pointer. Callers must not change the table.
func (r *Reader) Read(ctx context.Context) (*sluicev1.Table, error) {
	for {
		h, err := r.head(ctx)
		if err != nil {
			return nil, err
		}
		r.seen = etcdcall.Sighting{Revision: h.revision, Modified: h.modified}
		// Generations and revisions repeat after a restore from a snapshot. Ids do not.
		if h.ID == r.id {
			return r.table, nil
		}
		if h.modified == 0 {
			r.id, r.table = "", nil
			return nil, nil
		}
		rows, err := r.rows(ctx, h)
		if errors.Is(err, rpctypes.ErrCompacted) || errors.Is(err, rpctypes.ErrFutureRev) {
			continue
		}
		if err != nil {
			return nil, err
		}
		r.id, r.table = h.ID, h.table(rows)
		return r.table, nil
	}
}

func (r *Reader) rows(ctx context.Context, h head) ([]*sluicev1.Row, error) {
	dir := r.keys.table(h.ID)
	if r.origin != "" {
		dir += originDir(r.origin)
	}
	response, err := r.etcd.GetLarge(ctx, dir, clientv3.WithPrefix(), clientv3.WithRev(h.revision))
	if err != nil {
		return nil, fmt.Errorf("read %s from etcd: %w", dir, err)
	}
	var all []*sluicev1.Row
	want := h.Parts
	for _, kv := range response.Kvs {
		rows, parts, err := decodePart(kv.Value)
		if err != nil {
			return nil, fmt.Errorf("%w: %s: %w", ErrDamaged, kv.Key, err)
		}
		all = append(all, rows...)
		if r.origin != "" {
			want = parts
		}
	}
	found := len(response.Kvs)
	if found == 0 && r.origin != "" {
		// The origin has no rows, unless they were deleted: only the whole table's count can tell.
		dir = r.keys.table(h.ID)
		count, err := r.etcd.Get(ctx, dir, clientv3.WithPrefix(), clientv3.WithRev(h.revision), clientv3.WithCountOnly())
		if err != nil {
			return nil, fmt.Errorf("read %s from etcd: %w", dir, err)
		}
		found = int(count.Count)
	}
	if found != want {
		return nil, fmt.Errorf("%w: %s holds %d of %d parts", ErrDamaged, dir, found, want)
	}
	return all, nil
}

// AwaitChange returns true when the pointer may have changed since the last Read, and false when
// ctx ends. Give it a deadline, and Read again either way: a watch can hang without a sign.
func (r *Reader) AwaitChange(ctx context.Context) bool { return r.watch.Await(ctx, r.seen) }

// Close ends the watch that AwaitChange keeps open.
func (r *Reader) Close() { r.watch.Close() }
