package attach

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/sluice-lb/sluice/internal/output/haproxy"
)

const (
	stateFormat   = 1
	maxStateBytes = 64 << 20
	stateSuffix   = ".json"
)

// errTaken says that another attachment steers the backend.
var errTaken = errors.New("another 'sluice attach' steers it; stop that one, or give --advise-only")

// stateFile keeps a backend's ledger through a crash. Whoever has it open has the sole right to change the backend.
type stateFile struct {
	path string
	lock *os.File
}

type storedLedger struct {
	Format int `json:"format"`
	ledger
}

// statePrefix begins the paths of all the files for one socket. By default they lie beside it, where every
// attachment looks whatever its user or container, and otherwise in the user's directory for state.
func statePrefix(socket, dir string) (string, error) {
	prefix := func(dir, socket string) string { return filepath.Join(dir, "sluice-"+digest(socket)+"-") }
	if haproxy.Network(socket) == "unix" {
		socket = resolve(socket)
		// Where anyone may write, anyone could plant values to be restored.
		if info, err := os.Stat(filepath.Dir(socket)); dir == "" && err == nil && info.Mode().Perm()&0o002 == 0 && writable(filepath.Dir(socket)) {
			return prefix(filepath.Dir(socket), filepath.Base(socket)), nil
		}
	}
	candidates := []string{dir}
	if dir == "" {
		candidates = userStateDirs()
	}
	for _, candidate := range candidates {
		if os.MkdirAll(candidate, 0o700) == nil && writable(candidate) && (dir != "" || owned(candidate)) {
			return prefix(candidate, socket), nil
		}
	}
	return "", Unsuitable(fmt.Sprintf("nowhere to record the original settings: cannot write in %s; give --state-dir a directory", strings.Join(candidates, " or ")))
}

// resolve gives a socket one path however it is spelt, and whether or not it exists just now.
func resolve(socket string) string {
	socket, _ = filepath.Abs(socket)
	if whole, err := filepath.EvalSymlinks(socket); err == nil {
		return whole
	} else if dir, err := filepath.EvalSymlinks(filepath.Dir(socket)); err == nil {
		return filepath.Join(dir, filepath.Base(socket))
	}
	return socket
}

func writable(dir string) bool { return unix.Access(dir, unix.W_OK) == nil }

func owned(dir string) bool {
	var info unix.Stat_t
	return unix.Stat(dir, &info) == nil && int(info.Uid) == os.Geteuid() && info.Mode&0o002 == 0
}

func userStateDirs() (dirs []string) {
	if fromSystemd, _, _ := strings.Cut(os.Getenv("STATE_DIRECTORY"), ":"); fromSystemd != "" {
		dirs = append(dirs, fromSystemd)
	}
	if base := os.Getenv("XDG_STATE_HOME"); base != "" {
		dirs = append(dirs, filepath.Join(base, "sluice"))
	} else if home, err := os.UserHomeDir(); err == nil {
		dirs = append(dirs, filepath.Join(home, ".local", "state", "sluice"))
	}
	return append(dirs, filepath.Join(os.TempDir(), fmt.Sprint("sluice-state-", os.Geteuid())))
}

func digest(text string) string { return fmt.Sprintf("%.6x", sha256.Sum256([]byte(text))) }

// recordedBackends are those that have a state file.
func recordedBackends(prefix string) (backends []string) {
	files, _ := os.ReadDir(filepath.Dir(prefix))
	for _, file := range files {
		rest, ours := strings.CutPrefix(file.Name(), filepath.Base(prefix))
		if name, isState := strings.CutSuffix(rest, stateSuffix); ours && isState && plainName.MatchString(name) {
			backends = append(backends, name)
		}
	}
	return backends
}

func openStateFile(prefix, backend string) (*stateFile, error) {
	// The lock file stays for good: were it removed, two processes could each lock a file of that name.
	lock, err := os.OpenFile(prefix+backend+".lock", os.O_RDONLY|os.O_CREATE|syscall.O_NOFOLLOW, 0o644)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		_ = lock.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			err = errTaken
		}
		return nil, err
	}
	return &stateFile{path: prefix + backend + stateSuffix, lock: lock}, nil
}

func (f *stateFile) close() { _ = f.lock.Close() }

// load returns an empty ledger if there is no file. One that it cannot decode is set aside.
func (f *stateFile) load() (ledger, error) {
	file, err := os.Open(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return ledger{}, nil
	} else if err != nil {
		return ledger{}, err
	}
	defer func() { _ = file.Close() }()
	l, err := decodeLedger(io.LimitReader(file, maxStateBytes))
	if err != nil {
		kept := f.path + ".damaged"
		_ = os.Rename(f.path, kept)
		return ledger{}, fmt.Errorf("%s: %w", kept, err)
	}
	return l, nil
}

func decodeLedger(from io.Reader) (ledger, error) {
	var stored storedLedger
	if err := json.NewDecoder(from).Decode(&stored); err != nil {
		return ledger{}, err
	} else if stored.Format != stateFormat {
		return ledger{}, fmt.Errorf("format %d is not known to this version", stored.Format)
	}
	for name, e := range stored.Servers {
		if e == nil || e.Weight.Original < 0 || e.Weight.Original > maxWeight || e.MaxConn.Original < 0 {
			return ledger{}, fmt.Errorf("server %q has no usable values", name)
		}
	}
	return stored.ledger, nil
}

// save replaces the file whole. It does not wait for the disk: what takes the machine down ends HAProxy's settings too.
func (f *stateFile) save(l ledger) error {
	text, err := json.Marshal(storedLedger{stateFormat, l})
	if err != nil {
		return err
	}
	draft, err := os.OpenFile(f.path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC|syscall.O_NOFOLLOW, 0o644)
	if err != nil {
		return err
	}
	_, err = draft.Write(text)
	if err = cmp.Or(err, draft.Close()); err != nil {
		return err
	}
	return os.Rename(draft.Name(), f.path)
}

func (f *stateFile) remove() { _ = os.Remove(f.path) }

// claimProcess keeps out an attachment that reaches the same process by another socket, or keeps its state
// elsewhere. The claim is a name in Linux's abstract namespace, which ends with its holder.
func claimProcess(p process, backend string) (release func(), err error) {
	if runtime.GOOS != "linux" {
		return func() {}, nil
	}
	name := "@sluice-attach-" + digest(fmt.Sprint(p.Node, p.PID, p.Started, backend))
	claim, err := net.ListenPacket("unixgram", name)
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, errTaken
	} else if err != nil {
		return func() {}, nil //nolint:nilerr // A sandbox may forbid the claim, and the file's lock remains.
	}
	return func() { _ = claim.Close() }, nil
}
