package etcdtest

import (
	"context"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
)

// Member is a way to an etcd that a client takes for one of its members.
type Member struct {
	Endpoint string
	hung     sync.RWMutex
	wake     func()
}

// Members returns n ways to one etcd.
func Members(tb testing.TB, endpoint string, n int) (members []*Member, endpoints []string) {
	tb.Helper()
	for range n {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			tb.Fatal(err)
		}
		m := &Member{Endpoint: listener.Addr().String(), wake: func() {}}
		tb.Cleanup(func() { m.Wake(); _ = listener.Close() })
		go m.serve(listener, strings.TrimPrefix(endpoint, "http://"))
		members, endpoints = append(members, m), append(endpoints, m.Endpoint)
	}
	return members, endpoints
}

// Hang holds all that is sent either way and closes nothing, like a stopped process.
func (m *Member) Hang() {
	m.hung.Lock()
	m.wake = sync.OnceFunc(m.hung.Unlock)
}

// Wake delivers what was held.
func (m *Member) Wake() { m.wake() }

func (m *Member) serve(listener net.Listener, target string) {
	for {
		near, err := listener.Accept()
		if err != nil {
			return
		}
		far, err := net.Dial("tcp", target)
		if err != nil {
			_ = near.Close()
			continue
		}
		go m.pass(near, far)
		go m.pass(far, near)
	}
}

func (m *Member) pass(from, to net.Conn) {
	defer func() { _ = to.Close() }()
	for buffer := make([]byte, 32<<10); ; {
		n, ended := from.Read(buffer)
		m.hung.RLock()
		held := buffer[:n]
		m.hung.RUnlock()
		if _, err := to.Write(held); err != nil || ended != nil {
			return
		}
	}
}

// Traffic counts what a client has sent.
type Traffic struct{ Logins, Reads atomic.Int64 }

// DefaultClient has etcd's own settings, and so no keepalive. It has a password, so it tries to
// log in whenever it would to an etcd with users.
func DefaultClient(tb testing.TB, endpoints ...string) (*clientv3.Client, *Traffic) {
	tb.Helper()
	traffic := new(Traffic)
	count := func(ctx context.Context, method string, request, response any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
		switch request.(type) {
		case *etcdserverpb.AuthenticateRequest:
			traffic.Logins.Add(1)
		case *etcdserverpb.RangeRequest:
			traffic.Reads.Add(1)
		}
		return invoke(ctx, method, request, response, conn, options...)
	}
	client, err := clientv3.New(clientv3.Config{
		Endpoints: endpoints, Username: "user", Password: "password", Logger: zap.NewNop(),
		DialOptions: []grpc.DialOption{grpc.WithChainUnaryInterceptor(count)},
	})
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = client.Close() })
	return client, traffic
}
