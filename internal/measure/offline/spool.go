package offline

import (
	"bufio"
	"cmp"
	"container/heap"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
)

const (
	// batchJobs are sorted in memory at once, in 6 MiB.
	batchJobs = 1 << 18
	jobBytes  = 18
	// mergeBytes is the buffer that each batch has while they are merged.
	mergeBytes = 4 << 10
)

// job is one request at one server.
type job struct {
	sent    float64
	took    float32
	lane    uint32
	outcome uint8
	// repeat marks a later try of a request, which is no arrival.
	repeat bool
}

func (j job) ended() float64 { return j.sent + float64(j.took) }

func compareJobs(a, b job) int {
	if a.sent != b.sent {
		return cmp.Compare(a.sent, b.sent)
	}
	return cmp.Compare(a.took, b.took)
}

// spool sorts any number of jobs by when they were sent. All but one batch wait in a temporary file.
type spool struct {
	batchSize int
	batch     []job
	file      *os.File
	written   int // batches
}

func (s *spool) add(j job) error {
	if len(s.batch) == s.batchSize {
		if err := s.spill(); err != nil {
			return fmt.Errorf("a long log is sorted in a temporary file; set TMPDIR to a directory with room: %w", err)
		}
	}
	s.batch = append(s.batch, j)
	return nil
}

func (s *spool) spill() (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp("", "sluice-learn-"); err != nil {
			return err
		}
		_ = os.Remove(s.file.Name()) // Where the system allows this, not even a kill leaves it behind.
	}
	slices.SortFunc(s.batch, compareJobs)
	out := bufio.NewWriterSize(s.file, 16*mergeBytes)
	for _, j := range s.batch {
		b := binary.LittleEndian.AppendUint64(out.AvailableBuffer(), math.Float64bits(j.sent))
		b = binary.LittleEndian.AppendUint32(b, math.Float32bits(j.took))
		b = append(binary.LittleEndian.AppendUint32(b, j.lane), j.outcome, 0)
		if j.repeat {
			b[jobBytes-1] = 1
		}
		_, _ = out.Write(b) // Flush reports it.
	}
	s.batch, s.written = s.batch[:0], s.written+1
	return out.Flush()
}

func (s *spool) close() {
	if s.file != nil {
		_ = s.file.Close()
		_ = os.Remove(s.file.Name())
	}
}

// each visits the jobs in order, until visit or the context gives an error.
func (s *spool) each(ctx context.Context, visit func(job) error) error {
	slices.SortFunc(s.batch, compareJobs)
	all := []*cursor{{kept: s.batch}}
	for i := range int64(s.written) {
		size := int64(s.batchSize) * jobBytes
		all = append(all, &cursor{in: bufio.NewReaderSize(io.NewSectionReader(s.file, i*size, size), mergeBytes)})
	}
	var open cursors
	for _, c := range all {
		if err := c.next(); err == nil {
			heap.Push(&open, c)
		} else if !errors.Is(err, io.EOF) {
			return err
		}
	}
	for len(open) > 0 {
		if err := cmp.Or(ctx.Err(), visit(open[0].job)); err != nil {
			return err
		}
		switch err := open[0].next(); {
		case err == nil:
			heap.Fix(&open, 0)
		case errors.Is(err, io.EOF):
			heap.Pop(&open)
		default:
			return err
		}
	}
	return nil
}

// cursor is a place in a sorted batch, which is either in the file or kept in memory.
type cursor struct {
	job
	in   *bufio.Reader
	kept []job
	raw  [jobBytes]byte
}

func (c *cursor) next() error {
	if c.in == nil {
		if len(c.kept) == 0 {
			return io.EOF
		}
		c.job, c.kept = c.kept[0], c.kept[1:]
		return nil
	}
	b := c.raw[:]
	_, err := io.ReadFull(c.in, b)
	c.job = job{
		sent: math.Float64frombits(binary.LittleEndian.Uint64(b)), took: math.Float32frombits(binary.LittleEndian.Uint32(b[8:])),
		lane: binary.LittleEndian.Uint32(b[12:]), outcome: b[16], repeat: b[17] == 1,
	}
	return err
}

// cursors is a heap, with the earliest job first.
type cursors []*cursor

func (h cursors) Len() int           { return len(h) }
func (h cursors) Less(i, j int) bool { return compareJobs(h[i].job, h[j].job) < 0 }
func (h cursors) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *cursors) Push(c any)        { *h = append(*h, c.(*cursor)) }

func (h *cursors) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
