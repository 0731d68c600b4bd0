package haproxy

import (
	"context"
	"net"
	"strings"

	"github.com/sluice-lb/sluice/internal/fleet/proxyname"
)

// Network tells the two forms of a stats socket apart: "tcp" for HOST:PORT, and "unix" for a path.
func Network(socket string) string {
	if _, _, err := proxyname.SplitEndpoint(socket); err == nil && !strings.Contains(socket, "/") {
		return "tcp"
	}
	return "unix"
}

// Dial connects to a stats socket. The connection ends with ctx, or with hangUp.
func Dial(ctx context.Context, socket string) (conn net.Conn, hangUp func(), err error) {
	if conn, err = new(net.Dialer).DialContext(ctx, Network(socket), socket); err != nil {
		return nil, nil, err
	}
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	return conn, func() { stop(); _ = conn.Close() }, nil
}
