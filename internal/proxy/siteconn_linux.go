package proxy

import (
	"net"

	"golang.org/x/sys/unix"
)

// unacknowledgedBytes asks the kernel how much of what was written the peer has not acknowledged.
// It returns 0 if that cannot be told.
func unacknowledgedBytes(conn *net.TCPConn) (count int64) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0
	}
	_ = raw.Control(func(fd uintptr) {
		if queued, err := unix.IoctlGetUint32(int(fd), unix.SIOCOUTQ); err == nil {
			count = int64(queued)
		}
	})
	return count
}
