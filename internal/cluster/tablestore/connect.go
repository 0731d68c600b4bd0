package tablestore

import (
	"context"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"github.com/sluice-lb/sluice/internal/cluster/etcdcall"
)

// Connect returns a quiet client that notices a dead member and finds a restarted one within seconds.
// It does not wait for a connection, unless an adjustment gives it a user to log in.
func Connect(endpoints []string, adjustments ...func(*clientv3.Config)) (*clientv3.Client, error) {
	var connected atomic.Pointer[clientv3.Client]
	dropRefusedToken := func(ctx context.Context, method string, request, response any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
		err := invoke(ctx, method, request, response, conn, options...)
		if client := connected.Load(); client != nil {
			etcdcall.DropRefusedToken(client, err)
		}
		return err
	}
	retry := backoff.DefaultConfig
	retry.BaseDelay, retry.MaxDelay = 100*time.Millisecond, 2*time.Second
	config := clientv3.Config{
		Endpoints:            endpoints,
		Logger:               zap.NewNop(),
		DialKeepAliveTime:    10 * time.Second,
		DialKeepAliveTimeout: 10 * time.Second,
		DialOptions: []grpc.DialOption{
			grpc.WithChainUnaryInterceptor(dropRefusedToken),
			grpc.WithConnectParams(grpc.ConnectParams{Backoff: retry, MinConnectTimeout: 10 * time.Second}),
		},
	}
	for _, adjust := range adjustments {
		adjust(&config)
	}
	client, err := clientv3.New(config)
	connected.Store(client)
	return client, err
}
