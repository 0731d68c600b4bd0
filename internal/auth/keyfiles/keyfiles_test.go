package keyfiles_test

import (
	"crypto/tls"
	"net"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/sluice-lb/sluice/internal/auth/keyfiles"
	"github.com/sluice-lb/sluice/internal/testkit/certtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// handshake returns the client's error.
func handshake(t *testing.T, server, client *keyfiles.TLS) error {
	t.Helper()
	listener := must(tls.Listen("tcp", "127.0.0.1:0", server.Server("h2")))
	defer func() { _ = listener.Close() }()
	done := make(chan struct{})
	defer func() { <-done }()
	go func() {
		defer close(done)
		conn := must(listener.Accept())
		_ = conn.(*tls.Conn).HandshakeContext(t.Context())
		_ = conn.Close()
	}()
	conn := must(net.Dial("tcp", listener.Addr().String()))
	defer func() { _ = conn.Close() }()
	_, _, err := client.Client().ClientHandshake(t.Context(), listener.Addr().String(), conn)
	return err
}

func TestRotationToAnotherAuthority(t *testing.T) {
	now := time.Now()
	options := keyfiles.Options{Now: func() time.Time { return now }}
	old, next := certtest.New(t), certtest.New(t)
	files, renewed := old.Issue("old"), next.Issue("renewed")
	files.CA = ""
	server, client := must(keyfiles.LoadTLS(files, options)), must(keyfiles.LoadTLS(keyfiles.TLSFiles{CA: old.File}, options))

	certtest.Replace(t, files.Cert, renewed.Cert)
	now = now.Add(time.Second)
	if err := handshake(t, server, client); err != nil || !server.Stale() {
		t.Errorf("with the new certificate and the old key: %v, stale %v", err, server.Stale())
	}
	certtest.Replace(t, files.Key, renewed.Key)
	now = now.Add(time.Second)
	if err := handshake(t, server, client); err == nil || server.Stale() || server.Certificate().Subject.CommonName != "renewed" {
		t.Errorf("before the client trusts the new authority: %v, stale %v", err, server.Stale())
	}
	certtest.Replace(t, old.File, next.File)
	now = now.Add(time.Second)
	if err := handshake(t, server, client); err != nil {
		t.Error(err)
	}
}

func TestSecrets(t *testing.T) {
	for _, text := range []string{"two words", "two words\n", "\uFEFFtwo words\r\n\r\n"} {
		if got := must(keyfiles.Secret(certtest.Write(t, text), keyfiles.Options{})).Get(); got != "two words" {
			t.Errorf("%q gives %q", text, got)
		}
	}
	for _, text := range []string{"", "\n", "one\ntwo", "\xff\xfea\x00"} {
		if _, err := keyfiles.Secret(certtest.Write(t, text), keyfiles.Options{}); err == nil {
			t.Errorf("%q is accepted", text)
		}
	}
}

func TestIsLoopback(t *testing.T) {
	for address, want := range map[string]bool{
		"127.0.0.1:1": true, "127.8.8.8:1": true, "[::1]:1": true, "localhost:1": true,
		":1": false, "0.0.0.0:1": false, "[::]:1": false, "192.0.2.1:1": false, "localhost.example:1": false, "127.0.0.1.example:1": false, "": false,
	} {
		if keyfiles.IsLoopback(address) != want {
			t.Errorf("%q: want %v", address, want)
		}
	}
}
