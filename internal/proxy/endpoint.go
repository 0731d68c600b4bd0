package proxy

import (
	"context"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// An unreachable endpoint is probed at intervals that double from the first to the longest.
	firstProbe, longestProbe = 100 * time.Millisecond, time.Second
	// An endpoint that fails quickly has the fewest requests in flight, and would draw all of its site's.
	// So after failuresToRest in a row it rests, for a time that doubles with each trial that fails.
	failuresToRest         = 3
	firstRest, longestRest = 250 * time.Millisecond, 8 * time.Second
)

// health orders endpoints, best first.
type health int

const (
	healthy health = iota
	resting
	unreachable
)

var healthNames = [...]string{healthy: "up", resting: "failing", unreachable: "unreachable"}

type endpointKey struct {
	target  Target
	address netip.AddrPort
}

// endpoint is one address of a site, with its own connections.
type endpoint struct {
	endpointKey
	host         string // address, as text
	options      *Options
	http1, http2 *http.Transport
	// listed ends when the endpoint leaves the directory.
	listed context.Context
	delist context.CancelFunc

	inFlight atomic.Int64
	// protocolErrors counts the HTTP/2 streams that it has reset with PROTOCOL_ERROR.
	protocolErrors       atomic.Uint64
	unreachable, probing atomic.Bool

	mu        sync.Mutex // guards the fields below
	failures  int        // in a row
	rest      time.Duration
	restUntil time.Time
}

func newEndpoint(key endpointKey, options *Options) *endpoint {
	e := &endpoint{endpointKey: key, host: key.address.String(), options: options}
	e.listed, e.delist = context.WithCancel(context.Background())
	e.http1, e.http2 = e.newTransport(false), e.newTransport(true)
	return e
}

func (e *endpoint) retire() {
	e.delist()
	e.closeIdle()
}

func (e *endpoint) closeIdle() {
	e.http1.CloseIdleConnections()
	e.http2.CloseIdleConnections()
}

func (e *endpoint) health(now time.Time) health {
	if e.unreachable.Load() {
		return unreachable
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if now.Before(e.restUntil) {
		return resting
	}
	return healthy
}

func (e *endpoint) betterThan(other *endpoint, now time.Time) bool {
	if mine, theirs := e.health(now), other.health(now); mine != theirs {
		return mine < theirs
	}
	return e.inFlight.Load() < other.inFlight.Load()
}

// release ends a request that acquire counted.
func (e *endpoint) release() {
	if e.inFlight.Add(-1) == 0 && e.listed.Err() != nil {
		e.closeIdle()
	}
}

// record takes in whether a request that was sent succeeded.
func (e *endpoint) record(succeeded bool, now time.Time) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if succeeded {
		e.failures, e.rest, e.restUntil = 0, 0, time.Time{}
	} else if e.failures++; e.failures >= failuresToRest && !now.Before(e.restUntil) {
		e.rest = min(max(2*e.rest, firstRest), longestRest)
		e.restUntil = now.Add(e.rest)
	}
}

// dialled takes in the outcome of an attempt to connect.
func (e *endpoint) dialled(err error) {
	if e.listed.Err() != nil || e.unreachable.Swap(err != nil) == (err != nil) {
		return
	}
	if err == nil {
		e.options.Logger.Info("an endpoint is reachable again", "site", e.target.Site, "endpoint", e.host)
		return
	}
	e.options.Logger.Warn("an endpoint is unreachable", "site", e.target.Site, "endpoint", e.host, "error", err)
	go e.probe()
}

// probe connects until that works, so that no request has to wait to find out.
func (e *endpoint) probe() {
	pause := firstProbe
	for e.unreachable.Load() && e.listed.Err() == nil && e.probing.CompareAndSwap(false, true) {
		select {
		case <-e.listed.Done():
		case <-time.After(pause):
			if conn, err := e.dial(e.listed, true); err == nil {
				_ = conn.Close()
			}
		}
		pause = min(2*pause, longestProbe)
		e.probing.Store(false)
	}
}
