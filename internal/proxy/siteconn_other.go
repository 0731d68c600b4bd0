//go:build !linux

package proxy

import "net"

// unacknowledgedBytes cannot be told here, so all that was written counts as having arrived.
func unacknowledgedBytes(*net.TCPConn) int64 { return 0 }
