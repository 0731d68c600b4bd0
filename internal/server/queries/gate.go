package queries

import (
	"cmp"
	"context"
	"runtime"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// maxYield lets queries through a loop whose rounds are so late that they never end.
const maxYield = 2 * time.Second

// GateOptions configure a Gate. The zero value suits most machines.
type GateOptions struct {
	// Running is how many solves may run at once. Zero means one for every four processors, and at least one.
	Running int
	// Admitted is how many queries may be under way, running or waiting. Zero means 8.
	Admitted int
	// Timeout bounds a query, waiting included. Zero means 10 minutes.
	Timeout time.Duration
	// GiveWay blocks while more urgent work is running. It is called before each turn,
	// which waits for it no longer than maxYield.
	GiveWay func()
}

// Gate keeps heavy queries from starving the control loop. Queries take turns solve by solve,
// in order of arrival, so a short one is not stuck behind the whole of a long one.
type Gate struct {
	options           GateOptions
	admitted, running chan struct{}
}

// NewGate returns an idle gate.
func NewGate(options GateOptions) *Gate {
	options.Timeout = cmp.Or(options.Timeout, 10*time.Minute)
	return &Gate{
		options:  options,
		admitted: make(chan struct{}, cmp.Or(options.Admitted, 8)),
		running:  make(chan struct{}, cmp.Or(options.Running, max(1, runtime.GOMAXPROCS(0)/4))),
	}
}

// Enter admits a query and gives it one turn, until it calls leave. Errors are gRPC statuses.
func (g *Gate) Enter(ctx context.Context) (leave func(), err error) {
	ctx, dismiss, err := g.admit(ctx)
	if err != nil {
		return nil, err
	}
	done, err := g.turn(ctx)
	if err != nil {
		dismiss()
		return nil, status.FromContextError(err).Err()
	}
	return func() { done(); dismiss() }, nil
}

// Timeout is how long a query that called Enter may be given.
func (g *Gate) Timeout() time.Duration { return g.options.Timeout }

// admit's context ends a little before the caller's, so that a partial answer still arrives.
func (g *Gate) admit(ctx context.Context) (_ context.Context, dismiss func(), err error) {
	select {
	case g.admitted <- struct{}{}:
	default:
		return nil, nil, status.Errorf(codes.ResourceExhausted, "%d queries are already under way; try again shortly", cap(g.admitted))
	}
	timeout := g.options.Timeout
	if deadline, limited := ctx.Deadline(); limited {
		left := time.Until(deadline)
		timeout = min(timeout, left-min(left/5, 5*time.Second))
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	return ctx, func() { cancel(); <-g.admitted }, nil
}

func (g *Gate) turn(ctx context.Context) (done func(), err error) {
	select {
	case g.running <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	g.giveWay(ctx)
	if err := ctx.Err(); err != nil {
		<-g.running
		return nil, err
	}
	return func() { <-g.running }, nil
}

func (g *Gate) giveWay(ctx context.Context) {
	if g.options.GiveWay == nil {
		return
	}
	passed := make(chan struct{})
	go func() {
		defer close(passed)
		g.options.GiveWay()
	}()
	select {
	case <-passed:
	case <-ctx.Done():
	case <-time.After(maxYield):
	}
}
