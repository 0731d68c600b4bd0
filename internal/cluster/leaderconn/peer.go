package leaderconn

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

// Heartbeat is the longest that an optimizer leaves a WatchLeader stream quiet.
const Heartbeat = 10 * time.Second

// maxRetry is short because an optimizer that has just come back may be the next leader.
const firstRetry, maxRetry = 50 * time.Millisecond, time.Second

var errQuiet = status.Error(codes.Unavailable, "the optimizer does not answer")

// peer is one optimizer.
type peer struct {
	address string
	listed  bool // if not, a follower named it
	stop    context.CancelFunc

	conn  *grpc.ClientConn
	known *sluicev1.Leadership // nil while it is not reached
	err   error                // why not; nil during the first try
	claim int                  // the rank of its claim to lead; 0 for none
	term  string               // of its last claim, or the one that it was named for
	calls *calls
}

// calls are those under way at one peer.
type calls struct {
	whenOver func(func()) (stop func() bool)
	why      func() error
	end      context.CancelCauseFunc
}

func (p *peer) routeLocked(stale <-chan struct{}) route {
	if p.calls == nil {
		ctx, end := context.WithCancelCause(context.Background())
		p.calls = &calls{
			whenOver: func(f func()) func() bool { return context.AfterFunc(ctx, f) },
			why:      func() error { return context.Cause(ctx) }, end: end,
		}
	}
	return route{conn: p.conn, whenOver: p.calls.whenOver, why: p.calls.why, stale: stale}
}

func (p *peer) endCallsLocked(why error) {
	if p.calls != nil {
		p.calls.end(why)
		p.calls = nil
	}
}

func (c *Conn) addLocked(address string, listed bool) *peer {
	ctx, stop := context.WithCancel(context.Background())
	p := &peer{address: address, listed: listed, stop: stop}
	c.peers = append(c.peers, p)
	c.watchers.Go(func() {
		for retry := firstRetry; ctx.Err() == nil; retry = min(2*retry, maxRetry) {
			if c.watch(ctx, p) {
				retry = firstRetry
			}
			pause(ctx, retry/2+rand.N(retry))
		}
	})
	return p
}

func pause(ctx context.Context, duration time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(duration):
	}
}

// watch follows a peer over one connection, and says whether it answered. Each try has a new
// connection, since gRPC would put a new stream on the one that went dead.
func (c *Conn) watch(ctx context.Context, p *peer) (answered bool) {
	conn, err := grpc.NewClient(p.address, c.options...)
	if err != nil {
		c.lose(p, err)
		return false
	}
	defer func() { _ = conn.Close() }()
	hear := func(known *sluicev1.Leadership) {
		answered = true
		c.hear(p, conn, known)
	}
	for {
		err := receive(ctx, conn, hear)
		if ctx.Err() != nil || status.Code(err) == codes.Unavailable {
			c.lose(p, err)
			return answered
		}
		// It will not say, as when it refuses our credentials. The call itself will show what is wrong.
		hear(&sluicev1.Leadership{})
		pause(ctx, Heartbeat)
	}
}

func receive(ctx context.Context, conn *grpc.ClientConn, hear func(*sluicev1.Leadership)) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(3*Heartbeat, func() { cancel(errQuiet) })
	defer watchdog.Stop()
	stream, err := sluicev1grpc.NewOptimizerServiceClient(conn).WatchLeader(ctx, &sluicev1.WatchLeaderRequest{})
	for err == nil {
		var response *sluicev1.WatchLeaderResponse
		if response, err = stream.Recv(); err == nil {
			watchdog.Reset(3 * Heartbeat)
			hear(response.GetLeadership())
		}
	}
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, io.EOF):
		return errHungUp
	default:
		return err
	}
}

func (c *Conn) lose(p *peer, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	p.conn, p.known, p.err, p.claim = nil, nil, err, 0
	p.endCallsLocked(errHungUp)
	c.announceLocked()
}

func (c *Conn) hear(p *peer, conn *grpc.ClientConn, known *sluicev1.Leadership) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed || !slices.Contains(c.peers, p) {
		return
	}
	if p.conn, p.known, p.err = conn, known, nil; known == nil {
		p.known = &sluicev1.Leadership{}
	}
	switch {
	// An advertised address may lead elsewhere from here, even to another fleet. The term tells.
	case known.GetRole() != sluicev1.Role_ROLE_LEADER || !p.listed && known.GetTerm() != p.term:
		p.claim = 0
	case p.claim == 0 || p.term != known.GetTerm():
		c.claimLocked(p, known.GetTerm())
	}
	c.followLocked()
	c.announceLocked()
}

// claimLocked makes p the leader, and ends the calls at the others.
func (c *Conn) claimLocked(p *peer, term string) {
	// One optimizer may be known by two addresses.
	if twin := c.claimantLocked(term); twin != nil {
		p.claim, p.term = twin.claim, term
		return
	}
	c.claims++
	p.claim, p.term = c.claims, term
	for _, other := range c.peers {
		// A listed follower's calls are reads, which an unlisted leader would not get.
		if other != p && (p.listed || other.known.GetRole() != sluicev1.Role_ROLE_FOLLOWER) {
			other.endCallsLocked(errMoved)
		}
	}
}

func (c *Conn) claimantLocked(term string) *peer {
	if i := slices.IndexFunc(c.peers, func(p *peer) bool { return p.claim > 0 && p.term == term }); i >= 0 {
		return c.peers[i]
	}
	return nil
}

// followLocked keeps a peer for each unlisted leader that a listed follower names, and for as
// long as that leader still claims its term.
func (c *Conn) followLocked() {
	named := map[string]string{} // addresses by term
	for _, p := range c.peers {
		if p.listed && p.known.GetRole() == sluicev1.Role_ROLE_FOLLOWER && isHostPort(p.known.GetLeader()) {
			named[p.known.GetTerm()] = p.known.GetLeader()
		}
	}
	c.peers = slices.DeleteFunc(c.peers, func(p *peer) bool {
		unwanted := !p.listed && p.claim == 0 && named[p.term] == ""
		if unwanted {
			p.stop()
		}
		return unwanted
	})
	for term, address := range named {
		if !slices.ContainsFunc(c.peers, func(p *peer) bool { return p.term == term || p.listed && p.address == address }) {
			c.addLocked(address, false).term = term
		}
	}
}

// isHostPort keeps a server from naming other kinds of gRPC target, such as a local socket.
func isHostPort(address string) bool {
	host, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	return err == nil && host != "unix" && host != "unix-abstract"
}
