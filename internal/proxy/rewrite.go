package proxy

import (
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// isWellFormed finds what the server lets in but a transport would not send, for which every site would be
// blamed in turn. Over HTTP/2 that includes a space in the path, which would split an HTTP/1.1 request line.
func isWellFormed(r *http.Request) bool {
	for name := range r.Trailer {
		if !httpguts.ValidHeaderFieldName(name) {
			return false
		}
	}
	if _, err := httpguts.PunycodeHostPort(r.Host); err != nil || !httpguts.ValidHostHeader(r.Host) {
		return false
	}
	unprintable := func(c rune) bool { return c < ' ' || c > '~' }
	return httpguts.ValidHeaderFieldName(r.Method) && r.URL.Opaque == "" && !strings.Contains(r.RequestURI, " ") &&
		!strings.ContainsFunc(r.Header.Get("Upgrade"), unprintable)
}

// rewrite makes the request that a site gets, but for its address.
func (p *Proxy) rewrite(r *httputil.ProxyRequest) {
	keepTarget(r.Out.URL, r.In)
	if strings.Contains(strings.ToLower(r.Out.Header.Get("Upgrade")), "h2c") {
		// Such a tunnel would carry further requests past the picker, with any forwarding headers that they like.
		for _, name := range []string{"Upgrade", "Connection", "Http2-Settings"} {
			delete(r.Out.Header, name)
		}
	}
	p.setForwarding(r.Out, r.In)
}

// keepTarget makes the path and query go out byte for byte, where net/http would tidy them.
func keepTarget(out *url.URL, in *http.Request) {
	out.RawQuery, out.User = in.URL.RawQuery, nil
	// RawPath is set when the path came in any other spelling than the one that net/url would choose.
	if raw := in.URL.RawPath; strings.HasPrefix(raw, "//") {
		// An opaque path like this would be taken for a host.
		out.RawPath = escapeForbidden(raw)
	} else {
		out.Opaque = raw
	}
}

// escapeForbidden escapes only the bytes that may not stand in a path, so that the caller's own escapes stay.
func escapeForbidden(path string) string {
	var escaped strings.Builder
	for _, c := range []byte(path) {
		if c > '~' || strings.IndexByte("\"#<>\\^`{|}", c) >= 0 {
			fmt.Fprintf(&escaped, "%%%02X", c)
		} else {
			escaped.WriteByte(c)
		}
	}
	return escaped.String()
}

func (p *Proxy) setForwarding(out, in *http.Request) {
	peer, _ := netip.ParseAddrPort(in.RemoteAddr)
	address := peer.Addr().Unmap().WithZone("")
	trusted := p.trusts(address)
	for _, header := range []http.Header{out.Header, out.Trailer} {
		for name := range header {
			if isForwarding(name) {
				delete(header, name)
			}
		}
	}
	ip, scheme := address.String(), "http"
	if in.TLS != nil {
		scheme = "https"
	}
	node := ip
	if address.Is6() {
		node = `"[` + ip + `]"`
	}
	// One array backs all five values.
	values := []string{ip, in.Host, scheme, ip, "for=" + node + `;host="` + quoteEscaper.Replace(in.Host) + `";proto=` + scheme}
	for i, name := range [...]string{"X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Real-Ip", "Forwarded"} {
		out.Header[name] = values[i : i+1 : i+1]
	}
	if trusted {
		p.extendForwarding(out.Header, in.Header)
	}
}

var quoteEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// extendForwarding puts back what a trusted caller said, with this hop at the end of the two lists.
func (p *Proxy) extendForwarding(out, in http.Header) {
	for name, given := range in {
		switch {
		case name == "X-Forwarded-For" || name == "Forwarded":
			out.Set(name, strings.Join(given, ", ")+", "+out.Get(name))
		case name != "X-Real-Ip" && isForwarding(name) && !strings.Contains(name, "_"):
			out[name] = given
		}
	}
	// A balancer in front may pass on an X-Real-IP that it never looked at, but it does add to the list.
	// The client is the last there that is not trusted, as it may have made up those before it.
	for _, hop := range slices.Backward(strings.Split(out.Get("X-Forwarded-For"), ",")) {
		address, err := netip.ParseAddr(strings.TrimSpace(hop))
		if err != nil {
			break
		}
		if out.Set("X-Real-Ip", address.String()); !p.trusts(address.Unmap()) {
			break
		}
	}
	if given := in["X-Real-Ip"]; given != nil && in["X-Forwarded-For"] == nil {
		out["X-Real-Ip"] = given
	}
}

func (p *Proxy) trusts(address netip.Addr) bool {
	return slices.ContainsFunc(p.options.Trusted, func(network netip.Prefix) bool { return network.Contains(address) })
}

// isForwarding takes underscores for hyphens, as CGI and WSGI servers do.
func isForwarding(name string) bool {
	name = strings.ReplaceAll(name, "_", "-")
	return hasPrefixFold(name, "X-Forwarded-") || strings.EqualFold(name, "Forwarded") || strings.EqualFold(name, "X-Real-Ip")
}
