package tablestore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// keptGenerations is how many of the latest tables can be rolled back to.
	keptGenerations = 20
	// maxArchivedBytes bounds what a damaged archive can unpack to.
	maxArchivedBytes = 1 << 30
)

// ErrTooManyOverrides means that the overrides do not fit in one etcd request.
var ErrTooManyOverrides = errors.New("the overrides may take at most 1 MiB")

func (k keys) overrides() string { return string(k) + "overrides" }
func (k keys) history() string   { return string(k) + "history/" }

// archive pads the generation, so that keys sort by it.
func (k keys) archive(generation uint64) string {
	return fmt.Sprintf("%s%020d/", k.history(), generation)
}

// ReadOverrides returns the operators' settings, or nil if none are stored, and a version for WriteOverrides.
func (w *Writer) ReadOverrides(ctx context.Context) (overrides *sluicev1.Overrides, version int64, err error) {
	response, err := w.etcd.Get(ctx, w.keys.overrides())
	if err != nil {
		return nil, 0, fmt.Errorf("read %s from etcd: %w", w.keys.overrides(), err)
	}
	if len(response.Kvs) == 0 {
		return nil, 0, nil
	}
	if overrides, err = decodeOverrides(w.keys.overrides(), response.Kvs[0].Value); err != nil {
		return nil, 0, err
	}
	return overrides, response.Kvs[0].ModRevision, nil
}

func decodeOverrides(key string, value []byte) (*sluicev1.Overrides, error) {
	overrides := &sluicev1.Overrides{}
	if err := (protojson.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(value, overrides); err != nil {
		return nil, fmt.Errorf("the key %s is damaged; mend or delete it, or restore a backup: %w", key, err)
	}
	return overrides, nil
}

// WriteOverrides replaces that version of the settings, or returns ErrConflict.
func (w *Writer) WriteOverrides(ctx context.Context, overrides *sluicev1.Overrides, version int64) error {
	value, err := protojson.MarshalOptions{UseProtoNames: true}.Marshal(overrides)
	if err != nil {
		return err
	}
	if len(value) > maxRequestBytes {
		return ErrTooManyOverrides
	}
	key := w.keys.overrides()
	return w.commit(ctx, []clientv3.Op{clientv3.OpPut(key, string(value))}, clientv3.Compare(clientv3.ModRevision(key), "=", version))
}

// Archive keeps a compressed copy of a published table. It deletes those that are too old,
// and any from a future that a restore has undone.
func (w *Writer) Archive(ctx context.Context, table *sluicev1.Table) error {
	plain, err := proto.Marshal(table)
	if err != nil {
		return err
	}
	packed, err := compress(plain)
	if err != nil {
		return err
	}
	var entries []entry
	for chunk := range slices.Chunk(packed, partBytes) {
		entries = append(entries, entry{fmt.Sprintf("%06d", len(entries)), string(chunk)})
	}
	generation := table.GetGeneration()
	kept, err := w.Archived(ctx)
	if err != nil {
		return err
	}
	// They are counted, since generations jump when a backup is restored.
	var oldest uint64
	if earlier, _ := slices.BinarySearch(kept, generation); earlier >= keptGenerations {
		oldest = kept[earlier-keptGenerations+1]
	}
	prune := []clientv3.Op{
		clientv3.OpDelete(w.keys.history(), clientv3.WithRange(w.keys.archive(oldest))),
		clientv3.OpDelete(w.keys.archive(generation), clientv3.WithRange(clientv3.GetPrefixRangeEnd(w.keys.history()))),
	}
	for _, ops := range append([][]clientv3.Op{prune}, batches(w.keys.archive(generation), entries)...) {
		if err := w.commit(ctx, ops); err != nil {
			return fmt.Errorf("archive generation %d in etcd: %w", generation, err)
		}
	}
	return nil
}

// Archived lists the generations that Restore can be asked for, oldest first.
func (w *Writer) Archived(ctx context.Context) ([]uint64, error) {
	response, err := w.etcd.Get(ctx, w.keys.history(), clientv3.WithPrefix(), clientv3.WithKeysOnly())
	if err != nil {
		return nil, fmt.Errorf("read %s from etcd: %w", w.keys.history(), err)
	}
	var generations []uint64
	for _, kv := range response.Kvs {
		digits, _, _ := strings.Cut(strings.TrimPrefix(string(kv.Key), w.keys.history()), "/")
		if generation, err := strconv.ParseUint(digits, 10, 64); err == nil {
			generations = append(generations, generation)
		}
	}
	return slices.Compact(generations), nil
}

// Restore reads an archived table. The checksum of one that was cut short gives ErrDamaged.
func (w *Writer) Restore(ctx context.Context, generation uint64) (*sluicev1.Table, error) {
	response, err := w.etcd.GetLarge(ctx, w.keys.archive(generation), clientv3.WithPrefix())
	if err != nil {
		return nil, fmt.Errorf("read %s from etcd: %w", w.keys.archive(generation), err)
	}
	var packed bytes.Buffer
	for _, kv := range response.Kvs {
		packed.Write(kv.Value)
	}
	table, err := unpack(&packed)
	if err != nil {
		return nil, fmt.Errorf("%w: generation %d: %w", ErrDamaged, generation, err)
	}
	return table, nil
}

func unpack(packed io.Reader) (*sluicev1.Table, error) {
	table := &sluicev1.Table{}
	return table, decompress(packed, maxArchivedBytes, table)
}
