//go:build linux

package harness

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	// Patience is how long anything may take before the run is called stuck.
	Patience = 90 * time.Second

	attemptTimeout = 10 * time.Second
	retryPause     = 25 * time.Millisecond
)

var errNotYet = errors.New("it did not happen")

// Retry calls try until it succeeds, giving each call a few seconds.
func Retry(ctx context.Context, what string, try func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	for {
		attempt, cancel := context.WithTimeout(ctx, attemptTimeout)
		err := try(attempt)
		cancel()
		if err == nil {
			return nil
		}
		if Sleep(ctx, retryPause); ctx.Err() != nil {
			return fmt.Errorf("gave up on %s (%w): %w", what, ctx.Err(), err)
		}
	}
}

// Await waits for a condition.
func Await(ctx context.Context, what string, done func() bool) error {
	return Retry(ctx, what, func(context.Context) error {
		if !done() {
			return errNotYet
		}
		return nil
	})
}

// Sleep returns early if the context ends.
func Sleep(ctx context.Context, duration time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(duration):
	}
}
