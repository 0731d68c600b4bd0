package proxy

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"github.com/gorilla/websocket"
)

// eachProtocol runs a test with HTTP/1.1 and HTTP/2 on each side of the proxy.
func eachProtocol(t *testing.T, options Options, site http.HandlerFunc, test func(*testing.T, *rig)) {
	t.Helper()
	for _, in := range []string{"http", "h2c"} {
		for _, out := range []string{"http", "h2c"} {
			t.Run(in+" to "+out, func(t *testing.T) {
				t.Parallel()
				r := start(t, options, "a="+out+"://"+serve(t, site))
				if in == "h2c" {
					r.useH2C()
				}
				test(t, r)
			})
		}
	}
}

func TestHostPathAndQueryPassUnchanged(t *testing.T) {
	t.Parallel()
	r := start(t, Options{}, "a="+serve(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Host, " ", r.RequestURI) }))
	changed := map[string]string{"//a|b%2Fc": "//a%7Cb%2Fc", "http://Shop.Example:81/x?y": "/x?y"}
	for _, target := range []string{
		"/", "/a/../b//c/./", "//a/b", "//a%2Fb", "/a%2fb%41", "/a|b%2F{c}", "/café", "/?", "/p?a=1;b=2&c=%zz&&", "/a#b", "*",
		"//a|b%2Fc", "http://Shop.Example:81/x?y",
	} {
		want := target
		if other, found := changed[target]; found {
			want = other
		}
		equal(t, target, r.dial("OPTIONS "+target+" HTTP/1.1\r\nHost: Shop.Example:81\r\n\r\n").reply().body, "Shop.Example:81 "+want)
	}
}

func TestNothingIsAddedButForwardingHeaders(t *testing.T) {
	t.Parallel()
	r := start(t, Options{}, "a="+serve(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Content-Type"], w.Header()["Set-Cookie"] = nil, []string{"a=1", "b=2"}
		w.Header().Set("Keep-Alive", "timeout=5")
		_ = r.Header.Write(w)
	}))
	got := r.dial("GET / HTTP/1.1\r\nHost: shop\r\nConnection: private, X-Forwarded-For\r\nPrivate: 1\r\nProxy-Authorization: x\r\nKept: 1\r\nKept: 2\r\n\r\n").reply()
	equal(t, "the site's view", got.body, "Forwarded: for=127.0.0.1;host=\"shop\";proto=http\r\nKept: 1\r\nKept: 2\r\n"+
		"X-Forwarded-For: 127.0.0.1\r\nX-Forwarded-Host: shop\r\nX-Forwarded-Proto: http\r\nX-Real-Ip: 127.0.0.1\r\n")
	got.header.Del("Date")
	got.header.Del("Content-Length")
	equal(t, "the caller's view", fmt.Sprint(got.header), "map[Set-Cookie:[a=1 b=2]]")
}

func TestForwardingHeadersAreBelievedOnlyFromTheTrusted(t *testing.T) {
	t.Parallel()
	const claims = "X-Forwarded-For: 192.0.2.1, 198.51.100.7\r\nX-Forwarded-For: 10.1.1.1\r\nX-Forwarded-Proto: https\r\nX-Forwarded-Port: 443\r\n" +
		"X_Forwarded_For: 192.0.2.2\r\nX-Real-IP: 192.0.2.3\r\nForwarded: for=192.0.2.1\r\n"
	site := serve(t, func(w http.ResponseWriter, r *http.Request) { _ = r.Header.Write(w) })
	for network, want := range map[string]string{
		"192.0.2.0/24": "Forwarded: for=127.0.0.1;host=\"shop\";proto=http\r\nX-Forwarded-For: 127.0.0.1\r\nX-Forwarded-Host: shop\r\n" +
			"X-Forwarded-Proto: http\r\nX-Real-Ip: 127.0.0.1\r\n",
		"127.0.0.0/8": "Forwarded: for=192.0.2.1, for=127.0.0.1;host=\"shop\";proto=http\r\nX-Forwarded-For: 192.0.2.1, 198.51.100.7, 10.1.1.1, 127.0.0.1\r\n" +
			"X-Forwarded-Host: shop\r\nX-Forwarded-Port: 443\r\nX-Forwarded-Proto: https\r\nX-Real-Ip: 198.51.100.7\r\n",
	} {
		r := start(t, Options{Trusted: []netip.Prefix{netip.MustParsePrefix(network), netip.MustParsePrefix("10.0.0.0/8")}}, "a="+site)
		equal(t, network, r.dial("GET / HTTP/1.1\r\nHost: shop\r\n"+claims+"\r\n").reply().body, want)
	}
}

