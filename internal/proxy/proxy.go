// Package proxy is a reverse proxy that sends each request to the site that a [routing.Picker] chooses,
// and tells the picker what came of it.
//
// The picker chooses among sites, and the proxy among a site's endpoints. A request is sent a second time
// only if no site can have taken it the first time. Time that is spent on a slow caller or on a stream
// is kept from the picker, which would take it for the site's.
package proxy

import (
	"cmp"
	"context"
	"log"
	"log/slog"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/sluice-lb/sluice/internal/auth/keyfiles"
	"github.com/sluice-lb/sluice/internal/measure/door"
	"github.com/sluice-lb/sluice/routing"
)

// Timeouts bound each wait. Zero means no limit, except for Connect, Drain and DrainDelay.
type Timeouts struct {
	// Header is for a caller's TLS handshake, and for a request's headers.
	Header time.Duration
	// Client is for a caller to send or take the next piece of a body. gRPC calls are exempt.
	Client time.Duration
	// Idle is for a caller's connection between requests.
	Idle time.Duration
	// Connect is for a connection to an endpoint, TLS included. It must be positive.
	Connect time.Duration
	// Response is for a site to take the next piece of a request, and to begin its answer after the last.
	Response time.Duration
	// SiteIdle is for an HTTP/1.1 connection to an endpoint between requests.
	SiteIdle time.Duration
	// DrainDelay is how long new connections are still taken after the order to stop.
	DrainDelay time.Duration
	// Drain is how long the requests in flight then have.
	Drain time.Duration
}

// DefaultTimeouts suit most services.
func DefaultTimeouts() Timeouts {
	return Timeouts{
		Header: 10 * time.Second, Client: time.Minute,
		// Longer than the 60 s of most balancers, so that one in front closes first.
		Idle: 75 * time.Second,
		// Leaves time for a lost SYN to be sent again.
		Connect: 3 * time.Second,
		// Shorter than the 5 s of many servers, so that the proxy closes first.
		SiteIdle: 4 * time.Second,
		// Within the 30 s that Kubernetes allows.
		Drain: 25 * time.Second,
	}
}

// DefaultResolveInterval is the usual time between look-ups of a name.
const DefaultResolveInterval = 5 * time.Second

// Resolver looks up names, as a [net.Resolver] does.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// Options configure a Proxy. Only Picker is needed.
type Options struct {
	// Picker chooses sites. The proxy calls its SetSites.
	Picker  *routing.Picker
	Classes door.Classes
	// Trusted are the callers whose forwarding headers are believed.
	Trusted []netip.Prefix
	// ListenerTLS has the certificate for callers. Nil means plain text.
	ListenerTLS *keyfiles.TLS
	// SiteTLS has the authorities and the client certificate for https sites. Nil means the system's, and none.
	SiteTLS *keyfiles.TLS
	// SiteServerName is expected in those sites' certificates. Empty means each target's host.
	SiteServerName string
	// Timeouts are DefaultTimeouts if all are zero.
	Timeouts Timeouts
	// Resolver is the system's if nil.
	Resolver Resolver
	// ResolveInterval is DefaultResolveInterval if zero.
	ResolveInterval time.Duration
	// Logger may be nil.
	Logger *slog.Logger
}

// Proxy balances requests over sites. Its methods may be called from any goroutine.
type Proxy struct {
	options   Options
	directory *directory
	buffers   bufferPool
	// libraryLog takes what net/http has to say, which is mostly about callers' broken connections.
	libraryLog *log.Logger
	failureLog rate.Sometimes

	draining atomic.Bool
	active   atomic.Int64 // requests and upgraded connections
	refusals [len(refusals)]atomic.Uint64
}

// New returns a proxy with no sites. Close it when it has stopped serving.
func New(options Options) *Proxy {
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	options.Timeouts = cmp.Or(options.Timeouts, DefaultTimeouts())
	options.ResolveInterval = cmp.Or(options.ResolveInterval, DefaultResolveInterval)
	options.SiteTLS = cmp.Or(options.SiteTLS, &keyfiles.TLS{})
	if options.Resolver == nil {
		options.Resolver = net.DefaultResolver
	}
	p := &Proxy{
		options:    options,
		libraryLog: slog.NewLogLogger(options.Logger.Handler(), slog.LevelDebug),
		failureLog: rate.Sometimes{Interval: time.Second},
	}
	p.directory = newDirectory(&p.options)
	return p
}

// SetTargets replaces the sites, and looks their names up afresh. Requests in flight go on where they are.
func (p *Proxy) SetTargets(targets []Target) { p.directory.setTargets(targets) }

// Ready says that the proxy is not stopping, and has an endpoint that is not known to be unreachable.
func (p *Proxy) Ready() bool { return !p.draining.Load() && p.directory.current().anyReachable(nil) }

// Close ends look-ups and probes, and closes idle connections to the sites.
func (p *Proxy) Close() { p.directory.close() }
