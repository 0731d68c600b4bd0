//go:build unix

package datadir_test

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"go.etcd.io/bbolt"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/storage/wal"

	"github.com/sluice-lb/sluice/internal/cluster/datadir"
	"github.com/sluice-lb/sluice/internal/cluster/etcdembed"
	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
)

const (
	database = "etcd/member/snap/db"
	logDir   = "etcd/member/wal"
	// keys is enough for a snapshot, a tree with branches, and several segments.
	keys = 300
)

func TestMain(m *testing.M) {
	wal.SegmentSizeBytes = 128 << 10
	m.Run()
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func valueOf(i int) string { return fmt.Sprintf("value %d %s", i, strings.Repeat("x", 1000)) }

// stopped returns a directory that holds the keys.
func stopped(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	etcd := etcdtest.Start(t, dir)
	client := etcdtest.Connect(t, etcd.Endpoint())
	must(client.Put(t.Context(), "/deleted", ""))
	must(client.Delete(t.Context(), "/deleted"))
	for i := range keys {
		must(client.Put(t.Context(), fmt.Sprint("/", i), valueOf(i)))
	}
	etcd.Close()
	return dir
}

func copyOf(t *testing.T, dir string) string {
	t.Helper()
	other := t.TempDir()
	check(os.CopyFS(other, os.DirFS(dir)))
	return other
}

func expectWhole(t *testing.T, found map[string][]byte) {
	t.Helper()
	for i := range keys {
		if got := string(found[fmt.Sprint("/", i)]); got != valueOf(i) || len(found) != keys {
			t.Fatalf("of %d keys, key %d holds %.30q", len(found), i, got)
		}
	}
}

func served(t *testing.T, dir string) (map[string][]byte, error) {
	t.Helper()
	etcd, err := etcdembed.Start(t.Context(), etcdembed.Options{Dir: dir, NoSync: true})
	if err != nil {
		return nil, err
	}
	defer etcd.Close()
	found := map[string][]byte{}
	for _, kv := range must(etcdtest.Connect(t, etcd.Endpoint()).Get(t.Context(), "/", clientv3.WithPrefix())).Kvs {
		found[string(kv.Key)] = kv.Value
	}
	return found, nil
}

func fingerprint(dir string) map[string]uint32 {
	sums := map[string]uint32{}
	check(filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if sums[path] = 0; err == nil && entry.Type().IsRegular() {
			sums[path] = crc32.ChecksumIEEE(must(os.ReadFile(path)))
		}
		return err
	}))
	return sums
}

// harm is done to a data directory.
type harm func(dir string)

func remove(name string) harm {
	return func(dir string) { check(os.RemoveAll(filepath.Join(dir, name))) }
}

func edit(path string, change func([]byte) []byte) {
	check(os.WriteFile(path, change(must(os.ReadFile(path))), 0o600))
}

func inDatabase(change func([]byte) []byte) harm {
	return func(dir string) { edit(filepath.Join(dir, database), change) }
}

func segment(dir string, fromEnd int) string {
	all := must(filepath.Glob(filepath.Join(dir, logDir, "*.wal")))
	return all[len(all)-1-fromEnd]
}

// inLog hands over a segment's records, without the unused space that follows them.
func inLog(fromEnd int, change func([]byte) []byte) harm {
	return func(dir string) {
		edit(segment(dir, fromEnd), func(data []byte) []byte { return change(data[:(len(bytes.TrimRight(data, "\x00"))+7)/8*8]) })
	}
}

func half(data []byte) []byte    { return data[:len(data)/2] }
func nothing([]byte) []byte      { return nil }
func flip(data []byte) []byte    { data[len(data)/2] ^= 0x10; return data }
func blank(data []byte) []byte   { clear(data[len(data)/2:][:1024]); return data }
func garbage(data []byte) []byte { return bytes.Repeat([]byte("garbage!"), len(data)/8) }

