package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"sync"
)

// maxHTTP2Sends lets a request that one HTTP/2 connection declines go to another, but not round and round.
const maxHTTP2Sends = 2

var (
	errHungUp   = errors.New("the site closed the connection without answering")
	errDeclined = errors.New("the site declined the request's HTTP/2 stream")
	errRejected = errors.New("the site reset the request's HTTP/2 stream with PROTOCOL_ERROR")
)

// attempt is one try at one endpoint. It watches the transport, to know whether the site can have taken
// the request, and to keep the transport from sending it again if so.
type attempt struct {
	endpoint       *endpoint
	protocolErrors uint64 // the endpoint's, at the start
	cancel         context.CancelCauseFunc
	watchdog       *watchdog
	trace          httptrace.ClientTrace

	mu     sync.Mutex // guards the fields below
	conn   *siteConn
	start  position
	reused bool
	// sent says that headers were written to conn, and sends counts such connections.
	sent  bool
	sends int
}

type attemptKey struct{}

// send passes a request to the endpoint. Call cancel when the response is no longer needed.
func (a *attempt) send(request *http.Request, body *requestBody, grpc bool) (*http.Response, error) {
	a.protocolErrors = a.endpoint.protocolErrors.Load()
	a.trace.GotConn, a.trace.WroteHeaders = a.gotConn, a.wroteHeaders
	ctx, cancel := context.WithCancelCause(context.WithValue(request.Context(), attemptKey{}, a))
	a.cancel, a.watchdog = cancel, newWatchdog(a.endpoint.options.Timeouts.Response, cancel)
	defer a.watchdog.dismiss()
	request = request.WithContext(httptrace.WithClientTrace(ctx, &a.trace))
	transport, scheme := a.endpoint.transportFor(request, grpc)
	address := *request.URL
	address.Scheme, address.Host, request.URL = scheme, a.endpoint.host, &address
	if body != nil {
		request.GetBody = func() (io.ReadCloser, error) {
			reader, err := body.open()
			return watchedBody{reader, a.watchdog}, err
		}
		var err error
		if request.Body, err = request.GetBody(); err != nil {
			return nil, err
		}
	}
	response, err := transport.RoundTrip(request)
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return response, err
}

func (a *attempt) gotConn(info httptrace.GotConnInfo) {
	conn := info.Conn
	if secured, ok := conn.(*tls.Conn); ok {
		conn = secured.NetConn()
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	// The HTTP/2 transport looks at the context before it writes anything.
	if err := a.resendLocked(); err != nil {
		a.cancel(err)
		return
	}
	a.conn, a.reused = conn.(*siteConn), info.Reused
	a.start = a.conn.position()
	a.watchdog.restart()
}

func (a *attempt) wroteHeaders() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.sent = true
	a.sends++
}

// vetoReplay is a Transport's Proxy, which is the one hook that can refuse before each of its tries.
// Left alone, it would send a GET again whenever a connection that was used before breaks.
func vetoReplay(request *http.Request) (*url.URL, error) {
	a := request.Context().Value(attemptKey{}).(*attempt)
	a.mu.Lock()
	defer a.mu.Unlock()
	return nil, a.resendLocked()
}

// resendLocked says why the transport may not go on to a connection. Over HTTP/2 it asks again only after
// GOAWAY or REFUSED_STREAM, which promise that no work was done, and PROTOCOL_ERROR, which does not.
func (a *attempt) resendLocked() error {
	switch {
	case a.conn == nil:
		return nil
	case !a.conn.multiplexed:
		return errHungUp
	case a.sent && a.endpoint.protocolErrors.Load() != a.protocolErrors:
		return errRejected
	}
	a.conn, a.sent = nil, false
	a.watchdog.pause()
	if a.sends >= maxHTTP2Sends {
		return errDeclined
	}
	return nil
}

// outcome says, of an attempt that failed, whether the site cannot have taken the request, and whether that
// was only because a connection from the pool had gone stale.
func (a *attempt) outcome(err error) (unsent, stale bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	unsent = !a.sent || !a.conn.multiplexed && !isTimeout(err) && a.conn.missedAllAfter(a.start, a.reused)
	return unsent, unsent && a.conn != nil && a.reused && !isTimeout(err)
}
