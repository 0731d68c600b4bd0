// Package etcdcall makes calls to etcd that outlast a member that hangs.
//
// etcd's client deals requests to its members in turn, and goes on dealing to one that has stopped
// without closing its connections. A write that a healthy member has passed to a hung raft leader
// is lost too. The client may be the user's, with any settings and wrappers, so nothing here
// changes its settings or goes round them. Instead a request that is slow to be answered is sent again, which
// deals it to another member, and the first answer counts. These are known as hedged requests.
//
// The client also logs in whenever it opens a stream, and a login costs a password hash and a raft
// write. So a [Watch] and a [Renewer] keep their streams until there is evidence against them.
package etcdcall

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/credentials"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	// The first copy follows after a few times the recent latency, so that an etcd which is
	// merely busy is not given more work.
	latencyFactor = 3
	minDelay      = 100 * time.Millisecond
	maxDelay      = time.Second
	// repeatDelay is half etcd's default election timeout, so a copy soon follows a new raft leader.
	repeatDelay = 500 * time.Millisecond
	// streamDelay comes before a copy that opens a stream, and so logs in.
	streamDelay = 500 * time.Millisecond
	// loneDelay is for a client with one endpoint, where a copy helps only after an election.
	loneDelay = 2 * time.Second
	// never is a gap that outlasts any deadline.
	never = time.Hour
	// latencyWeight is that of the latest answer. One that waited out an election must not slow the next copies much.
	latencyWeight = 0.25
)

// Caller sends hedged requests through one client. Each call needs a context with a deadline,
// since it keeps trying while etcd is unavailable. It may be used from any goroutine.
type Caller struct {
	client  *clientv3.Client
	latency atomic.Int64                        // a moving average
	token   credentials.PerRPCCredentialsBundle // nil unless the client logs in
	probing atomic.Bool
	blamed  time.Time // when the token was last dropped on suspicion; only the one probe uses this
}

// New returns a caller. It holds nothing that needs closing.
func New(client *clientv3.Client) *Caller { return &Caller{client: client, token: tokenOf(client)} }

// Get reads one key, or a range whose answer is known to be small.
func (c *Caller) Get(ctx context.Context, key string, options ...clientv3.OpOption) (*clientv3.GetResponse, error) {
	return hedge(ctx, c.steady(), timed(c, func(ctx context.Context) (*clientv3.GetResponse, error) {
		return c.client.Get(ctx, key, options...)
	}))
}

// GetLarge reads a range of any size. Its copies come ever more rarely, or on a slow link they would crowd each other out.
func (c *Caller) GetLarge(ctx context.Context, key string, options ...clientv3.OpOption) (*clientv3.GetResponse, error) {
	return hedge(ctx, schedule{first: 2 * c.steady().first, longest: never}, loggedIn(c, func(ctx context.Context) (*clientv3.GetResponse, error) {
		return c.client.Get(ctx, key, options...)
	}))
}

// Txn may be carried out several times, even long after it has returned. So its own effect must
// make its conditions false, and its other branch must show whether a copy got there first.
func (c *Caller) Txn(ctx context.Context, conditions []clientv3.Cmp, then []clientv3.Op, otherwise ...clientv3.Op) (*clientv3.TxnResponse, error) {
	return hedge(ctx, c.steady(), timed(c, func(ctx context.Context) (*clientv3.TxnResponse, error) {
		return c.client.Txn(ctx).If(conditions...).Then(then...).Else(otherwise...).Commit()
	}))
}

// Grant makes a lease. Those that its copies make hold no key, and run out.
func (c *Caller) Grant(ctx context.Context, seconds int64) (*clientv3.LeaseGrantResponse, error) {
	return hedge(ctx, c.steady(), timed(c, func(ctx context.Context) (*clientv3.LeaseGrantResponse, error) {
		return c.client.Grant(ctx, seconds)
	}))
}

// Revoke ends a lease, if it has not ended.
func (c *Caller) Revoke(ctx context.Context, lease clientv3.LeaseID) error {
	_, err := hedge(ctx, c.steady(), timed(c, func(ctx context.Context) (*clientv3.LeaseRevokeResponse, error) {
		return c.client.Revoke(ctx, lease)
	}))
	if errors.Is(err, rpctypes.ErrLeaseNotFound) {
		return nil
	}
	return err
}

// schedule spaces the copies of a request. The gaps double from first to longest.
type schedule struct{ first, longest time.Duration }

func (c *Caller) steady() schedule {
	switch {
	case c.client.ActiveConnection() == nil: // It calls a server in this process.
		return schedule{never, never}
	case len(c.client.Endpoints()) < 2:
		return schedule{loneDelay, loneDelay}
	}
	first := max(latencyFactor*time.Duration(c.latency.Load()), minDelay)
	return schedule{first, max(first, repeatDelay)}
}

type attempt[Answer any] func(context.Context) (Answer, error)

func timed[Answer any](c *Caller, try attempt[Answer]) attempt[Answer] {
	return loggedIn(c, func(ctx context.Context) (Answer, error) {
		began := time.Now()
		answer, err := try(ctx)
		if err == nil {
			took := min(time.Since(began), maxDelay/latencyFactor)
			c.latency.Store(int64(latencyWeight*float64(took) + (1-latencyWeight)*float64(c.latency.Load())))
		}
		return answer, err
	})
}

// hedge returns the first answer or refusal that any copy gets.
func hedge[Answer any](ctx context.Context, gaps schedule, try attempt[Answer]) (Answer, error) {
	type outcome struct {
		answer Answer
		err    error
	}
	// A member that is cut off from its cluster then refuses, where it would have waited.
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	outcomes, running := make(chan outcome), 0
	defer func() {
		for cancel(); running > 0; running-- {
			<-outcomes
		}
	}()
	next := time.NewTimer(0)
	defer next.Stop()
	var (
		none    Answer
		setback error
	)
	for gap := gaps.first; ; {
		select {
		case <-next.C:
			running++
			go func() {
				answer, err := try(ctx)
				outcomes <- outcome{answer, err}
			}()
			next.Reset(gap)
			gap = min(2*gap, gaps.longest)
		case o := <-outcomes:
			if running--; o.err == nil || ctx.Err() == nil && !unavailable(o.err) {
				return o.answer, o.err
			}
			if ctx.Err() == nil {
				setback = o.err
			}
		case <-ctx.Done():
			if setback != nil {
				return none, fmt.Errorf("%w: %w", ctx.Err(), setback)
			}
			return none, ctx.Err()
		}
	}
}

// unavailable says that another member, or the same one later, may do better.
func unavailable(err error) bool {
	if known, is := errors.AsType[rpctypes.EtcdError](err); is {
		return known.Code() == codes.Unavailable
	}
	return status.Code(err) == codes.Unavailable
}
