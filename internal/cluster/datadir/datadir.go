// Package datadir decides whether the embedded etcd's data directory can be used, before etcd opens it.
//
// etcd expects peers that can make up for what it has lost. Given a damaged directory it may
// panic, wait for ever, erase the rest of its log or start empty. So everything is first read
// here, without a change, and each refusal gives the cause and the cure.
package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"go.etcd.io/etcd/client/pkg/v3/fileutil"
)

// ErrInUse means that a running server has the directory.
var ErrInUse = errors.New("is in use by another sluice")

// Dir is the path of a data directory.
type Dir string

func (d Dir) join(names ...string) string {
	return filepath.Join(append([]string{string(d)}, names...)...)
}

// Etcd is the directory that etcd itself is given.
func (d Dir) Etcd() string { return d.join("etcd") }

func (d Dir) database() string { return d.join("etcd", "member", "snap", "db") }
func (d Dir) log() string      { return d.join("etcd", "member", "wal") }
func (d Dir) checksum() string { return d.join("etcd", "checksum") }
func (d Dir) lock() string     { return d.join("lock") }

// endpoint holds the URL of the latest start. That it exists shows that there was one.
func (d Dir) endpoint() string { return d.join("etcd-endpoint") }

// Endpoint returns the URL of the latest start, or nothing.
func (d Dir) Endpoint() string {
	if info, err := os.Stat(d.endpoint()); err != nil || !info.Mode().IsRegular() {
		return ""
	}
	text, _ := os.ReadFile(d.endpoint())
	return strings.TrimSpace(string(text))
}

// Started records that etcd serves at that URL.
func (d Dir) Started(endpoint string) error {
	return os.WriteFile(d.endpoint(), []byte(endpoint+"\n"), 0o600)
}

// Lock makes the directory if need be, and takes it. It fails at once where etcd would wait for ever.
func (d Dir) Lock() (unlock func(), err error) {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return nil, d.Explain(err)
	}
	// This comes first for the sake of its plainer errors.
	if err := checkWritable(d.lock()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, d.Explain(err)
	}
	lock, err := fileutil.TryLockFile(d.lock(), os.O_RDWR|os.O_CREATE, 0o600)
	if errors.Is(err, fileutil.ErrLocked) {
		return nil, fmt.Errorf("data directory %s %w: stop that one or choose another directory", d, ErrInUse)
	}
	if err != nil {
		return nil, d.Explain(err)
	}
	return func() { _ = lock.Close() }, nil // Nothing was written to it.
}

// Prepare returns nil if etcd can start on the directory, which must be locked, and will then hold
// all that it held. It changes nothing until every check has passed, and then drops only what a crash left unfinished.
func (d Dir) Prepare() (Finding, error) {
	err := d.checkAccess()
	if err != nil {
		return Empty, d.Explain(err)
	}
	found, err := d.inspect(nil)
	if err == nil {
		err = d.checkRoom(found.empty)
	}
	if err == nil {
		err = checkAddressSpace()
	}
	switch {
	case err != nil:
		return Empty, d.Explain(err)
	case found.empty:
		// A first start that was cut short may have left a log with no entries, from which etcd never elects itself.
		return Empty, d.Explain(found.log.discard())
	case found.log.torn != nil:
		return Torn, d.Explain(found.log.torn.drop())
	}
	return Whole, nil
}

// Finding is the state in which a usable directory was found.
type Finding int

// The findings.
const (
	// Empty is a directory in which etcd has never served.
	Empty Finding = iota
	Whole
	// Torn is whole but for the end of a write that was under way in a crash.
	Torn
)

type inspection struct {
	empty    bool
	database database
	log      raftLog
}

// inspect reads the database and the log, and checks them against each other.
func (d Dir) inspect(visit visitor) (found inspection, err error) {
	_, noStart := os.Stat(d.endpoint())
	segments, err := filesIn(d.log(), ".wal")
	if err != nil {
		return found, err
	}
	info, err := os.Stat(d.database())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return found, err
	}
	if err != nil || info.Size() == 0 {
		if found.empty = noStart != nil && len(segments) == 0; found.empty {
			return found, nil
		}
		return found, fmt.Errorf("it has held data, but its database %s is missing or empty", d.database())
	}
	if found.database, err = d.readDatabase(visit); err != nil {
		return found, err
	}
	if len(segments) == 0 {
		// A crash in the very first start leaves a database to which nothing was applied.
		if found.empty = noStart != nil && found.database.applied == 0; found.empty {
			return found, nil
		}
		return found, logDamage{fmt.Errorf("its write-ahead log %s is missing", d.log())}
	}
	if found.log, err = readLog(segments, found.database.applied); err != nil {
		return found, err
	}
	found.empty = noStart != nil && found.log.committed == 0 && found.database.applied == 0
	if found.database.applied < found.log.snapshot.GetIndex() {
		return found, fmt.Errorf("its database %s is older than its write-ahead log can make up for: it ends at entry %d, and the log resumes at %d",
			d.database(), found.database.applied, found.log.snapshot.GetIndex())
	}
	return found, nil
}

// filesIn returns the paths with that suffix, in order. A directory that does not exist has none.
func filesIn(dir, suffix string) (paths []string, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), suffix) {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	return paths, nil
}

// logDamage is damage that has spared the database.
type logDamage struct{ error }

// curable is a cause that comes with its own cure.
type curable struct {
	error
	cure string
}

func (c curable) Unwrap() error { return c.error }

// Explain adds the directory and the cure to what went wrong in it. It returns nil for nil.
func (d Dir) Explain(cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("data directory %s cannot be used: %w. %s", d, cause, d.cure(cause))
}

func (d Dir) cure(cause error) string {
	// etcd passes many errors on as text.
	is := func(number syscall.Errno) bool { return strings.Contains(cause.Error(), number.Error()) }
	if known, has := errors.AsType[curable](cause); has {
		return known.cure
	}
	switch _, databaseWhole := errors.AsType[logDamage](cause); {
	case is(syscall.ENOSPC), is(syscall.EDQUOT):
		return "Free some space on that disk, or move the directory to a larger one and give that as --data-dir"
	case is(syscall.EFBIG):
		return "Raise the limit on a file's size (ulimit -f, or LimitFSIZE in a systemd unit)"
	case is(syscall.EMFILE):
		return "Raise the limit on open files (ulimit -n, or LimitNOFILE in a systemd unit)"
	case is(syscall.ENOMEM):
		return "Raise the limit on address space (ulimit -v, or LimitAS in a systemd unit), or use an outside etcd with --etcd"
	case is(syscall.EROFS):
		return "Mount its file system for writing, or copy the directory to one that is and give that as --data-dir"
	case is(syscall.EACCES), is(syscall.EPERM):
		return fmt.Sprintf("Run sluice as the directory's owner, or let user %d read and write all of it (chown -R, chmod -R u+rwX)", os.Geteuid())
	case is(syscall.ENOTDIR), is(syscall.EISDIR), is(syscall.EEXIST), is(syscall.ELOOP):
		return "Move what is in the way, or give a directory as --data-dir"
	case databaseWhole:
		return fmt.Sprintf("Its database is whole: save it with 'sluice backup FILE --data-dir %s', move the directory aside, and run 'sluice restore FILE --data-dir %[1]s'", d)
	}
	return fmt.Sprintf("Move the directory aside. Then restore a backup with 'sluice restore FILE --data-dir %s', or start again with no overrides, history or learnt model", d)
}
