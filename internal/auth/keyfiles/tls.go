package keyfiles

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"strings"

	"google.golang.org/grpc/credentials"
)

// TLSFiles name PEM files. Any may be empty, but Cert and Key go together.
type TLSFiles struct{ Cert, Key, CA string }

// TLS is one party's certificate, and the authorities that it trusts.
type TLS struct {
	pair        *Watched[tls.Certificate] // nil if there is none
	authorities *Watched[*x509.CertPool]  // likewise
}

// LoadTLS reads the files, and follows them from then on.
func LoadTLS(files TLSFiles, options Options) (t *TLS, err error) {
	if (files.Cert == "") != (files.Key == "") {
		return nil, errors.New("a certificate and its key must be given together")
	}
	t = &TLS{}
	if files.Cert != "" {
		if t.pair, err = Watch(options, parsePair, files.Cert, files.Key); err != nil {
			return nil, err
		}
	}
	if files.CA != "" {
		if t.authorities, err = Watch(options, parseAuthorities, files.CA); err != nil {
			return nil, err
		}
	}
	return t, nil
}

func parsePair(contents [][]byte) (tls.Certificate, error) {
	return tls.X509KeyPair(withoutBOM(contents[0]), withoutBOM(contents[1]))
}

func parseAuthorities(contents [][]byte) (*x509.CertPool, error) {
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(withoutBOM(contents[0])) {
		return nil, errors.New("found no certificate in PEM")
	}
	return pool, nil
}

// Certificate is the one in force, or nil.
func (t *TLS) Certificate() *x509.Certificate {
	if t.pair == nil {
		return nil
	}
	return t.pair.Get().Leaf
}

// Stale says that a file has changed to something unusable.
func (t *TLS) Stale() bool { return t.pair.Stale() || t.authorities.Stale() }

// Server returns a listener's configuration. It verifies a client's certificate but does not insist on one,
// since tokens and health probes come without.
func (t *TLS) Server(protocol string) *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		config := t.current()
		// A resumed session would outlast the removal of its authority.
		config.NextProtos, config.SessionTicketsDisabled = []string{protocol}, true
		if config.RootCAs != nil {
			config.ClientCAs, config.ClientAuth = config.RootCAs, tls.VerifyClientCertIfGiven
		}
		return config, nil
	}}
}

func (t *TLS) current() *tls.Config {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if t.pair != nil {
		config.Certificates = []tls.Certificate{t.pair.Get()}
	}
	if t.authorities != nil {
		config.RootCAs = t.authorities.Get()
	}
	return config
}

// Client returns a gRPC client's credentials. With no CA file they trust the system's authorities.
func (t *TLS) Client() credentials.TransportCredentials {
	return clientCredentials{credentials.NewTLS(nil), t}
}

// clientCredentials make a configuration for each connection, as tls.Config cannot replace its roots.
type clientCredentials struct {
	credentials.TransportCredentials
	files *TLS
}

func (c clientCredentials) ClientHandshake(ctx context.Context, authority string, conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	return credentials.NewTLS(c.files.current()).ClientHandshake(ctx, authority, conn)
}

func (c clientCredentials) Clone() credentials.TransportCredentials { return c }

// IsLoopback says that plain text to or from HOST:PORT stays on this machine. It looks up no name.
func IsLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	return strings.EqualFold(host, "localhost") || net.ParseIP(host).IsLoopback()
}
