package datadir

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"go.etcd.io/bbolt"
	bbolterrors "go.etcd.io/bbolt/errors"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/server/v3/storage/schema"
	"google.golang.org/protobuf/proto"
)

const (
	lockTime = 500 * time.Millisecond
	// A key of the bucket of revisions has this length, and one byte more if it records a deletion.
	revisionBytes = 17
)

var (
	errOpenElsewhere = errors.New("is open in another program")

	revisionBucket = string(schema.Key.Name())
	metaBucket     = string(schema.Meta.Name())
)

// database is what one reading of the file found.
type database struct {
	// applied is the index of the last entry of the log that it holds.
	applied     uint64
	transaction int
	checksum    uint32
}

func (db database) seal() string { return fmt.Sprintf("%d %08x\n", db.transaction, db.checksum) }

// Seal records a checksum of the database, which has none of its own. etcd must have stopped.
// It counts until the next write, so a version that knows nothing of it may run in between.
func (d Dir) Seal() error {
	db, err := d.walkDatabase(nil)
	if err != nil {
		return err
	}
	return os.WriteFile(d.checksum(), []byte(db.seal()), 0o600)
}

func (d Dir) readDatabase(visit visitor) (database, error) {
	db, err := d.walkDatabase(visit)
	if errors.Is(err, bbolterrors.ErrTimeout) {
		return db, curable{fmt.Errorf("its database %s %w", d.database(), errOpenElsewhere), "Stop that program"}
	}
	if failure, is := errors.AsType[*fs.PathError](err); is {
		return db, failure
	}
	if err != nil {
		return db, fmt.Errorf("its database %s is corrupt or cut short (%w)", d.database(), err)
	}
	var sealed database
	text, _ := os.ReadFile(d.checksum())
	_, _ = fmt.Sscanf(string(text), "%d %x", &sealed.transaction, &sealed.checksum)
	if sealed.seal() == string(text) && sealed.transaction == db.transaction && sealed.checksum != db.checksum {
		return db, fmt.Errorf("its database %s is corrupt: it does not match the checksum in %s", d.database(), d.checksum())
	}
	return db, nil
}

func (d Dir) walkDatabase(visit visitor) (db database, err error) {
	opened, err := bbolt.Open(d.database(), 0, &bbolt.Options{ReadOnly: true, Timeout: lockTime})
	if err != nil {
		return db, err
	}
	defer func() { _ = opened.Close() }()
	file, err := os.Open(d.database())
	if err != nil {
		return db, err
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	if err != nil {
		return db, err
	}
	sum := crc32.New(crc32.MakeTable(crc32.Castagnoli))
	err = opened.View(func(tx *bbolt.Tx) error {
		if tx.Size() > info.Size() {
			return fmt.Errorf("it has %d of %d bytes", info.Size(), tx.Size())
		}
		db.transaction = tx.ID()
		pageBytes := int64(opened.Info().PageSize)
		pages := tree{file: file, pageBytes: uint64(pageBytes), reached: make([]bool, tx.Size()/pageBytes)}
		pages.visit = func(bucket string, key, value []byte) error {
			fmt.Fprintf(sum, "%s %d %d %s", bucket, len(key), len(value), key)
			_, _ = sum.Write(value)
			if err := db.note(bucket, key, value); err != nil || visit == nil {
				return err
			}
			return visit(bucket, key, value)
		}
		return pages.walk(uint64(tx.Cursor().Bucket().Root()), span{})
	})
	db.checksum = sum.Sum32()
	return db, err
}

func (db *database) note(bucket string, key, value []byte) error {
	switch {
	case bucket == revisionBucket:
		_, _, err := decodeRevision(key, value)
		return err
	case bucket == metaBucket && string(key) == string(schema.MetaConsistentIndexKeyName):
		_, err := binary.Decode(value, binary.BigEndian, &db.applied)
		return err
	}
	return nil
}

func decodeRevision(key, value []byte) (change *mvccpb.KeyValue, deleted bool, err error) {
	change, deleted = new(mvccpb.KeyValue), len(key) == revisionBytes+1
	if len(key) != revisionBytes && !deleted || proto.Unmarshal(value, change) != nil ||
		!deleted && change.ModRevision != int64(binary.BigEndian.Uint64(key)) {
		return nil, false, errors.New("a stored value is unreadable")
	}
	return change, deleted, nil
}

// Contents are keys that were read straight from the database.
type Contents struct {
	Keys map[string][]byte
	// Behind says that the log holds later entries, as it may after a crash. Only etcd can apply them.
	Behind bool
	// LogDamage, if not nil, is why the log cannot tell. It may have held the last tenth of a second before a crash.
	LogDamage error
}

// Read returns the keys with a prefix. It changes nothing, and works on a disk that is full or read-only.
func (d Dir) Read(prefix string) (Contents, error) {
	if _, err := os.Stat(string(d)); errors.Is(err, fs.ErrNotExist) {
		return Contents{}, fmt.Errorf("data directory %s does not exist", d)
	}
	contents := Contents{Keys: map[string][]byte{}}
	found, err := d.inspect(func(bucket string, key, value []byte) error {
		if bucket != revisionBucket {
			return nil
		}
		change, deleted, err := decodeRevision(key, value)
		if name := string(change.GetKey()); deleted {
			delete(contents.Keys, name)
		} else if strings.HasPrefix(name, prefix) {
			contents.Keys[name] = change.GetValue()
		}
		return err
	})
	if damage, is := errors.AsType[logDamage](err); is {
		contents.LogDamage = damage
		return contents, nil
	}
	if errors.Is(err, errOpenElsewhere) {
		return Contents{}, fmt.Errorf("data directory %s %w", d, ErrInUse)
	}
	contents.Behind = found.log.last > found.database.applied
	return contents, d.Explain(err)
}

// CopyTo copies etcd's files into another data directory.
func (d Dir) CopyTo(other Dir) error {
	if err := os.CopyFS(other.log(), os.DirFS(d.log())); err != nil {
		return err
	}
	return os.CopyFS(filepath.Dir(other.database()), os.DirFS(filepath.Dir(d.database())))
}
