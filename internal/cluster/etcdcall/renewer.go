package etcdcall

import (
	"context"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
)

// Renewer renews leases over the stream that last answered. The client's own KeepAlive never
// leaves a member that hangs, and its KeepAliveOnce logs in every time. Renewals may overlap.
type Renewer struct {
	client *clientv3.Client
	idle   chan *leaseStream
}

type leaseStream struct {
	etcdserverpb.Lease_LeaseKeepAliveClient
	cancel context.CancelFunc
}

// Renewer returns a renewer that opens a stream when it first needs one.
func (c *Caller) Renewer() *Renewer {
	return &Renewer{client: c.client, idle: make(chan *leaseStream, 1)}
}

// Renew returns a time until which the lease is sure to last, or the zero time if it has ended.
func (r *Renewer) Renew(ctx context.Context, lease clientv3.LeaseID) (time.Time, error) {
	return hedge(ctx, schedule{streamDelay, maxDelay}, func(ctx context.Context) (time.Time, error) {
		asked := time.Now()
		seconds, err := r.renew(ctx, lease)
		if err != nil || seconds <= 0 {
			return time.Time{}, err
		}
		return asked.Add(time.Duration(seconds) * time.Second), nil
	})
}

func (r *Renewer) renew(ctx context.Context, lease clientv3.LeaseID) (seconds int64, err error) {
	conn := r.client.ActiveConnection()
	if conn == nil { // The client calls a server in this process.
		response, err := r.client.KeepAliveOnce(ctx, lease)
		if response != nil {
			return response.TTL, nil
		}
		return 0, err
	}
	select {
	case stream := <-r.idle:
		// It may have broken while idle, or its token may have expired.
		if seconds, err = r.exchange(ctx, stream, lease); err == nil || ctx.Err() != nil {
			return seconds, err
		}
	default:
	}
	lasting, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, cancel)
	opened, err := etcdserverpb.NewLeaseClient(conn).LeaseKeepAlive(lasting, grpc.WaitForReady(true))
	if stop(); err != nil {
		cancel()
		return 0, rpctypes.Error(err)
	}
	return r.exchange(ctx, &leaseStream{opened, cancel}, lease)
}

// exchange keeps the stream if it answers, and closes it otherwise.
func (r *Renewer) exchange(ctx context.Context, stream *leaseStream, lease clientv3.LeaseID) (seconds int64, err error) {
	stop := context.AfterFunc(ctx, stream.cancel)
	_ = stream.Send(&etcdserverpb.LeaseKeepAliveRequest{ID: int64(lease)}) // Recv gives the reason for a failure.
	response, err := stream.Recv()
	if stop() && err == nil {
		select {
		case r.idle <- stream:
			return response.TTL, nil
		default:
		}
	}
	stream.cancel()
	return response.GetTTL(), rpctypes.Error(err)
}

// Close ends the stream. No renewal may be under way.
func (r *Renewer) Close() {
	select {
	case stream := <-r.idle:
		stream.cancel()
	default:
	}
}
