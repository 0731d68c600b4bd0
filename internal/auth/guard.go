// Package auth decides who may do what on Sluice's listeners.
//
// One [Guard] serves all of a process's listeners, gRPC and HTTP alike. A caller shows a token or
// a client certificate, the auth file maps that to a role, and a role is a set of rights. The file
// is consulted again for each message, so taking a caller out also ends its open streams.
package auth

import (
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/auth/keyfiles"
)

// Options configure a Guard. The zero value lets anyone do anything, on loopback alone.
type Options struct {
	// TLS turns TLS on if it has a certificate. Its CA signs clients' certificates.
	TLS keyfiles.TLSFiles
	// AuthFile lists the callers. Without it, a CA admits all whom it signs to do anything.
	AuthFile string
	// Insecure allows plain text beyond loopback.
	Insecure bool
	// Logger hears of refusals and reloads. Nil means no logging.
	Logger *slog.Logger
	// Now is the clock. Nil means time.Now.
	Now func() time.Time
}

// Guard admits and refuses callers. Its methods may be called from any goroutine.
type Guard struct {
	options Options
	tls     *keyfiles.TLS
	callers *keyfiles.Watched[callers] // nil without an auth file
	reports reportCounts

	unauthenticated, denied, overLimit atomic.Uint64
	// logging keeps a flood of refusals out of the log. The counters miss none.
	logging *rate.Limiter
}

// New reads the files, and follows them from then on.
func New(options Options) (g *Guard, err error) {
	if options.TLS.CA != "" && options.TLS.Cert == "" {
		return nil, errors.New("--tls-ca needs --tls-cert and --tls-key")
	}
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	if options.Now == nil {
		options.Now = time.Now
	}
	g = &Guard{options: options, logging: rate.NewLimiter(1, 20), reports: reportCounts{sites: map[string]bool{}}}
	following := keyfiles.Options{Logger: options.Logger, Now: options.Now}
	if g.tls, err = keyfiles.LoadTLS(options.TLS, following); err != nil {
		return nil, fmt.Errorf("TLS: %w", err)
	}
	if options.AuthFile != "" {
		if g.callers, err = keyfiles.Watch(following, g.parse, options.AuthFile); err != nil {
			return nil, fmt.Errorf("--auth-file: %w", err)
		}
	}
	return g, nil
}

func (g *Guard) parse(contents [][]byte) (callers, error) {
	all, err := parseCallers(contents[0])
	if err == nil && len(all.byCertificate) > 0 && g.options.TLS.CA == "" {
		err = errors.New("callers with a certificate need --tls-ca")
	}
	return all, err
}

// Encrypts says that listeners use TLS.
func (g *Guard) Encrypts() bool { return g.options.TLS.Cert != "" }

// Authenticates says that callers must show who they are.
func (g *Guard) Authenticates() bool { return g.callers != nil || g.options.TLS.CA != "" }

// Certificate is the listeners', or nil.
func (g *Guard) Certificate() *x509.Certificate { return g.tls.Certificate() }

// CheckAddress refuses to listen in plain text beyond loopback, unless that was asked for.
func (g *Guard) CheckAddress(address string) error {
	if keyfiles.IsLoopback(address) || g.Encrypts() || g.options.Insecure {
		return nil
	}
	return fmt.Errorf("%q is not a loopback address: give --tls-cert and --tls-key, or --insecure for plain text", address)
}

// Stats are a guard's figures, for metrics.
type Stats struct {
	// These count refusals: of unknown callers, of known ones, and of reports too large or too frequent.
	Unauthenticated, Denied, OverLimit uint64
	// Stale says that a file has changed to something unusable.
	Stale bool
}

// Stats returns the figures as they are now.
func (g *Guard) Stats() Stats {
	return Stats{g.unauthenticated.Load(), g.denied.Load(), g.overLimit.Load(), g.tls.Stale() || g.callers.Stale()}
}

// proof is what came with a request.
type proof struct {
	from  string
	token *[sha256.Size]byte // its hash; nil if there was none
	// names are those in a verified certificate.
	names    []string
	verified bool
}

func newProof(from, authorization string, connection *tls.ConnectionState) proof {
	p := proof{from: from}
	if scheme, token, _ := strings.Cut(authorization, " "); strings.EqualFold(scheme, "Bearer") {
		p.token = new(sha256.Sum256([]byte(strings.TrimSpace(token))))
	}
	if connection != nil && len(connection.VerifiedChains) > 0 {
		p.names, p.verified = namesIn(connection.VerifiedChains[0][0]), true
	}
	return p
}

// identify prefers a token, which may speak for a person on a machine that has a certificate.
func (g *Guard) identify(p proof) (*caller, error) {
	if g.callers == nil {
		if g.Authenticates() && !p.verified {
			return nil, errors.New("a client certificate is needed")
		}
		who := &caller{rights: ^Right(0), site: anySite}
		if len(p.names) > 0 {
			who.name = p.names[0]
		}
		return who, nil
	}
	known := g.callers.Get()
	if p.token != nil {
		if who := known.byToken[*p.token]; who != nil {
			return who, nil
		}
		return nil, errors.New("the token is not known")
	}
	for _, name := range p.names {
		if who := known.byCertificate[name]; who != nil {
			return who, nil
		}
	}
	if p.verified {
		return nil, fmt.Errorf("no caller has a certificate for %.100q", p.names)
	}
	return nil, errors.New("a token or a client certificate is needed")
}

// require returns a gRPC status unless the caller has the right. A report must name its site.
func (g *Guard) require(p proof, what string, needed Right, site *string) error {
	if needed == Public {
		return nil
	}
	who, err := g.identify(p)
	switch {
	case err != nil:
		return g.refuse(p, what, codes.Unauthenticated, err.Error())
	case needed == 0:
		return g.refuse(p, what, codes.Unimplemented, "no role may call this method")
	case who.rights&needed == 0:
		return g.refuse(p, what, codes.PermissionDenied, fmt.Sprintf("%q has the role %s, which may not %s", who.name, who.role, activities[needed]))
	case site != nil && who.site != anySite && who.site != *site:
		return g.refuse(p, what, codes.PermissionDenied, fmt.Sprintf("%q may report only site %q, not %.100q", who.name, who.site, *site))
	case site != nil && !g.reports.hasRoomFor(*site):
		return g.refuse(p, what, codes.ResourceExhausted, fmt.Sprintf("%d sites have reported, and no more may join", maxSites))
	}
	return nil
}

func (g *Guard) refuse(p proof, what string, code codes.Code, why string) error {
	switch code {
	case codes.Unauthenticated:
		g.unauthenticated.Add(1)
	case codes.ResourceExhausted:
		g.overLimit.Add(1)
	default:
		g.denied.Add(1)
	}
	if g.logging.AllowN(g.options.Now(), 1) {
		g.options.Logger.Warn("request refused", "from", p.from, "request", fmt.Sprintf("%.200s", what), "why", why)
	}
	return status.Error(code, why)
}
