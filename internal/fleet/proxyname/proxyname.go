// Package proxyname holds the rules for text that goes into a proxy's configuration: the names of
// classes and sites, which may hold anything, and the addresses of sites.
package proxyname

import (
	"errors"
	"fmt"
	"iter"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// Encode keeps ASCII letters, digits, "-", "_" and ".", and writes any other byte as ":" and two
// hexadecimal digits. That is the alphabet of HAProxy's identifiers, and needs no quoting in a URL.
func Encode(name string) string {
	var out strings.Builder
	for _, c := range []byte(name) {
		if 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '-' || c == '_' || c == '.' {
			out.WriteByte(c)
		} else {
			fmt.Fprintf(&out, ":%02X", c)
		}
	}
	return out.String()
}

// Decode undoes [Encode]. Text that Encode cannot have made is returned as it is.
func Decode(text string) string {
	var name []byte
	for i := 0; i < len(text); i++ {
		c := text[i]
		if c == ':' && i+2 < len(text) {
			if value, err := strconv.ParseUint(text[i+1:i+3], 16, 8); err == nil {
				c, i = byte(value), i+2
			}
		}
		name = append(name, c)
	}
	if Encode(string(name)) != text {
		return text
	}
	return string(name)
}

var hostName = regexp.MustCompile(`^\w[\w.-]{0,252}$`)

// SplitEndpoint checks an address of the form HOST:PORT. An IP address comes back in its usual spelling.
func SplitEndpoint(endpoint string) (host string, port uint16, err error) {
	host, portText, err := net.SplitHostPort(endpoint)
	if err != nil {
		return "", 0, errors.New("want HOST:PORT, such as 127.0.0.1:8080 or [::1]:8080")
	}
	number, err := strconv.ParseUint(portText, 10, 16)
	if err != nil || number == 0 {
		return "", 0, errors.New("the port must be a number from 1 to 65535")
	}
	if ip, err := netip.ParseAddr(host); err == nil && ip.Zone() == "" {
		return ip.String(), uint16(number), nil
	}
	if !hostName.MatchString(host) {
		return "", 0, errors.New("the host must be an IP address or a DNS name")
	}
	return host, uint16(number), nil
}

// CheckEndpoints yields the index and the fault of each address that is malformed or repeated.
func CheckEndpoints(endpoints []string) iter.Seq2[int, error] {
	return func(yield func(int, error) bool) {
		seen := map[string]bool{}
		for i, endpoint := range endpoints {
			host, port, err := SplitEndpoint(endpoint)
			address := fmt.Sprint(host, " ", port)
			if err == nil && seen[address] {
				err = errors.New("the address is listed twice")
			}
			seen[address] = true
			if err != nil && !yield(i, err) {
				return
			}
		}
	}
}