func TestBodiesAndTrailersPassBothWays(t *testing.T) {
	t.Parallel()
	site := func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		w.Header().Set("Trailer", "Sum")
		flush(w, string(body))
		w.Header().Set("Sum", r.Trailer.Get("Sum")+r.Trailer.Get("X-Forwarded-For"))
	}
	eachProtocol(t, Options{}, site, func(t *testing.T, r *rig) {
		t.Helper()
		for _, size := range []int{1, 513, pieceBytes, maxKeptBody + 1, 3 << 20} {
			body := make([]byte, size)
			_, _ = rand.NewChaCha8([32]byte{}).Read(body)
			equal(t, "a body of known length came back", r.post(string(body)).body == string(body), true)
			request, sum := r.request(http.MethodPut, "/", io.MultiReader(bytes.NewReader(body))), fmt.Sprintf("%x", sha256.Sum256(body))
			request.Trailer = http.Header{"Sum": {sum}, "X-Forwarded-For": {"192.0.2.1"}}
			got := r.do(request)
			equal(t, "a body of unknown length came back", got.body == string(body), true)
			equal(t, "trailer", got.trailer.Get("Sum"), sum)
		}
	})
}

func TestEachPieceOfAResponseIsFlushed(t *testing.T) {
	t.Parallel()
	site := func(w http.ResponseWriter, r *http.Request) {
		for name, values := range r.URL.Query() {
			w.Header()[name] = values
		}
		flush(w, "first")
		<-r.Context().Done()
	}
	eachProtocol(t, Options{}, site, func(t *testing.T, r *rig) {
		t.Helper()
		for _, query := range []string{"", "Content-Type=text/event-stream", "Content-Length=100"} {
			equal(t, query, string(must(io.ReadAll(io.LimitReader(r.open(r.request(http.MethodGet, "/?"+query, nil)), 5)))), "first")
		}
	})
}

func TestRequestAndResponseInterleave(t *testing.T) {
	t.Parallel()
	r := start(t, Options{}, "a="+serve(t, func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).EnableFullDuplex()
		for piece := make([]byte, 1); ; flush(w, string(piece)) {
			if _, err := io.ReadFull(r.Body, piece); err != nil {
				return
			}
		}
	}))
	conn := r.dial("POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n")
	response := must(http.ReadResponse(conn.in, nil)) //nolint:bodyclose // The next line does.
	defer func() { _ = response.Body.Close() }()
	equal(t, "first piece", string(must(io.ReadAll(io.LimitReader(response.Body, 1)))), "x")
	fmt.Fprint(conn, "1\r\ny\r\n0\r\n\r\n")
	equal(t, "the rest", string(must(io.ReadAll(response.Body))), "y")
}

func TestASiteMayRefuseABodyBeforeItIsSent(t *testing.T) {
	t.Parallel()
	r := start(t, Options{}, "a="+serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/private" {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		echo(w, r)
	}))
	const rest = " HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n"
	refused := r.dial("POST /private" + rest)
	got := refused.reply()
	if got.status == http.StatusContinue { // The site took more than continueTimeout.
		got = refused.reply()
	}
	equal(t, "refusal", got.status, http.StatusUnauthorized)
	conn := r.dial("POST /" + rest)
	equal(t, "go-ahead", conn.reply().status, http.StatusContinue)
	fmt.Fprint(conn, "hi")
	for got = conn.reply(); got.status == http.StatusContinue; {
		got = conn.reply()
	}
	equal(t, "body", got.body, "hi")
}

func TestAnEarlyAnswerEndsTheConnectionOfAStalledUpload(t *testing.T) {
	t.Parallel()
	r := start(t, Options{}, "a="+serveRaw(t, func(site wire) {
		_, _ = http.ReadRequest(site.in)
		fmt.Fprint(site, "HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n")
		_, _ = io.Copy(io.Discard, site.in)
	}))
	conn := r.dial("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1000\r\n\r\nsome")
	equal(t, "status", conn.reply().status, http.StatusRequestEntityTooLarge)
	equal(t, "what follows", string(must(io.ReadAll(conn.in))), "")
}

