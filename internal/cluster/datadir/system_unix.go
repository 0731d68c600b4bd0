//go:build unix

package datadir

import (
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"syscall"

	"go.etcd.io/etcd/server/v3/storage/backend"
)

// heapBytes is the least address space that must be left for the program itself.
const heapBytes = 256 << 20

// checkAddressSpace reserves what etcd will map for its database, however small that is.
func checkAddressSpace() error {
	size := min(backend.InitialMmapSize+heapBytes, math.MaxInt)
	reserved, err := syscall.Mmap(-1, 0, int(size), syscall.PROT_NONE, syscall.MAP_ANON|syscall.MAP_PRIVATE)
	if err != nil {
		return fmt.Errorf("etcd needs %d GiB of address space, though not of memory, to map its database: %w", backend.InitialMmapSize>>30, err)
	}
	return syscall.Munmap(reserved)
}

// HandBack gives what root has made in the directory to its owner, as whom the server will run.
func (d Dir) HandBack() error {
	info, err := os.Stat(string(d))
	if err != nil || os.Geteuid() != 0 {
		return err
	}
	owner, known := info.Sys().(*syscall.Stat_t)
	if !known || owner.Uid == 0 {
		return nil
	}
	// The owner may have put links there, which must not lead root out of the directory.
	root, err := os.OpenRoot(string(d))
	if err != nil {
		return err
	}
	defer func() { _ = root.Close() }()
	return fs.WalkDir(root.FS(), ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return root.Lchown(filepath.FromSlash(path), int(owner.Uid), int(owner.Gid))
	})
}
