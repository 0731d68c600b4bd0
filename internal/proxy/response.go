package proxy

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
)

// streamAfter is how long after its headers a response of unknown length counts as a stream.
const streamAfter = time.Second

var errBadStatus = errors.New("the site answered with a failure")

// receive arranges for the request to be settled when the site is done with it.
func (x *exchange) receive(response *http.Response) {
	x.status = response.StatusCode
	if x.status == http.StatusSwitchingProtocols {
		x.upgrade(response)
		return
	}
	x.closeAfterIfNeeded()
	if response.Header["Content-Type"] == nil {
		x.caller.writer.Header()["Content-Type"] = nil // Keeps the server from guessing one.
	}
	if x.status >= http.StatusInternalServerError || x.status == http.StatusTooManyRequests {
		x.verdict = errBadStatus
	}
	body := &responseBody{exchange: x, response: response, source: response.Body}
	response.Body = body
	switch {
	case x.verdict != nil:
	case hasPrefixFold(response.Header.Get("Content-Type"), "text/event-stream"):
		x.choice = x.choice.Linger()
	case response.ContentLength < 0:
		body.streamTimer = time.AfterFunc(streamAfter, func() {
			x.mu.Lock()
			defer x.mu.Unlock()
			x.choice = x.choice.LingerUntimed()
		})
	}
}

// upgrade makes sure that both connections close with the exchange, even while a copy is blocked on one.
func (x *exchange) upgrade(response *http.Response) {
	x.choice = x.choice.Linger()
	ctx, toSite := x.caller.request.Context(), response.Body
	toCaller, _ := ctx.Value(connKey{}).(net.Conn)
	stop := context.AfterFunc(ctx, func() {
		if toCaller != nil {
			_ = toCaller.Close()
		}
	})
	cancel := x.cancel
	x.cancel = func(cause error) {
		stop()
		cancel(cause)
		_ = toSite.Close()
	}
}

// responseBody settles the request as soon as the site's last byte has been read. The time between
// two reads is spent in writing to the caller.
type responseBody struct {
	*exchange
	response    *http.Response
	source      io.ReadCloser
	streamTimer *time.Timer
	lastRead    time.Time
}

func (b *responseBody) Read(into []byte) (int, error) {
	if !b.lastRead.IsZero() {
		if b.response.ContentLength > 0 {
			// ReverseProxy flushes the others. Doing it here spares a short response a write of its own.
			_ = b.caller.control.Flush()
		}
		b.wasted += time.Since(b.lastRead)
		b.caller.limit(b.caller.control.SetWriteDeadline, false)
	}
	n, err := b.source.Read(into)
	b.caller.limit(b.caller.control.SetWriteDeadline, true)
	switch {
	case err == nil:
		b.lastRead = time.Now()
	case err == io.EOF && b.caller.grpc:
		b.settle(grpcVerdict(b.response))
	case err == io.EOF:
		b.settle(nil)
	default:
		if !b.callerFailed() {
			b.logFailure(err)
		}
		if b.settle(err); b.caller.grpc && !b.callerFailed() {
			// A reset stream would read as INTERNAL, which callers do not retry.
			b.response.Trailer = http.Header{}
			setGRPCStatus(b.response.Trailer, codes.Unavailable, "the site broke off")
			err = io.EOF
		}
	}
	return n, err
}

func (b *responseBody) Close() error {
	if b.streamTimer != nil {
		b.streamTimer.Stop()
	}
	return b.source.Close()
}

func hasPrefixFold(text, prefix string) bool {
	return len(text) >= len(prefix) && strings.EqualFold(text[:len(prefix)], prefix)
}

// bufferPool saves ReverseProxy an allocation for each response.
type bufferPool struct{ pool sync.Pool }

func (p *bufferPool) Get() []byte {
	if buffer, ok := p.pool.Get().(*[pieceBytes]byte); ok {
		return buffer[:]
	}
	return make([]byte, pieceBytes)
}

func (p *bufferPool) Put(buffer []byte) { p.pool.Put((*[pieceBytes]byte)(buffer)) }
