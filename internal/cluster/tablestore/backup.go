package tablestore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// relative names the keys without any prefix.
const relative keys = ""

// Backup is what was stored under a prefix at one moment. Keys that it knows nothing of, such as
// those of a later version, are carried as they are. It may be restored under another prefix.
type Backup struct {
	MadeAt time.Time
	// Table is the one that was in force, or nil.
	Table     *sluicev1.Table
	Overrides *sluicev1.Overrides
	// History lists the generations that can be rolled back to.
	History []uint64

	values map[string][]byte // by relative key
}

// Directory is what all the keys under a prefix begin with.
func Directory(prefix string) string { return string(newKeys(prefix)) }

// isPassing says that a key matters only to the processes that are running.
func isPassing(key string) bool {
	return key == relative.leader() || key == relative.claim() || key == relative.receipt()
}

func isTable(key string) bool {
	return key == relative.pointer() || strings.HasPrefix(key, relative.tables())
}

// checkOwn refuses the keys of a fleet whose prefix lies inside this one, which a restore would replace.
func checkOwn(key string) error {
	if inner, found := strings.CutSuffix(key, "/"+relative.pointer()); found {
		return fmt.Errorf("another fleet keeps its keys under %q inside this prefix; give each fleet a prefix that is not inside another", inner)
	}
	return nil
}

// NewBackup takes every key under the prefix, as of one revision. It leaves out tables that are
// half written or damaged, since the next round or a rollback could not use them either.
func NewBackup(prefix string, stored map[string][]byte, now time.Time) (*Backup, error) {
	b := &Backup{MadeAt: now.UTC().Truncate(time.Second), values: map[string][]byte{}}
	for key, value := range stored {
		if key = strings.TrimPrefix(key, Directory(prefix)); !isPassing(key) {
			b.values[key] = value
		}
	}
	table, id, err := b.readTable()
	if err != nil && !errors.Is(err, ErrDamaged) {
		return nil, err
	}
	_, damaged := b.readHistory()
	maps.DeleteFunc(b.values, func(key string, _ []byte) bool {
		inForce := table != nil && (key == relative.pointer() || strings.HasPrefix(key, relative.table(id)))
		return isTable(key) && !inForce || slices.ContainsFunc(damaged, func(generation uint64) bool { return strings.HasPrefix(key, relative.archive(generation)) })
	})
	if len(b.values) == 0 {
		return nil, fmt.Errorf("nothing is stored under the prefix %s yet, so there is nothing to back up", Directory(prefix))
	}
	return b, b.check()
}

// check reads all that it can, and fills in the exported fields.
func (b *Backup) check() (err error) {
	for key, value := range b.values {
		if err := checkOwn(key); err != nil {
			return err
		}
		if isPassing(key) || len(key)+len(value) > maxValueBytes {
			return fmt.Errorf("the key %.100q cannot be restored", key)
		}
	}
	if b.Table, _, err = b.readTable(); err != nil {
		return err
	}
	var damaged []uint64
	if b.History, damaged = b.readHistory(); len(damaged) > 0 {
		return fmt.Errorf("%w: generation %d", ErrDamaged, damaged[0])
	}
	if value, stored := b.values[relative.overrides()]; stored {
		b.Overrides, err = decodeOverrides(relative.overrides(), value)
	}
	return err
}

// under returns the entries in a directory, in order.
func (b *Backup) under(dir string) (entries []entry) {
	for key, value := range b.values {
		if rest, found := strings.CutPrefix(key, dir); found {
			entries = append(entries, entry{rest, string(value)})
		}
	}
	slices.SortFunc(entries, func(x, y entry) int { return strings.Compare(x.key, y.key) })
	return entries
}

func (b *Backup) readTable() (table *sluicev1.Table, id string, err error) {
	value, stored := b.values[relative.pointer()]
	if !stored {
		return nil, "", nil
	}
	p, err := decodePointer(value)
	if err != nil {
		return nil, "", err
	}
	parts := b.under(relative.table(p.ID))
	if len(parts) != p.Parts {
		return nil, "", fmt.Errorf("%w: it has %d of %d parts", ErrDamaged, len(parts), p.Parts)
	}
	var all []*sluicev1.Row
	for _, e := range parts {
		rows, _, err := decodePart([]byte(e.value))
		if err != nil {
			return nil, "", fmt.Errorf("%w: %w", ErrDamaged, err)
		}
		all = append(all, rows...)
	}
	return p.table(all), p.ID, nil
}

