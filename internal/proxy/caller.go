package proxy

import (
	"net/http"
	"time"
)

// discardTime is how long the rest of an unwanted body is read for. Closing with it unread would reset the
// connection, and could lose the response.
const discardTime = 2 * time.Second

// caller is the side of an exchange that the request came from.
type caller struct {
	writer  http.ResponseWriter
	control *http.ResponseController
	request *http.Request
	grpc    bool
	// patience is for each piece of a body. Zero means no limit.
	patience time.Duration
}

func newCaller(w http.ResponseWriter, r *http.Request, patience time.Duration) *caller {
	c := &caller{writer: w, control: http.NewResponseController(w), request: r, grpc: isGRPC(r), patience: patience}
	if c.grpc {
		c.patience = 0 // A stream may rightly be quiet for hours, and calls carry their own deadlines.
	}
	if r.ContentLength != 0 {
		// Otherwise the server would discard the rest of the body as soon as the site began to answer.
		_ = c.control.EnableFullDuplex()
	}
	return c
}

func (c *caller) gone() bool { return c.request.Context().Err() != nil }

// limit starts or stops the clock on a read or a write. It must not run in between, since HTTP/2 enforces
// a deadline whether or not anything is waiting.
func (c *caller) limit(setDeadline func(time.Time) error, running bool) {
	switch {
	case c.patience == 0:
	case running:
		_ = setDeadline(time.Now().Add(c.patience))
	default:
		_ = setDeadline(time.Time{})
	}
}

// finish leaves nothing reading the request, which the server forbids once the handler has returned.
func (c *caller) finish(body *requestBody) {
	if c.request.ContentLength == 0 || body.complete() {
		return
	}
	if c.request.ProtoMajor > 1 {
		body.stop(func() { _ = c.request.Body.Close() })
		return
	}
	body.stop(func() { _ = c.control.SetReadDeadline(time.Now()) })
	_ = c.control.SetReadDeadline(time.Now().Add(discardTime))
}
