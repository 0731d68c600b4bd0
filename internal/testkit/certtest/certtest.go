// Package certtest issues certificates for tests.
package certtest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/auth/keyfiles"
)

// Authority signs certificates.
type Authority struct {
	// File holds its certificate.
	File string

	t           *testing.T
	certificate *x509.Certificate
	key         *ecdsa.PrivateKey
}

// New returns an authority that nothing trusts yet.
func New(t *testing.T) *Authority {
	t.Helper()
	a := &Authority{t: t}
	template := &x509.Certificate{Subject: pkix.Name{CommonName: rand.Text()}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}
	a.File, a.certificate, a.key = a.sign(template)
	return a
}

// Issue makes a certificate for a client of this name, or a server on loopback.
func (a *Authority) Issue(name string) keyfiles.TLSFiles {
	a.t.Helper()
	file, _, key := a.sign(&x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	})
	encoded, err := x509.MarshalPKCS8PrivateKey(key)
	a.check(err)
	return keyfiles.TLSFiles{Cert: file, Key: Write(a.t, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encoded}))), CA: a.File}
}

// Trust returns the configuration of a client with no certificate.
func (a *Authority) Trust() *tls.Config {
	pool := x509.NewCertPool()
	pool.AddCert(a.certificate)
	return &tls.Config{RootCAs: pool}
}

func (a *Authority) sign(template *x509.Certificate) (file string, certificate *x509.Certificate, key *ecdsa.PrivateKey) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	a.check(err)
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	parent, signer := a.certificate, a.key
	if parent == nil {
		parent, signer = template, key
	}
	encoded, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
	a.check(err)
	certificate, err = x509.ParseCertificate(encoded)
	a.check(err)
	return Write(a.t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: encoded}))), certificate, key
}

func (a *Authority) check(err error) {
	if err != nil {
		a.t.Fatal(err)
	}
}

// Write returns the path of a new file.
func Write(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// Replace moves one file onto another, as a rotation does.
func Replace(t *testing.T, old, replacement string) {
	t.Helper()
	if err := os.Rename(replacement, old); err != nil {
		t.Fatal(err)
	}
}