func (b *Backup) readHistory() (whole, damaged []uint64) {
	packed := map[uint64][]byte{}
	for _, e := range b.under(relative.history()) {
		digits, _, _ := strings.Cut(e.key, "/")
		if generation, err := strconv.ParseUint(digits, 10, 64); err == nil {
			packed[generation] = append(packed[generation], e.value...)
		}
	}
	for _, generation := range slices.Sorted(maps.Keys(packed)) {
		if _, err := unpack(bytes.NewReader(packed[generation])); err == nil {
			whole = append(whole, generation)
		} else {
			damaged = append(damaged, generation)
		}
	}
	return whole, damaged
}

// HasLearnt says that the backup holds a learnt model.
func (b *Backup) HasLearnt() bool { return len(b.under(relative.beliefs())) > 0 }

// Backup reads all the keys at one revision. It needs only the right to read them.
func (r *Reader) Backup(ctx context.Context) (*Backup, error) {
	response, err := r.etcd.GetLarge(ctx, string(r.keys), clientv3.WithPrefix())
	if err != nil {
		return nil, fmt.Errorf("read %s from etcd: %w", r.keys, err)
	}
	stored := map[string][]byte{}
	for _, kv := range response.Kvs {
		stored[string(kv.Key)] = kv.Value
	}
	return NewBackup(string(r.keys), stored, time.Now())
}

// Replace makes the keys those of a backup, and returns the generation of its table. That is its
// own, unless the fleet has got as far: generations rise, so that readers and the history keep their order.
// After an error the table is whole but the rest may be mixed, and Replace can be called again.
func (w *Writer) Replace(ctx context.Context, b *Backup) (generation uint64, err error) {
	stale, err := w.keysNotIn(ctx, b)
	if err != nil {
		return 0, err
	}
	old, err := w.head(ctx)
	if err != nil {
		return 0, err
	}
	// A running optimizer takes missing overrides for lost ones, and would put back its own.
	values := map[string][]byte{relative.overrides(): []byte("{}")}
	maps.Copy(values, b.values)
	var entries []entry
	for _, key := range slices.Sorted(maps.Keys(values)) {
		if !isTable(key) {
			entries = append(entries, entry{key, string(values[key])})
		}
	}
	for _, ops := range slices.AppendSeq(batches(string(w.keys), entries), slices.Chunk(stale, maxRequestOps)) {
		if err := w.commit(ctx, ops); err != nil {
			return 0, fmt.Errorf("write %s to etcd: %w", w.keys, err)
		}
	}
	if b.Table == nil {
		return 0, nil
	}
	table := b.Table
	if old.Generation >= table.GetGeneration() {
		table = proto.CloneOf(table)
		table.PublishedAt, table.Reason = timestamppb.Now(), fmt.Sprintf("an operator restored generation %d from a backup", table.GetGeneration())
	}
	w.highest, w.damaged = max(b.Table.GetGeneration(), 1)-1, true
	table, err = w.Publish(ctx, table)
	return table.GetGeneration(), err
}

// keysNotIn returns the deletions that a restore needs. Publish sweeps away the tables.
func (w *Writer) keysNotIn(ctx context.Context, b *Backup) (deletions []clientv3.Op, err error) {
	response, err := w.etcd.Get(ctx, string(w.keys), clientv3.WithPrefix(), clientv3.WithKeysOnly())
	if err != nil {
		return nil, fmt.Errorf("read %s from etcd: %w", w.keys, err)
	}
	for _, kv := range response.Kvs {
		key := strings.TrimPrefix(string(kv.Key), string(w.keys))
		if err := checkOwn(key); err != nil {
			return nil, err
		}
		if _, kept := b.values[key]; !kept && !isPassing(key) && !isTable(key) && key != relative.overrides() {
			deletions = append(deletions, clientv3.OpDelete(string(kv.Key)))
		}
	}
	return deletions, nil
}
