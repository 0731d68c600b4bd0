package load

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"sync"
	"time"
)

// longestIdle is less than any balancer here keeps an idle connection, so a reused one has not been closed.
const longestIdle = 25 * time.Second

// client speaks HTTP/1.1 on the caller's goroutine. http.Transport would wake two more for each
// request, and would repeat some that fail, which would hide a balancer's faults.
type client struct {
	mu   sync.Mutex
	idle map[string][]*connection // by address, the latest last
	open map[*connection]bool     // nil once closed
}

type connection struct {
	net.Conn
	reader *bufio.Reader
	used   time.Time
}

func newClient() *client {
	return &client{idle: map[string][]*connection{}, open: map[*connection]bool{}}
}

// exchange returns the body of a successful answer, or nothing.
func (c *client) exchange(address string, request []byte, deadline time.Time) string {
	conn := c.reuse(address)
	if conn == nil {
		if conn = c.dial(address, deadline); conn == nil {
			return ""
		}
	}
	body, reusable := conn.exchange(request, deadline)
	c.mu.Lock()
	defer c.mu.Unlock()
	if conn.used = time.Now(); reusable {
		c.idle[address] = append(c.idle[address], conn)
	} else {
		c.dropLocked(conn)
	}
	return body
}

func (conn *connection) exchange(request []byte, deadline time.Time) (body string, reusable bool) {
	_ = conn.SetDeadline(deadline) // If it is closed, the write fails too.
	if _, err := conn.Write(request); err != nil {
		return "", false
	}
	response, err := http.ReadResponse(conn.reader, nil)
	if err != nil {
		return "", false
	}
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK {
		return "", false
	}
	return string(text), !response.Close
}

func (c *client) reuse(address string) *connection {
	c.mu.Lock()
	defer c.mu.Unlock()
	for last := len(c.idle[address]) - 1; last >= 0; last-- {
		conn := c.idle[address][last]
		if c.idle[address] = c.idle[address][:last]; time.Since(conn.used) < longestIdle {
			return conn
		}
		c.dropLocked(conn)
	}
	return nil
}

func (c *client) dial(address string, deadline time.Time) *connection {
	socket, err := (&net.Dialer{Deadline: deadline}).Dial("tcp", address)
	if err != nil {
		return nil
	}
	conn := &connection{Conn: socket, reader: bufio.NewReader(socket)}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.open == nil {
		c.dropLocked(conn)
		return nil
	}
	c.open[conn] = true
	return conn
}

func (c *client) dropLocked(conn *connection) {
	_ = conn.Close()
	delete(c.open, conn)
}

// close also fails the requests in flight.
func (c *client) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for conn := range c.open {
		c.dropLocked(conn)
	}
	c.open = nil
}
