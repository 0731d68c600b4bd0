// Package leaderconn connects to whichever of several optimizers leads.
//
// A [Conn] keeps a WatchLeader stream open to each of them. So it hears of a new leader from that
// leader itself, at once, even if the old one hangs without closing its connections.
package leaderconn

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

// grace is how long a call waits for an optimizer that has not answered, and may be the leader,
// before it makes do with another.
const grace = time.Second

// answerTime is how long a call at a deposed leader may still take.
const answerTime = 5 * time.Second

var (
	errClosed   = status.Error(codes.Canceled, "the connection to the optimizers is closed")
	errMoved    = status.Error(codes.Unavailable, "another optimizer now leads")
	errHungUp   = status.Error(codes.Unavailable, "the connection to the optimizer was lost")
	anyoneCanDo = []string{
		sluicev1grpc.OptimizerService_GetRouting_FullMethodName,
		sluicev1grpc.OptimizerService_WatchRouting_FullMethodName,
		sluicev1grpc.OptimizerService_GetStatus_FullMethodName,
	}
)

// Refusal is the status with which a follower turns away a call that is for the leader.
// It is nil for any other role.
func Refusal(known *sluicev1.Leadership) error {
	if known.GetRole() != sluicev1.Role_ROLE_FOLLOWER {
		return nil
	}
	refusal := status.Newf(codes.Unavailable, "this optimizer is a follower; the leader is at %q", known.GetLeader())
	if detailed, err := refusal.WithDetails(known); err == nil {
		refusal = detailed
	}
	return refusal.Err()
}

func isRefusal(err error) bool {
	for _, detail := range status.Convert(err).Details() {
		if _, is := detail.(*sluicev1.Leadership); is {
			return true
		}
	}
	return false
}

// Conn sends each call to the leader. Calls that read the table or the status go to a listed
// follower if no listed optimizer leads. Other calls wait for a leader, and go to an unlisted one
// if a follower names it. A call fails at once if no optimizer can be reached.
type Conn struct {
	target   string
	options  []grpc.DialOption
	watchers sync.WaitGroup

	mu      sync.Mutex // guards the fields below, and those of the peers
	peers   []*peer
	claims  int // counts the claims to lead, so that the latest wins
	closed  bool
	changed chan struct{}
}

var _ grpc.ClientConnInterface = (*Conn)(nil)

// Dial takes gRPC targets separated by commas. It does not wait for a connection.
// Connections are plain text unless the options give credentials.
func Dial(targets string, options ...grpc.DialOption) (*Conn, error) {
	c := &Conn{
		target: targets, changed: make(chan struct{}),
		// Looking for a service config in DNS hangs where TXT queries go unanswered.
		options: slices.Concat([]grpc.DialOption{grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDisableServiceConfig()}, options),
	}
	addresses := Split(targets)
	for _, address := range addresses {
		if address == "" {
			return nil, errors.New("an address is empty")
		}
		trial, err := grpc.NewClient(address, c.options...)
		if err != nil {
			return nil, err
		}
		_ = trial.Close() // It never connected.
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, address := range addresses {
		c.addLocked(address, true)
	}
	return c, nil
}

// Split returns the addresses in a list.
func Split(targets string) []string {
	addresses := strings.Split(targets, ",")
	for i, address := range addresses {
		addresses[i] = strings.TrimSpace(address)
	}
	return addresses
}

// Target is the list that was dialled.
func (c *Conn) Target() string { return c.target }

// Close ends all calls and connections.
func (c *Conn) Close() error {
	c.mu.Lock()
	c.closed = true
	for _, p := range c.peers {
		p.stop()
	}
	c.announceLocked()
	c.mu.Unlock()
	c.watchers.Wait()
	return nil
}

func (c *Conn) announceLocked() {
	close(c.changed)
	c.changed = make(chan struct{})
}

// Invoke tries again only after a follower's refusal, so no call is ever carried out twice.
func (c *Conn) Invoke(ctx context.Context, method string, request, response any, options ...grpc.CallOption) error {
	for {
		r, err := c.route(ctx, method)
		if err != nil {
			return err
		}
		// A deposed leader that is alive will answer, and so tell whether the call was carried out.
		call, end := r.bind(ctx, answerTime)
		err = r.explain(ctx, r.conn.Invoke(call, method, request, response, options...))
		end()
		if !isRefusal(err) {
			return err
		}
		select {
		case <-r.stale:
		case <-time.After(grace):
		case <-ctx.Done():
			return err
		}
	}
}

// NewStream opens a stream that ends, as UNAVAILABLE, when another optimizer begins to lead.
func (c *Conn) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	r, err := c.route(ctx, method)
	if err != nil {
		return nil, err
	}
	call, end := r.bind(ctx, 0)
	opened, err := r.conn.NewStream(call, desc, method, append(slices.Clip(options), grpc.OnFinish(func(error) { end() }))...)
	if err != nil {
		end()
		return nil, r.explain(ctx, err)
	}
	return stream{opened, func(err error) error { return r.explain(ctx, err) }}, nil
}

