//go:build linux

package harness

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"syscall"
)

// These ports lie below the ephemeral ones, which a connection might take while their owner is not yet up, or dead.
const firstPort, ports = 20000, 12000

var handedOut sync.Map

// FreeAddress returns an address on loopback that is free for TCP and UDP. It never returns the same one twice.
func FreeAddress() string {
	var err error
	for range ports {
		address := fmt.Sprintf("127.0.0.1:%d", firstPort+rand.IntN(ports))
		if _, taken := handedOut.LoadOrStore(address, true); taken {
			continue
		}
		if err = tryBinding(address); err == nil {
			return address
		}
	}
	panic(fmt.Sprint("no port on loopback is free: ", err))
}

func tryBinding(address string) error {
	// A child forked meanwhile would hold the port until it had started its program.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	stream, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	defer func() { _ = stream.Close() }()
	packets, err := net.ListenPacket("udp", address)
	if err != nil {
		return err
	}
	return packets.Close()
}

// AwaitListeners waits until each address accepts connections.
func (g *Group) AwaitListeners(ctx context.Context, addresses ...string) error {
	for _, address := range addresses {
		if err := g.Await(ctx, "a listener at "+address, func(ctx context.Context) error {
			conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
			if err != nil {
				return err
			}
			return conn.Close()
		}); err != nil {
			return err
		}
	}
	return nil
}
