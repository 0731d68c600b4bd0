package datadir

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"go.etcd.io/etcd/client/pkg/v3/fileutil"
	"go.etcd.io/etcd/server/v3/storage/wal"
	"go.etcd.io/etcd/server/v3/storage/wal/walpb"
	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"
)

// A record follows a little-endian word, whose low 56 bits are its length, and is padded to a word.
const (
	wordBytes  = 8
	lengthMask = 1<<56 - 1
)

// raftLog is what the write-ahead log holds.
type raftLog struct {
	segments  []string
	last      uint64 // the index of the last entry
	committed uint64
	snapshots []*walpb.Snapshot
	snapshot  *walpb.Snapshot // the one from which etcd will replay
	torn      *tornTail
}

func (l *raftLog) discard() (err error) {
	for _, path := range l.segments {
		err = errors.Join(err, os.Remove(path))
	}
	return err
}

// tornTail is the part of the last segment that follows the last whole record.
type tornTail struct {
	path   string
	offset int64
}

func (t *tornTail) drop() error { return os.Truncate(t.path, t.offset) }

// readLog reads every segment. An entry is on disk before it is applied, so a log that ends before
// the last applied entry has lost more than a crash can take.
func readLog(segments []string, applied uint64) (log raftLog, err error) {
	dir := filepath.Dir(segments[0])
	log.segments = segments
	damaged := func(format string, how ...any) error {
		return logDamage{fmt.Errorf("its write-ahead log %s %s", dir, fmt.Sprintf(format, how...))}
	}
	var checksum uint32
	for i, path := range segments {
		var broken error
		if broken, err = log.readSegment(path, &checksum); err != nil {
			return log, err
		}
		if broken != nil && (i < len(segments)-1 || log.torn == nil) {
			return log, damaged("is corrupt or cut short in %s (%v)", filepath.Base(path), broken)
		}
	}
	for _, snapshot := range log.snapshots {
		if snapshot.GetIndex() <= log.committed {
			log.snapshot = snapshot
		}
	}
	if log.last < applied || log.snapshot == nil {
		return log, damaged("is cut short or corrupt: it ends at entry %d, and the database has reached entry %d", log.last, applied)
	}
	opened, err := wal.OpenForRead(nil, dir, log.snapshot)
	if err != nil {
		return log, damaged("is missing a segment (%v)", err)
	}
	_ = opened.Close() // It was only read.
	return log, nil
}

// readSegment tells damage to the file from a failure to read it. The checksum runs on from one segment to the next.
func (l *raftLog) readSegment(path string, checksum *uint32) (broken, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	decoder := wal.NewDecoder(fileutil.NewFileReader(file))
	decoder.UpdateCRC(*checksum)
	for record := new(walpb.Record); broken == nil; {
		if broken = decoder.Decode(record); broken == nil {
			if err := l.add(record, decoder); err != nil {
				return err, nil
			}
		}
	}
	if *checksum = decoder.LastCRC(); errors.Is(broken, io.EOF) {
		return nil, nil
	}
	offset := decoder.LastOffset()
	rest, err := io.ReadAll(io.NewSectionReader(file, offset, 2*wal.SegmentSizeBytes))
	if errors.Is(broken, io.ErrUnexpectedEOF) || isLastRecord(rest) {
		l.torn = &tornTail{path, offset}
	}
	return broken, err
}

// isLastRecord says that only unused space follows the first record.
func isLastRecord(rest []byte) bool {
	written := len(bytes.TrimRight(rest, "\x00"))
	return written <= wordBytes || uint64(written) < wordBytes+binary.LittleEndian.Uint64(rest)&lengthMask+wordBytes
}

func (l *raftLog) add(record *walpb.Record, decoder wal.Decoder) (err error) {
	switch record.GetType() {
	case wal.EntryType:
		var entry raftpb.Entry
		err = proto.Unmarshal(record.GetData(), &entry)
		l.last = entry.GetIndex()
	case wal.StateType:
		var state raftpb.HardState
		err = proto.Unmarshal(record.GetData(), &state)
		l.committed = state.GetCommit()
	case wal.SnapshotType:
		snapshot := new(walpb.Snapshot)
		err = proto.Unmarshal(record.GetData(), snapshot)
		l.snapshots, l.last = append(l.snapshots, snapshot), max(l.last, snapshot.GetIndex())
	case wal.CrcType:
		if sum := decoder.LastCRC(); sum != 0 && sum != record.GetCrc() {
			return errors.New("it does not follow on from the segment before it")
		}
		decoder.UpdateCRC(record.GetCrc())
	case wal.MetadataType:
	default:
		err = fmt.Errorf("a record has the unknown type %d", record.GetType())
	}
	return err
}
