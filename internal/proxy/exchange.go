package proxy

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"sync"
	"time"

	"github.com/sluice-lb/sluice/routing"
)

// A request is not timed if more than minWaste, and more than one part in wasteShare of its time, went on
// its caller or on endpoints that were down. Less than that is the noise of any busy machine.
const (
	minWaste   = 20 * time.Millisecond
	wasteShare = 4
)

// exchange is one request on its way through the proxy. The handler's goroutine owns it, except where noted.
type exchange struct {
	proxy  *Proxy
	caller *caller
	class  string
	began  time.Time
	body   *requestBody // nil if there is none

	site       *site     // of the latest try
	endpoint   *endpoint // nil unless the request is counted there
	passedOver []*site
	picked     time.Time
	wasted     time.Duration
	cancel     context.CancelCauseFunc

	status int
	// verdict is the failure that the response's status reports, if any.
	verdict error

	mu     sync.Mutex // guards choice once there is a response, from the timer that finds streams
	choice routing.Choice
}

// ServeHTTP proxies one request.
func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.active.Add(1)
	defer p.active.Add(-1)
	x := &exchange{proxy: p, caller: newCaller(w, r, p.options.Timeouts.Client), class: p.options.Classes.Of(r.URL.Path), began: time.Now()}
	// A response that breaks off ends in a panic, by which the server knows to break off too.
	defer x.end()
	switch {
	case r.Method == http.MethodConnect:
		x.refuse(notAllowed)
	case !isWellFormed(r):
		x.refuse(badRequest)
	default:
		forward := httputil.ReverseProxy{Rewrite: p.rewrite, Transport: x, ErrorHandler: x.fail, BufferPool: &p.buffers, ErrorLog: p.libraryLog}
		forward.ServeHTTP(w, r)
	}
}

// callerFailed says that the caller has left, or has not sent a proper body.
func (x *exchange) callerFailed() bool { return x.caller.gone() || x.body.failure() != nil }

// settle tells the picker and the endpoint how the request ended. Only the first call counts.
func (x *exchange) settle(err error) {
	if err != nil && (x.callerFailed() || errors.Is(err, errHeadersTooLarge)) {
		err = context.Canceled
	}
	if x.verdict != nil {
		err = x.verdict
	}
	now := time.Now()
	x.mu.Lock()
	choice := x.choice
	x.choice = routing.Choice{}
	x.mu.Unlock()
	if wasted := x.wasted + x.body.waited(now); err == nil && wasted > max(minWaste, now.Sub(x.picked)/wasteShare) {
		choice = choice.LingerUntimed()
	}
	choice.Done(err)
	if e := x.endpoint; e != nil {
		x.endpoint = nil
		if err == nil {
			e.record(true, now)
		} else if !errors.Is(err, context.Canceled) {
			e.record(false, now)
			x.site.metrics.failures.Inc()
		}
		e.release()
	}
}

func (x *exchange) end() {
	if x.status == http.StatusSwitchingProtocols {
		x.settle(nil)
	}
	x.settle(context.Canceled)
	if x.cancel != nil {
		x.cancel(nil)
	}
	x.caller.finish(x.body)
	took, siteName := time.Since(x.began), ""
	if x.site != nil {
		siteName = x.site.name
		x.site.metrics.observe(x.class, x.status, took)
	}
	if log, r := x.proxy.options.Logger, x.caller.request; log.Enabled(r.Context(), slog.LevelDebug) {
		log.Debug("request", "caller", r.RemoteAddr, "method", r.Method, "path", r.URL.Path, "class", x.class, "site", siteName, "status", x.status, "took", took)
	}
}

// closeAfterIfNeeded must come before a response's headers are written. An HTTP/1.1 connection is no use
// for another request while the body of this one is still coming.
func (x *exchange) closeAfterIfNeeded() {
	r := x.caller.request
	if r.ProtoMajor == 1 && (x.proxy.draining.Load() || r.ContentLength != 0 && !x.body.complete()) {
		x.caller.writer.Header().Set("Connection", "close")
	}
}
