package proxy

import (
	"errors"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"
)

const (
	// maxKeptBody is how much of a body may have been passed on for the request still to be tried again.
	maxKeptBody = 64 << 10
	pieceBytes  = 32 << 10
)

var (
	errBodyClosed  = errors.New("the request's body is no longer wanted")
	errBodyNotKept = errors.New("too much of the request's body has been sent to send it again")
)

// requestBody lets one attempt after another read a caller's body from the start.
//
// It reads on a goroutine of its own, and only on demand. A transport waits for its reader before it gives up
// an attempt or a response, so a site that has finished would otherwise hang on a caller with nothing to say.
// All methods but open may be called on nil, which is no body.
type requestBody struct {
	source  io.Reader
	caller  *caller
	trailer http.Header // that of the request to the site

	mu      sync.Mutex // guards the fields below
	changed sync.Cond
	reader  *bodyReader // the only one that may read
	// kept is what has come from the source, less the first dropped bytes.
	kept    []byte
	dropped int64
	err     error // from the source
	// fetching is when the read of the source that is under way began, and fetched is the time of all before.
	fetching time.Time
	fetched  time.Duration
}

func newRequestBody(out *http.Request, from *caller) *requestBody {
	b := &requestBody{source: out.Body, caller: from, trailer: out.Trailer}
	b.changed.L = &b.mu
	return b
}

// open returns a reader from the start, and closes the one before.
func (b *requestBody) open() (io.ReadCloser, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.dropped > 0 {
		return nil, errBodyNotKept
	}
	b.reader = &bodyReader{body: b}
	b.changed.Broadcast()
	return b.reader, nil
}

func (b *requestBody) rewindable() bool {
	if b == nil {
		return true
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.dropped == 0
}

// ending is io.EOF once all has come, another error if it never will, and otherwise nil.
func (b *requestBody) ending() error {
	if b == nil {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.err
}

func (b *requestBody) complete() bool { return errors.Is(b.ending(), io.EOF) }

func (b *requestBody) failure() error {
	if err := b.ending(); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

// waited is how long the site has been kept waiting for the caller.
func (b *requestBody) waited(now time.Time) time.Duration {
	if b == nil {
		return 0
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.fetching.IsZero() {
		return b.fetched
	}
	return b.fetched + now.Sub(b.fetching)
}

// stop returns when nothing reads the source. interrupt must end a read that is blocked.
func (b *requestBody) stop(interrupt func()) {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.reader = nil
	b.changed.Broadcast()
	if !b.fetching.IsZero() {
		interrupt()
	}
	for !b.fetching.IsZero() {
		b.changed.Wait()
	}
}

// fetchLocked starts to read the next piece. The reader has had all that is kept.
func (b *requestBody) fetchLocked() {
	if b.dropped > 0 || len(b.kept) > maxKeptBody {
		b.dropped, b.kept = b.dropped+int64(len(b.kept)), b.kept[:0]
	}
	size := pieceBytes
	if length := b.caller.request.ContentLength; length > 0 {
		size = int(min(pieceBytes, max(length-b.dropped-int64(len(b.kept)), 1)))
	} else if b.dropped == 0 {
		// Most bodies of unknown length are small gRPC messages.
		size = min(pieceBytes, max(len(b.kept), 512))
	}
	b.kept, b.fetching = slices.Grow(b.kept, size), time.Now()
	space := b.kept[len(b.kept) : len(b.kept)+size]
	b.caller.limit(b.caller.control.SetReadDeadline, true)
	go func() {
		n, err := b.source.Read(space)
		b.mu.Lock()
		defer b.mu.Unlock()
		b.caller.limit(b.caller.control.SetReadDeadline, false)
		b.kept, b.err = b.kept[:len(b.kept)+n], err
		b.fetched, b.fetching = b.fetched+time.Since(b.fetching), time.Time{}
		b.changed.Broadcast()
	}()
}

type bodyReader struct {
	body   *requestBody
	offset int64
}

func (r *bodyReader) Read(into []byte) (n int, err error) {
	b := r.body
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.reader == r {
		unread := b.kept[r.offset-b.dropped:]
		if len(unread) == 0 && b.err == nil {
			if b.fetching.IsZero() {
				b.fetchLocked()
			}
			b.changed.Wait()
			continue
		}
		n = copy(into, unread)
		if r.offset += int64(n); n < len(unread) {
			return n, nil
		}
		if errors.Is(b.err, io.EOF) {
			for name := range b.trailer {
				b.trailer[name] = b.caller.request.Trailer[name]
			}
		}
		return n, b.err
	}
	return 0, errBodyClosed
}

func (r *bodyReader) Close() error {
	b := r.body
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.reader == r {
		b.reader = nil
		b.changed.Broadcast()
	}
	return nil
}
