package control

import (
	"context"
	"errors"
	"time"
)

const (
	// leastAllowance keeps a short deadline from making every site look slow.
	leastAllowance = time.Second
	// A round that runs out of time, with no site to blame, is given twice as long, up to maxPatience times its limit.
	maxPatience = 64
	// checkingAllowances is the time for the predictions that follow a search, in allowances.
	checkingAllowances = 3
)

// pace is the time that a step has. It is the loop's only use of real time, and with no limit there is none.
type pace struct {
	// ctx ends only when the step is to be given up.
	ctx context.Context //nolint:containedctx // A pace lives as long as one call.
	// limit is the time for a search. Zero means no limit.
	limit time.Duration
	// patience is the factor by which this fleet has needed longer.
	patience  float64
	overtaken func() bool
}

// paceOf turns a context's deadline into a limit, since the work that follows the search must outlast it.
func paceOf(ctx context.Context) (p pace, release func()) {
	deadline, limited := ctx.Deadline()
	if !limited {
		return pace{ctx: ctx}, func() {}
	}
	lasting, cancel := context.WithCancel(context.WithoutCancel(ctx))
	follow := func() {
		if errors.Is(ctx.Err(), context.Canceled) {
			cancel()
		}
	}
	follow()
	stop := context.AfterFunc(ctx, follow)
	return pace{ctx: lasting, limit: max(time.Until(deadline), 1)}, func() { stop(); cancel() }
}

func (p pace) abandoned() bool { return p.ctx.Err() != nil || p.overtaken != nil && p.overtaken() }

// allowance is the unit in which all times but the first search's are given.
func (p pace) allowance() time.Duration { return max(p.limit, leastAllowance) }

// within returns a context that ends after some allowances.
func (p pace) within(allowances float64) (context.Context, context.CancelFunc) {
	if p.limit == 0 {
		return context.WithCancel(p.ctx)
	}
	return context.WithTimeout(p.ctx, time.Duration(allowances*float64(p.allowance())))
}

// search returns the context for one search.
func (p pace) search() (context.Context, context.CancelFunc) {
	if p.limit > 0 && p.patience == 1 {
		return context.WithTimeout(p.ctx, p.limit)
	}
	return p.within(p.patience)
}

// relaxed is the patience for the step after one that took so long.
func (p pace) relaxed(took time.Duration) float64 {
	if took.Seconds() < p.patience*p.allowance().Seconds()/4 {
		return max(1, p.patience/2)
	}
	return p.patience
}

func timedOut(err error) bool { return errors.Is(err, context.DeadlineExceeded) }
