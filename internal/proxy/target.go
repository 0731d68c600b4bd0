package proxy

import (
	"errors"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/sluice-lb/sluice/internal/fleet"
)

// Scheme is how a target is spoken to.
type Scheme string

const (
	// HTTP is HTTP/1.1 in plain text, and HTTP/2 for gRPC calls.
	HTTP Scheme = "http"
	// H2C is HTTP/2 in plain text.
	H2C Scheme = "h2c"
	// HTTPS is TLS, with HTTP/2 if the site offers it.
	HTTPS Scheme = "https"
)

// Target is one of a site's addresses, as it was given. Each address of its host is an endpoint.
type Target struct {
	Site   string
	Scheme Scheme
	Host   string
	Port   uint16
}

var (
	hostName     = regexp.MustCompile(`^([a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}\.?$`)
	defaultPorts = map[Scheme]string{HTTP: "80", H2C: "80", HTTPS: "443"}

	errNotAddress = errors.New("want HOST:PORT, alone or after http://, https:// or h2c://, with no path")
)

// ParseTarget reads NAME=ADDRESS.
func ParseTarget(text string) (Target, error) {
	site, address, found := strings.Cut(text, "=")
	if !found {
		return Target{}, errors.New("want NAME=HOST:PORT, such as web1=10.0.0.1:8000")
	}
	return newTarget(strings.TrimSpace(site), address)
}

func newTarget(site, address string) (Target, error) {
	if err := fleet.CheckName("site", site); err != nil {
		return Target{}, err
	}
	scheme, address := HTTP, strings.TrimSpace(address)
	if given, rest, found := strings.Cut(address, "://"); found {
		scheme, address = Scheme(strings.ToLower(given)), strings.TrimSuffix(rest, "/")
		if defaultPorts[scheme] == "" {
			return Target{}, errNotAddress
		}
		if _, _, err := net.SplitHostPort(address); err != nil {
			address += ":" + defaultPorts[scheme]
		}
	}
	host, portText, err := net.SplitHostPort(address)
	if err != nil || strings.ContainsAny(address, "/?#@") {
		return Target{}, errNotAddress
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil || port == 0 {
		return Target{}, errors.New("the port must be a number from 1 to 65535")
	}
	if _, err := netip.ParseAddr(host); err != nil {
		// Digits and dots are a mistyped address, which would be waited for in vain as a name.
		if host = strings.ToLower(host); !hostName.MatchString(host) || strings.Trim(host, "0123456789.") == "" {
			return Target{}, errors.New("the host must be a name or an IP address")
		}
	}
	return Target{Site: site, Scheme: scheme, Host: host, Port: uint16(port)}, nil
}

// Address is HOST:PORT.
func (t Target) Address() string { return net.JoinHostPort(t.Host, strconv.Itoa(int(t.Port))) }
