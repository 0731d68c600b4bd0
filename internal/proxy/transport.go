package proxy

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"time"

	xhttp2 "golang.org/x/net/http2"
)

const (
	maxIdlePerEndpoint = 1024
	// An HTTP/2 site says which requests it took before it closes, so there is no race to get ahead of.
	http2IdleTimeout = 90 * time.Second
	// continueTimeout is how long a site has to answer "Expect: 100-continue" before it gets the body anyway.
	continueTimeout = time.Second
)

// newTransport returns one for HTTP/1.1 alone, or one that uses HTTP/2: always in plain text, and over
// TLS if the site offers it.
func (e *endpoint) newTransport(http2 bool) *http.Transport {
	timeouts, secure := e.options.Timeouts, e.target.Scheme == HTTPS
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) { return e.dial(ctx, http2) }
	t := &http.Transport{
		Proxy: vetoReplay, DialContext: dial, DialTLSContext: dial, Protocols: new(http.Protocols),
		DisableCompression: true, MaxIdleConnsPerHost: maxIdlePerEndpoint, MaxResponseHeaderBytes: maxResponseHeaderBytes,
		IdleConnTimeout: timeouts.SiteIdle, ExpectContinueTimeout: continueTimeout,
	}
	t.Protocols.SetHTTP1(!http2 || secure)
	t.Protocols.SetHTTP2(http2 && secure)
	t.Protocols.SetUnencryptedHTTP2(http2 && !secure)
	if http2 && !secure {
		t.IdleConnTimeout = http2IdleTimeout
	}
	if http2 {
		e.countProtocolErrors(t)
	}
	return t
}

// countProtocolErrors goes through x/net, since net/http does not call HTTP2Config.CountError for streams.
//
//nolint:staticcheck // Deprecated in favor of that field.
func (e *endpoint) countProtocolErrors(t *http.Transport) {
	streams, _ := xhttp2.ConfigureTransports(t) // It fails only if called twice.
	streams.CountError = func(kind string) {
		if kind == "recv_rststream_PROTOCOL_ERROR" {
			e.protocolErrors.Add(1)
		}
	}
}

// transportFor keeps upgrades on HTTP/1.1, and gRPC on HTTP/2, as neither works on the other.
func (e *endpoint) transportFor(request *http.Request, grpc bool) (t *http.Transport, scheme string) {
	t, scheme = e.http1, "http"
	if (grpc || e.target.Scheme != HTTP) && request.Header["Upgrade"] == nil {
		t = e.http2
	}
	if e.target.Scheme == HTTPS {
		scheme = "https"
	}
	return t, scheme
}

func (e *endpoint) dial(ctx context.Context, http2 bool) (net.Conn, error) {
	conn, err := e.connect(ctx, http2)
	if !errors.Is(err, context.Canceled) {
		e.dialled(err)
	}
	return conn, err
}

func (e *endpoint) connect(ctx context.Context, http2 bool) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, e.options.Timeouts.Connect)
	defer cancel()
	tcp, err := new(net.Dialer).DialTCP(ctx, "tcp", netip.AddrPort{}, e.address)
	if err != nil {
		return nil, err
	}
	conn := &siteConn{Conn: tcp, tcp: tcp}
	if e.target.Scheme != HTTPS {
		conn.multiplexed = http2
		return conn, nil
	}
	config := e.options.SiteTLS.Config()
	config.ServerName, config.NextProtos = cmp.Or(e.options.SiteServerName, e.target.Host), []string{"http/1.1"}
	if http2 {
		config.NextProtos = []string{"h2", "http/1.1"}
	}
	secured := tls.Client(conn, config)
	if err := secured.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return nil, err
	}
	conn.multiplexed = secured.ConnectionState().NegotiatedProtocol == "h2"
	return secured, nil
}