type stream struct {
	grpc.ClientStream
	explain func(error) error
}

func (s stream) RecvMsg(message any) error { return s.explain(s.ClientStream.RecvMsg(message)) }

// route is the way to one optimizer.
type route struct {
	conn *grpc.ClientConn
	// whenOver calls its argument when the route is given up, and why then gives the reason.
	whenOver func(func()) (stop func() bool)
	why      func() error
	stale    <-chan struct{}
}

// bind returns a context that ends a while after the route is given up.
func (r route) bind(ctx context.Context, linger time.Duration) (call context.Context, end func()) {
	call, cancel := context.WithCancel(ctx)
	stop := r.whenOver(func() {
		pause(call, linger)
		cancel()
	})
	return call, func() { stop(); cancel() }
}

// explain replaces a cancellation that was not the caller's with its cause.
func (r route) explain(ctx context.Context, err error) error {
	if why := r.why(); status.Code(err) == codes.Canceled && ctx.Err() == nil && why != nil {
		return why
	}
	return err
}

func (c *Conn) route(ctx context.Context, method string) (route, error) {
	impatient := time.After(grace)
	for patient := true; ; {
		c.mu.Lock()
		p, err := c.chooseLocked(slices.Contains(anyoneCanDo, method), patient)
		r := route{stale: c.changed}
		if p != nil {
			r = p.routeLocked(c.changed)
		}
		c.mu.Unlock()
		if p != nil || err != nil {
			return r, err
		}
		select {
		case <-r.stale:
		case <-impatient:
			patient = false
		case <-ctx.Done():
			return r, status.Errorf(status.FromContextError(ctx.Err()).Code(), "found no leader (%s): %v", c.describe(), ctx.Err())
		}
	}
}

// chooseLocked returns nothing if the call should wait.
func (c *Conn) chooseLocked(read, patient bool) (*peer, error) {
	if c.closed {
		return nil, errClosed
	}
	var leader, fallback *peer
	unheard, reached := false, false
	for _, p := range c.peers {
		if read && !p.listed {
			continue
		}
		unheard, reached = unheard || p.known == nil && p.err == nil, reached || p.known != nil
		switch {
		case p.known == nil:
		case p.claim > 0:
			if leader == nil || p.claim > leader.claim {
				leader = p
			}
		case p.listed && fallback == nil && (read || p.known.GetRole() != sluicev1.Role_ROLE_FOLLOWER):
			fallback = p
		}
	}
	switch {
	case leader != nil:
		return leader, nil
	case fallback != nil && (!unheard || !patient):
		return fallback, nil
	case unheard || reached:
		return nil, nil
	case len(c.peers) == 1:
		return nil, c.peers[0].err
	default:
		return nil, status.Error(codes.Unavailable, c.describeLocked())
	}
}

func (c *Conn) describe() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.describeLocked()
}

func (c *Conn) describeLocked() string {
	var all []string
	for _, p := range c.peers {
		state := "no answer"
		if p.known != nil {
			state = fmt.Sprintf("follows %q", p.known.GetLeader())
		} else if p.err != nil {
			state = status.Convert(p.err).Message()
		}
		all = append(all, p.address+": "+state)
	}
	return strings.Join(all, "; ")
}
