package proxy

import (
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// siteConn is a connection to an endpoint that can tell, once closed, whether the site hung up before
// a request reached it. That happens whenever a site ends an idle connection just as it is used again.
type siteConn struct {
	net.Conn
	tcp         *net.TCPConn
	multiplexed bool

	// busy is shared by reads and writes. Close takes it, to compare final counts with the kernel's.
	busy                  sync.RWMutex
	read, written         atomic.Int64
	ended, reset, closing atomic.Bool
	// unacknowledged is how many of the bytes written had not arrived when it was closed, if that is known.
	unacknowledged atomic.Int64
}

// position is how many bytes a connection has carried.
type position struct{ read, written int64 }

func (c *siteConn) position() position { return position{c.read.Load(), c.written.Load()} }

func (c *siteConn) Read(into []byte) (int, error) {
	c.busy.RLock()
	defer c.busy.RUnlock()
	n, err := c.Conn.Read(into)
	c.read.Add(int64(n))
	return n, c.note(err)
}

func (c *siteConn) Write(data []byte) (int, error) {
	c.busy.RLock()
	defer c.busy.RUnlock()
	n, err := c.Conn.Write(data)
	c.written.Add(int64(n))
	return n, c.note(err)
}

func (c *siteConn) note(err error) error {
	switch {
	case err == nil:
	case errors.Is(err, io.EOF), errors.Is(err, syscall.EPIPE): // A reset that follows a FIN gives EPIPE.
		c.ended.Store(true)
	case errors.Is(err, syscall.ECONNRESET):
		c.reset.Store(true)
	case c.closing.Load():
		return net.ErrClosed // Not the timeout by which Close ended the wait.
	}
	return err
}

// CloseWrite lets an upgraded connection pass on a half close.
func (c *siteConn) CloseWrite() error { return c.tcp.CloseWrite() }

func (c *siteConn) Close() error {
	c.closing.Store(true)
	_ = c.SetDeadline(time.Now())
	c.busy.Lock()
	defer c.busy.Unlock()
	c.unacknowledged.CompareAndSwap(0, unacknowledgedBytes(c.tcp))
	return c.Conn.Close()
}

// missedAllAfter says that nothing written after a position got to the site before it hung up.
//
// A FIN acknowledges all that its sender has received, and so does the TLS alert that ends a connection
// which has been used before. A reset proves nothing: it may overtake the acknowledgement.
func (c *siteConn) missedAllAfter(start position, reused bool) bool {
	now := c.position()
	if now.written == start.written {
		return true
	}
	hungUp := c.ended.Load() || reused && now.read > start.read
	return hungUp && !c.reset.Load() && now.written-c.unacknowledged.Load() <= start.written
}
