package tablestore

import (
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
)

// Connect returns a quiet client that notices a dead member and finds a restarted one within seconds.
// It does not wait for a connection, unless an adjustment gives it a user to log in.
func Connect(endpoints []string, adjustments ...func(*clientv3.Config)) (*clientv3.Client, error) {
	retry := backoff.DefaultConfig
	retry.BaseDelay, retry.MaxDelay = 100*time.Millisecond, 2*time.Second
	config := clientv3.Config{
		Endpoints:            endpoints,
		Logger:               zap.NewNop(),
		DialKeepAliveTime:    10 * time.Second,
		DialKeepAliveTimeout: 10 * time.Second,
		DialOptions: []grpc.DialOption{
			grpc.WithConnectParams(grpc.ConnectParams{Backoff: retry, MinConnectTimeout: 10 * time.Second}),
		},
	}
	for _, adjust := range adjustments {
		adjust(&config)
	}
	return clientv3.New(config)
}
