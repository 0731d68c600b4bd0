package election

import (
	"context"
	"errors"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// suspendLease is how long a fleet has no leader if whoever suspended its election dies.
const suspendLease = 10 * time.Second

// Suspend takes the key from whoever holds it, so that only writes under the returned fence succeed.
// The candidates know of no leader until resume is called.
func Suspend(ctx context.Context, client *clientv3.Client, key string) (office State, resume func(), err error) {
	e := New(client, Options{Key: key, Lease: suspendLease})
	e.self.Suspends = true
	if err := e.Poll(ctx); err != nil {
		return State{}, nil, err
	}
	if office = e.State(); office.Role != sluicev1.Role_ROLE_LEADER {
		return State{}, nil, errors.New("another restore is under way")
	}
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() { e.Run(ctx) })
	return office, func() { cancel(); running.Wait() }, nil
}
