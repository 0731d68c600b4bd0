package etcdcall_test

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"testing"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/sluice-lb/sluice/internal/cluster/etcdcall"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
)

// oldEtcd checks tokens as etcd 3.4.23 does, which is before a login too.
type oldEtcd struct {
	etcdserverpb.UnimplementedKVServer
	etcdserverpb.UnimplementedAuthServer
	era       atomic.Int64
	stale     func(context.Context) error
	anonymous error
}

func (e *oldEtcd) check(ctx context.Context, anonymous error) error {
	switch shown := metadata.ValueFromIncomingContext(ctx, rpctypes.TokenFieldNameGRPC); {
	case len(shown) == 0:
		return anonymous
	case !slices.Contains(shown, fmt.Sprint(e.era.Load())):
		return e.stale(ctx)
	}
	return nil
}

func (e *oldEtcd) Authenticate(ctx context.Context, _ *etcdserverpb.AuthenticateRequest) (*etcdserverpb.AuthenticateResponse, error) {
	return &etcdserverpb.AuthenticateResponse{Token: fmt.Sprint(e.era.Load())}, e.check(ctx, nil)
}

func (e *oldEtcd) Range(ctx context.Context, _ *etcdserverpb.RangeRequest) (*etcdserverpb.RangeResponse, error) {
	return &etcdserverpb.RangeResponse{}, e.check(ctx, e.anonymous)
}

func TestStaleTokenIsReplaced(t *testing.T) {
	refuse := func(context.Context) error { return rpctypes.ErrGRPCInvalidAuthToken }
	hold := func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }
	for name, etcd := range map[string]*oldEtcd{
		"expired":            {stale: refuse, anonymous: rpctypes.ErrGRPCUserEmpty},
		"before a restore":   {stale: hold, anonymous: rpctypes.ErrGRPCUserEmpty},
		"with a certificate": {stale: refuse, anonymous: rpctypes.ErrGRPCPermissionDenied},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			listener, server := must(net.Listen("tcp", "127.0.0.1:0")), grpc.NewServer()
			etcdserverpb.RegisterKVServer(server, etcd)
			etcdserverpb.RegisterAuthServer(server, etcd)
			go func() { _ = server.Serve(listener) }()
			defer server.Stop()
			client, _ := etcdtest.DefaultClient(t, listener.Addr().String())
			etcd.era.Add(1)
			if _, err := etcdcall.New(client).Get(t.Context(), "key"); err != nil {
				t.Error(err)
			}
		})
	}
}
