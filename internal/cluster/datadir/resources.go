package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"go.etcd.io/etcd/client/pkg/v3/fileutil"
	"go.etcd.io/etcd/server/v3/storage/wal"
)

// growthBytes is the least room for the database to grow in. It grows by up to 16 MiB at a time.
const growthBytes = 16 << 20

// checkAccess tries every file as etcd will, which would otherwise find out half-way through its start.
func (d Dir) checkAccess() error {
	// Each of these may be a link to another disk, which a walk does not follow.
	for _, dir := range []string{d.Etcd(), filepath.Dir(d.log()), d.log(), filepath.Dir(d.database())} {
		if _, err := os.Lstat(dir); errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
			return curable{fmt.Errorf("%s is a link to nothing", dir), "Mount or put back what it leads to"}
		}
		if err := probe(dir, 0); err != nil {
			return err
		}
	}
	segments, err := filesIn(d.log(), ".wal")
	if err != nil {
		return err
	}
	for _, path := range append(segments, d.database(), d.endpoint()) {
		if err := checkWritable(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func checkWritable(path string) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return curable{fmt.Errorf("%s is not a regular file", path), "Move it away, and put back the file if there was one"}
	}
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	return file.Close()
}

// checkRoom takes the space for a moment, since quotas and limits do not show in the free space.
// etcd keeps a segment of its log in use and the next one ready, each at its full size.
func (d Dir) checkRoom(empty bool) error {
	dir, needed := d.log(), growthBytes+wal.SegmentSizeBytes
	if empty {
		dir, needed = string(d), needed+wal.SegmentSizeBytes
	} else if ready, _ := filesIn(d.log(), ".tmp"); len(ready) > 0 {
		needed = growthBytes // A crash left the next segment, and etcd uses it again.
	}
	if err := probe(dir, needed); err != nil {
		return fmt.Errorf("etcd needs %d MiB free: %w", needed>>20, err)
	}
	return nil
}

// probe makes a file of that size, and leaves nothing.
func probe(dir string, size int64) error {
	file, err := os.CreateTemp(dir, ".probe")
	if err == nil {
		defer func() { _ = file.Close() }()
		if err = os.Remove(file.Name()); err == nil && size > 0 {
			err = fileutil.Preallocate(file, size, true)
		}
	}
	if failure, is := errors.AsType[*fs.PathError](err); is {
		err = failure.Err
	}
	if err != nil {
		return fmt.Errorf("write in %s: %w", dir, err)
	}
	return nil
}