func TestDamageIsRefusedAndLeftAlone(t *testing.T) {
	t.Parallel()
	const salvage, restore = "sluice backup", "restore a backup"
	original := stopped(t)
	for name, c := range map[string]struct {
		harm        harm
		cause, cure string
	}{
		"no etcd":              {remove("etcd"), "missing", restore},
		"no member":            {remove("etcd/member"), "missing", restore},
		"no database":          {remove(database), "missing", restore},
		"empty database":       {inDatabase(nothing), "empty", restore},
		"cut database":         {inDatabase(func(data []byte) []byte { return data[:64<<10] }), "cut short", restore},
		"database of one page": {inDatabase(func(data []byte) []byte { return data[:4096] }), "cut short", restore},
		"garbled database":     {inDatabase(garbage), "corrupt", restore},
		"changed value": {inDatabase(func(data []byte) []byte {
			return bytes.ReplaceAll(data, []byte("value 7 "), []byte("value 8 "))
		}), "checksum", restore},
		"no log":                  {remove(logDir), "log", salvage},
		"no log and no record":    {func(dir string) { remove(logDir)(dir); remove("etcd-endpoint")(dir) }, "log", salvage},
		"no last segment":         {func(dir string) { check(os.Remove(segment(dir, 0))) }, "cut short", salvage},
		"no middle segment":       {func(dir string) { check(os.Remove(segment(dir, 1))) }, "corrupt", salvage},
		"empty segment":           {inLog(0, nothing), "cut short", salvage},
		"cut log":                 {inLog(0, half), "cut short", salvage},
		"cut earlier segment":     {inLog(1, half), "cut short", salvage},
		"flipped bit in the log":  {inLog(0, flip), "corrupt", salvage},
		"blank sector in the log": {inLog(0, blank), "corrupt", salvage},
		"garbled log":             {inLog(0, garbage), "corrupt", salvage},
		"file for the log": {func(dir string) {
			remove(logDir)(dir)
			check(os.WriteFile(filepath.Join(dir, logDir), nil, 0o600))
		}, "not a directory", "in the way"},
		"pipe for the database": {func(dir string) {
			remove(database)(dir)
			check(syscall.Mkfifo(filepath.Join(dir, database), 0o600))
		}, "not a regular file", "Move it away"},
		"link to nothing": {func(dir string) {
			remove("etcd")(dir)
			check(os.Symlink("unmounted", filepath.Join(dir, "etcd")))
		}, "link to nothing", "Mount"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := copyOf(t, original)
			c.harm(dir)
			before := fingerprint(dir)
			_, err := served(t, dir)
			if !strings.Contains(fmt.Sprint(err), dir) {
				t.Fatalf("got %v", err)
			}
			if message := strings.ReplaceAll(err.Error(), dir, ""); !strings.Contains(message, c.cause) || !strings.Contains(message, c.cure) {
				t.Errorf("got %v", err)
			}
			if !maps.Equal(before, fingerprint(dir)) {
				t.Error("the directory was changed")
			}
			if c.cure == salvage {
				expectWhole(t, must(datadir.Dir(dir).Read("/")).Keys)
			}
		})
	}
}

func TestWhatACrashLeavesStillOpens(t *testing.T) {
	t.Parallel()
	torn := func(length uint64, written int, unused int) harm {
		return inLog(0, func(data []byte) []byte {
			data = append(binary.LittleEndian.AppendUint64(data, length), bytes.Repeat([]byte{7}, written)...)
			return append(data, make([]byte, unused)...)
		})
	}
	original := stopped(t)
	for name, harm := range map[string]harm{
		"nothing":                func(string) {},
		"half a length":          inLog(0, func(data []byte) []byte { return append(data, 1, 2, 3) }),
		"record cut by the end":  torn(4096, 100, 0),
		"record's later sectors": torn(4096, 100, 8192),
		"part of one sector":     torn(32, 20, 8192),
		"last commit record":     inLog(0, func(data []byte) []byte { return data[:len(data)-9] }),
		"no checksum":            remove("etcd/checksum"),
		"garbled snapshots": func(dir string) {
			for _, path := range must(filepath.Glob(filepath.Join(dir, "etcd/member/snap/*.snap"))) {
				edit(path, garbage) // etcd has the same facts in its log.
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := copyOf(t, original)
			harm(dir)
			for range 2 {
				expectWhole(t, must(served(t, dir)))
			}
		})
	}
}

