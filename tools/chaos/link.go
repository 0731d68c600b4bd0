//go:build linux

package main

import (
	"math"
	"net"
	"sync"
)

// link is one process's network: a set of TCP proxies that are cut together. A cut link holds
// what is sent and closes nothing, like a real partition, and delivers it late when it is healed.
type link struct {
	listeners []net.Listener

	mu        sync.Mutex
	healed    *sync.Cond
	allowance int // the bytes that may still pass
}

func newLink() *link {
	l := &link{allowance: math.MaxInt}
	l.healed = sync.NewCond(&l.mu)
	return l
}

func (l *link) cutAfter(bytes int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.allowance = bytes
	l.healed.Broadcast()
}

func (l *link) cut()  { l.cutAfter(0) }
func (l *link) heal() { l.cutAfter(math.MaxInt) }

func (l *link) isCut() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.allowance <= 0
}

func (l *link) pass(bytes int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.allowance <= 0 {
		l.healed.Wait()
	}
	l.allowance -= bytes
}

// proxy returns an address that leads to each target over the link.
func (l *link) proxy(targets ...string) (addresses []string, err error) {
	for _, target := range targets {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		l.listeners, addresses = append(l.listeners, listener), append(addresses, listener.Addr().String())
		go func() {
			for {
				near, err := listener.Accept()
				if err != nil {
					return
				}
				go l.join(near, target)
			}
		}()
	}
	return addresses, nil
}

func (l *link) join(near net.Conn, target string) {
	l.pass(0)
	far, err := net.Dial("tcp", target)
	if err != nil {
		_ = near.Close()
		return
	}
	go l.copy(far, near)
	l.copy(near, far)
}

func (l *link) copy(to, from net.Conn) {
	defer func() { _ = to.Close() }()
	for buffer := make([]byte, 32<<10); ; {
		n, readErr := from.Read(buffer)
		l.pass(n)
		if _, err := to.Write(buffer[:n]); err != nil || readErr != nil {
			return
		}
	}
}

func (l *link) close() {
	l.heal()
	for _, listener := range l.listeners {
		_ = listener.Close()
	}
}
