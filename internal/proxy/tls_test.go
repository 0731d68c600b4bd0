package proxy

import (
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/gorilla/websocket"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/sluice-lb/sluice/internal/auth/keyfiles"
	"github.com/sluice-lb/sluice/internal/testkit/certtest"
)

func load(files keyfiles.TLSFiles) *keyfiles.TLS {
	return must(keyfiles.LoadTLS(files, keyfiles.Options{}))
}

// serveTLS starts a site that insists on a client certificate.
func serveTLS(t *testing.T, authority *certtest.Authority, protocol string, handler http.HandlerFunc) string {
	t.Helper()
	server := httptest.NewUnstartedServer(handler)
	server.TLS = load(authority.Issue("site")).Config()
	server.TLS.ClientCAs, server.TLS.ClientAuth, server.TLS.NextProtos = server.TLS.RootCAs, tls.RequireAndVerifyClientCert, []string{protocol, "http/1.1"}
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	return server.URL
}

func describeTLS(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Upgrade") != "" {
		echoWebsocket(w, r)
		return
	}
	fmt.Fprint(w, r.Proto, " ", r.TLS.PeerCertificates[0].Subject.CommonName, " ", r.Header.Get("X-Forwarded-Proto"))
}

func TestTLSOnBothSides(t *testing.T) {
	t.Parallel()
	outer, inner := certtest.New(t), certtest.New(t)
	options := Options{ListenerTLS: load(outer.Issue("door")), SiteTLS: load(inner.Issue("proxy"))}
	for protocol, want := range map[string]string{"h2": "HTTP/2.0 proxy https", "http/1.1": "HTTP/1.1 proxy https"} {
		r := start(t, options, "a="+serveTLS(t, inner, protocol, describeTLS))
		for _, major := range []int{1, 2} {
			r.client.Transport = &http.Transport{TLSClientConfig: outer.Trust(), ForceAttemptHTTP2: major == 2}
			response := must(r.client.Do(r.request(http.MethodGet, "/", nil))) //nolint:bodyclose // read does.
			equal(t, "the caller's protocol", response.ProtoMajor, major)
			equal(t, "the site's view", read(response, nil).body, want)
			r.client.CloseIdleConnections()
		}
		equal(t, "websocket", echoes(dialWebsocket(t, &websocket.Dialer{TLSClientConfig: outer.Trust()}, "wss://"+r.address)), true)
	}
	_, address := serveGRPC(t, grpc.Creds(credentials.NewTLS(load(inner.Issue("site")).Config())))
	ctx, client := start(t, options, "a=https://"+address).grpcClient(t, grpc.WithTransportCredentials(credentials.NewTLS(outer.Trust())))
	equal(t, "gRPC", streamEchoes(must(client.FullDuplexCall(ctx)), "hi"), true)
}

func TestASitesCertificateIsChecked(t *testing.T) {
	t.Parallel()
	authority := certtest.New(t)
	site, files := "a="+serveTLS(t, authority, "h2", describeTLS), load(authority.Issue("proxy"))
	named := "a=https://site.test:" + fmt.Sprint(must(ParseTarget(site)).Port)
	names := new(fakeResolver)
	names.set("site.test", "127.0.0.1")
	for name, test := range map[string]struct {
		options Options
		site    string
		status  int
	}{
		"another authority":     {Options{SiteTLS: load(certtest.New(t).Issue("proxy"))}, site, 502},
		"no client certificate": {Options{SiteTLS: load(keyfiles.TLSFiles{CA: authority.File})}, site, 502},
		"another server name":   {Options{SiteTLS: files, SiteServerName: "other.test"}, site, 502},
		"the host as given":     {Options{SiteTLS: files, Resolver: names}, named, 502},
		"the right server name": {Options{SiteTLS: files, Resolver: names, SiteServerName: "127.0.0.1"}, named, 200},
	} {
		equal(t, name, start(t, test.options, test.site).get("/").status, test.status)
	}
}

func TestCertificatesFollowTheirFiles(t *testing.T) {
	t.Parallel()
	authority := certtest.New(t)
	files := authority.Issue("old")
	options := Options{ListenerTLS: load(files), SiteTLS: load(files), Timeouts: patient(func(t *Timeouts) { t.SiteIdle = 10 * time.Millisecond })}
	r := start(t, options, "a="+serveTLS(t, authority, "http/1.1", describeTLS))
	r.client.Transport = &http.Transport{TLSClientConfig: authority.Trust(), DisableKeepAlives: true}
	shown := func() string {
		response := must(r.client.Do(r.request(http.MethodGet, "/", nil))) //nolint:bodyclose // read does.
		return response.TLS.PeerCertificates[0].Subject.CommonName + " " + read(response, nil).body
	}
	renewed := authority.Issue("new")
	certtest.Replace(t, files.Cert, renewed.Cert)
	eventually(t, "the mismatch is noticed", func() bool { return r.metric("credentials_stale") == 2 })
	equal(t, "with half a renewal", shown(), "old HTTP/1.1 old https")
	certtest.Replace(t, files.Key, renewed.Key)
	eventually(t, "both sides show the new one", func() bool {
		time.Sleep(5 * options.Timeouts.SiteIdle)
		return shown() == "new HTTP/1.1 new https"
	})
}