// Whatever byte changes, the data is whole or refused.
func TestRandomDamageToTheDatabase(t *testing.T) {
	t.Parallel()
	dir, random, refused := stopped(t), rand.New(rand.NewPCG(1, 0)), 0
	path := filepath.Join(dir, database)
	original := must(os.ReadFile(path))
	pages := len(bytes.TrimRight(original, "\x00")) / 4096
	for range 300 {
		// The headers and offsets are at the start of a page. Damage to the first two selects an older version.
		data, at := bytes.Clone(original), (2+random.IntN(pages-2))*4096+random.IntN(96)
		data[at] ^= byte(1 + random.IntN(255))
		check(os.WriteFile(path, data, 0o600))
		if found, err := datadir.Dir(dir).Read("/"); err == nil {
			expectWhole(t, found.Keys)
		} else {
			refused++
		}
	}
	if refused < 50 {
		t.Errorf("only %d changes were noticed", refused)
	}
}

func TestDatabaseHeldByAnotherProgram(t *testing.T) {
	t.Parallel()
	dir := stopped(t)
	held := must(bbolt.Open(filepath.Join(dir, database), 0, nil))
	defer func() { _ = held.Close() }()
	if _, err := served(t, dir); !strings.Contains(fmt.Sprint(err), "Stop that program") {
		t.Errorf("got %v", err)
	}
}

func TestInterruptedStartLeavesTheDirectoryUsable(t *testing.T) {
	t.Parallel()
	dir := stopped(t)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := etcdembed.Start(ctx, etcdembed.Options{Dir: dir}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	etcdtest.Eventually(t, "the directory", func() bool {
		found, err := served(t, dir)
		return err == nil && len(found) == keys
	})
}

func TestFirstStartThatWasCutShort(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	check(os.MkdirAll(filepath.Dir(filepath.Join(dir, database)), 0o700))
	check(must(bbolt.Open(filepath.Join(dir, database), 0o600, nil)).Close())
	check(must(wal.Create(nil, filepath.Join(dir, logDir), nil)).Close())
	if found, err := served(t, dir); err != nil || len(found) > 0 {
		t.Errorf("got %d keys and error %v", len(found), err)
	}
}

// The first release made these fixtures: it drained two sites, and was then stopped or at once killed. Never edit them.
func TestDirectoriesOfTheFirstRelease(t *testing.T) {
	t.Parallel()
	for _, how := range []string{"stopped", "killed"} {
		dir := t.TempDir()
		archive := tar.NewReader(must(gzip.NewReader(bytes.NewReader(must(os.ReadFile("testdata/format1-" + how + ".tar.gz"))))))
		for header, err := archive.Next(); !errors.Is(err, io.EOF); header, err = archive.Next() {
			if path := filepath.Join(dir, must(header, err).Name); header.FileInfo().IsDir() {
				check(os.MkdirAll(path, 0o700))
			} else {
				check(os.WriteFile(path, bytes.TrimRight(must(io.ReadAll(archive)), "\x00"), 0o600))
				check(os.Truncate(path, header.Size))
			}
		}
		store := tablestore.NewWriter(etcdtest.Connect(t, etcdtest.Start(t, dir).Endpoint()), "")
		overrides, _, err := store.ReadOverrides(t.Context())
		if drained := fmt.Sprint(overrides.GetDrained()); err != nil || drained != "[iad sin]" {
			t.Errorf("%s: drained %s, with error %v", how, drained, err)
		}
		if first := must(store.Restore(t.Context(), 1)); len(first.GetRouting()) != 1 || must(store.Read(t.Context())).GetGeneration() < 2 {
			t.Errorf("%s: the history begins with %v", how, first)
		}
	}
}
