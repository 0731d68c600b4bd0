package clientauth

import (
	"testing"

	"github.com/sluice-lb/sluice/internal/auth/keyfiles"
	"github.com/sluice-lb/sluice/internal/testkit/certtest"
)

func TestTokenInPlainTextStaysOnLoopback(t *testing.T) {
	token, err := keyfiles.Secret(certtest.Write(t, "secret\n"), keyfiles.Options{})
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		uri      string
		anywhere bool
		want     string
	}{
		{"https://127.0.0.1:7470/sluice.v1.OptimizerService", false, "Bearer secret"},
		{"https://192.0.2.1:7470/sluice.v1.OptimizerService", false, ""},
		{"https://192.0.2.1:7470/sluice.v1.OptimizerService", true, "Bearer secret"},
	} {
		if got, err := (bearer{token, c.anywhere}).GetRequestMetadata(t.Context(), c.uri); got["authorization"] != c.want || (err == nil) != (c.want != "") {
			t.Errorf("%+v: %v, %v", c, got, err)
		}
	}
}

func TestUnusableFilesAreRefusedAtOnce(t *testing.T) {
	files, junk := certtest.New(t).Issue("a"), certtest.Write(t, "")
	for _, options := range []Options{{CAFile: junk}, {CertFile: files.Cert}, {CertFile: files.Cert, KeyFile: junk}, {TokenFile: junk}, {TokenFile: junk + "-missing"}} {
		if _, err := DialOptions(options); err == nil {
			t.Errorf("%+v is accepted", options)
		}
	}
}