func echoWebsocket(w http.ResponseWriter, r *http.Request) {
	conn, err := new(websocket.Upgrader).Upgrade(w, r, nil)
	if err != nil {
		return
	}
	defer func() { _ = conn.Close() }()
	for {
		kind, message, err := conn.ReadMessage()
		if err != nil || conn.WriteMessage(kind, message) != nil {
			return
		}
	}
}

func dialWebsocket(t *testing.T, dialer *websocket.Dialer, url string) *websocket.Conn {
	t.Helper()
	conn, _, err := dialer.Dial(url, nil) //nolint:bodyclose // The connection is the body.
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func echoes(conn *websocket.Conn) bool {
	_ = conn.WriteMessage(websocket.TextMessage, []byte("ping"))
	_, message, _ := conn.ReadMessage()
	return string(message) == "ping"
}

func TestWebsocketsPassAndStayInFlight(t *testing.T) {
	t.Parallel()
	for _, scheme := range []string{"http", "h2c"} {
		r := start(t, Options{}, "a="+scheme+"://"+serve(t, echoWebsocket))
		conn := dialWebsocket(t, &websocket.Dialer{}, "ws://"+r.address)
		equal(t, "echo", echoes(conn), true)
		equal(t, "in flight", r.metric("in_flight", "a"), 1)
		equal(t, "only the handshake is timed", r.tally().completions, 1)
		_ = conn.Close()
		r.awaitIdle()
		equal(t, "counted", r.metric("requests_total", "1xx"), 1)
	}
}

func TestAnUpgradedConnectionPassesAHalfClose(t *testing.T) {
	t.Parallel()
	r := start(t, Options{}, "a="+serveRaw(t, func(site wire) {
		_, _ = http.ReadRequest(site.in)
		fmt.Fprint(site, "HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: shout\r\n\r\n")
		all, _ := io.ReadAll(site.in)
		fmt.Fprint(site, strings.ToUpper(string(all)))
	}))
	conn := r.dial("GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: shout\r\n\r\n")
	equal(t, "status", conn.reply().status, http.StatusSwitchingProtocols)
	fmt.Fprint(conn, "hello")
	_ = conn.Conn.(*net.TCPConn).CloseWrite()
	equal(t, "answer", string(must(io.ReadAll(conn.in))), "HELLO")
}

func TestAnUpgradeToH2CIsNotPassedOn(t *testing.T) {
	t.Parallel()
	r := start(t, Options{}, "a="+serve(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, "upgrade:", r.Header.Get("Upgrade")) }))
	equal(t, "the site's view", r.dial("GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: H2C\r\n\r\n").reply().body, "upgrade:")
}

func TestBadRequestsAreNotHeldAgainstASite(t *testing.T) {
	t.Parallel()
	r := start(t, Options{}, "a="+serve(t, echo))
	for text, want := range map[string]int{
		"CONNECT a:1 HTTP/1.1\r\nHost: a:1\r\n\r\n":                                                 405,
		"GET mailto:a HTTP/1.1\r\nHost: a\r\n\r\n":                                                  400,
		"GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: é\r\n\r\n":                    400,
		"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\nnonsense\r\n":              400,
		"POST / HTTP/1.1\r\nHost: a\r\nTrailer: a b\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n": 400,
		"GET / HTTP/1.1\r\nHost: a\r\nLong: " + strings.Repeat("x", 70<<10) + "\r\n\r\n":            431,
	} {
		equal(t, fmt.Sprintf("%.70q", text), r.dial(text).reply().status, want)
	}
	r.useH2C()
	request := r.request(http.MethodGet, "/", nil)
	request.URL.RawQuery = "a HTTP/1.1"
	equal(t, "a space in the query", r.do(request).status, 400)
	r.awaitIdle()
	equal(t, "errors", r.tally().errors, 0)
}

func TestHeadersTooLargeForAnHTTP2SiteAreNotHeldAgainstIt(t *testing.T) {
	t.Parallel()
	server := &http.Server{Handler: says("a"), Protocols: onlyH2C(), MaxHeaderBytes: 4096}
	listener := listen(t)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Close() })
	r := start(t, Options{}, "a=h2c://"+listener.Addr().String())
	equal(t, "small", r.get("/").body, "a")
	equal(t, "large", r.get("/"+strings.Repeat("x", 10_000)).status, http.StatusRequestHeaderFieldsTooLarge)
	equal(t, "errors", r.tally().errors, 0)
}
