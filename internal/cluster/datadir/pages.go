package datadir

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// The layout of a bbolt page: a header of id (8 bytes), flags (2), count (2) and overflow (4),
// and then count elements, each of which gives the distance from itself to its key.
const (
	headerBytes  = 16
	elementBytes = 16
	// bucketBytes hold a bucket's root page and sequence. With a root of 0, its one page follows them.
	bucketBytes = 16

	branchPage, leafPage = 1, 2
	bucketElement        = 1
	// maxDepth is far beyond any tree that fits on a disk.
	maxDepth = 64
)

var native = binary.NativeEndian

// visitor is given every key of every bucket, in order. It may keep the slices.
type visitor func(bucket string, key, value []byte) error

// tree reads a bbolt file with every offset checked. bbolt's own reader and its Check follow
// offsets through mapped memory, on goroutines of their own, so damage would crash the program.
type tree struct {
	file      io.ReaderAt
	pageBytes uint64
	reached   []bool // by page
	visit     visitor
}

// span is a place in the tree: its keys are at least low, and below high unless that is nil.
type span struct {
	bucket    string
	low, high []byte
	depth     int
}

func (t *tree) walk(id uint64, within span) error {
	page, err := t.load(id)
	if err != nil {
		return fmt.Errorf("page %d: %w", id, err)
	}
	return t.walkPage(page, within)
}

func (t *tree) load(id uint64) ([]byte, error) {
	if id >= uint64(len(t.reached)) {
		return nil, errors.New("it is beyond the end")
	}
	page := make([]byte, t.pageBytes)
	if _, err := t.file.ReadAt(page, int64(id*t.pageBytes)); err != nil {
		return nil, err
	}
	overflow := uint64(native.Uint32(page[12:]))
	if native.Uint64(page) != id || id+overflow >= uint64(len(t.reached)) {
		return nil, errors.New("its header is wrong")
	}
	for i := range overflow + 1 {
		if t.reached[id+i] {
			return nil, errors.New("it is used twice")
		}
		t.reached[id+i] = true
	}
	page = append(page, make([]byte, overflow*t.pageBytes)...)
	_, err := t.file.ReadAt(page[t.pageBytes:], int64((id+1)*t.pageBytes))
	return page, err
}

// element is a key with, in a branch, the page below it or, in a leaf, its value.
type element struct {
	key, value []byte
	child      uint64
	isBucket   bool
}

var errPage = errors.New("a page is malformed")

func parsePage(page []byte) (elements []element, isBranch bool, err error) {
	if len(page) < headerBytes {
		return nil, false, errPage
	}
	flags, count := native.Uint16(page[8:]), int(native.Uint16(page[10:]))
	isBranch = flags == branchPage && count > 0
	if !isBranch && flags != leafPage || headerBytes+count*elementBytes > len(page) {
		return nil, false, errPage
	}
	for i := range count {
		at := page[headerBytes+i*elementBytes:]
		field := func(n int) uint64 { return uint64(native.Uint32(at[4*n:])) }
		e := element{isBucket: field(0)&bucketElement != 0}
		start, keyBytes, valueBytes := field(1), field(2), field(3)
		if isBranch {
			e, start, keyBytes, valueBytes = element{child: native.Uint64(at[8:])}, field(0), field(1), 0
		}
		if keyBytes == 0 || start+keyBytes+valueBytes > uint64(len(at)) {
			return nil, false, errPage
		}
		e.key, e.value = at[start:][:keyBytes], at[start+keyBytes:][:valueBytes]
		elements = append(elements, e)
	}
	return elements, isBranch, nil
}

func (t *tree) walkPage(page []byte, within span) error {
	elements, isBranch, err := parsePage(page)
	if err != nil || within.depth > maxDepth {
		return errPage
	}
	for i, e := range elements {
		below := span{within.bucket, e.key, within.high, within.depth + 1}
		if i+1 < len(elements) {
			below.high = elements[i+1].key
		}
		switch {
		case bytes.Compare(e.key, within.low) < 0 || below.high != nil && bytes.Compare(e.key, below.high) >= 0:
			err = errors.New("its keys are out of order")
		case isBranch:
			err = t.walk(e.child, below)
		case e.isBucket:
			err = t.walkBucket(e.value, span{bucket: string(e.key), depth: below.depth})
		default:
			err = t.visit(within.bucket, e.key, e.value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *tree) walkBucket(header []byte, within span) error {
	if len(header) < bucketBytes {
		return errPage
	}
	if root := native.Uint64(header); root != 0 {
		return t.walk(root, within)
	}
	return t.walkPage(header[bucketBytes:], within)
}
