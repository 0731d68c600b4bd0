package dashboard

import (
	"errors"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

func setSecurityHeaders(h http.Header) {
	// Trusted Types make the browser refuse to parse any string as markup, should the script ever try.
	h.Set("Content-Security-Policy", "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "+
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	h.Set("Referrer-Policy", "same-origin")
	h.Set("Cache-Control", "no-store")
}

// checkSource refuses what another site's page could make a browser send, directly or by
// pointing a name of its own at this address.
func checkSource(r *http.Request, hosts []string) error {
	if !isOwnHost(r, hosts) {
		return errors.New("this is not a name of the dashboard; allow it with --dashboard-host")
	}
	followsLink := r.Method == http.MethodGet && r.URL.Path == "/" && r.Header.Get("Sec-Fetch-Dest") == "document"
	site, origin := r.Header.Get("Sec-Fetch-Site"), r.Header.Get("Origin")
	if followsLink || site == "same-origin" || site == "none" {
		return nil
	}
	if from, err := url.Parse(origin); site == "" && (origin == "" || err == nil && from.Host == r.Host) {
		return nil
	}
	return errors.New("requests from other sites are refused")
}

func isOwnHost(r *http.Request, hosts []string) bool {
	name := (&url.URL{Host: r.Host}).Hostname()
	ip := net.ParseIP(name)
	local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	isName := func(host string) bool { return strings.EqualFold(host, name) }
	return isName("localhost") || slices.ContainsFunc(hosts, isName) || ip.IsLoopback() || ip != nil && local != nil && ip.Equal(local.IP)
}
