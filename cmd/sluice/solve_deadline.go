package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// readModelWithin is model.ReadFile, but gives up once the context is done. The parser cannot
// be stopped, so it is left to end with the process.
func readModelWithin(ctx context.Context, path string) (*sluicev1.Model, error) {
	// So small a file takes no time, and even a deadline that has passed leaves a plan for it.
	const instantBytes = 64 << 10
	stop := ctx.Done()
	if info, err := os.Stat(path); err != nil || info.Mode().IsRegular() && info.Size() <= instantBytes {
		stop = nil
	}
	var m *sluicev1.Model
	done := make(chan error, 1)
	go func() {
		done <- contain.Run("reading the model", func() (err error) {
			if m, err = model.ReadFile(path); err != nil {
				return badInput(err)
			}
			return nil
		})
	}()
	select {
	case err := <-done:
		return m, err
	case <-stop:
		return nil, ctx.Err()
	}
}

// beforePrinting brings a deadline forward by the time that the plan will take to print, up to half of what is left.
func beforePrinting(ctx context.Context, m *sluicev1.Model) (context.Context, context.CancelFunc) {
	// A plan has an entry for each task at each site.
	const timePerEntry = 3 * time.Microsecond
	deadline, limited := ctx.Deadline()
	if !limited {
		return ctx, func() {}
	}
	tasks := 0
	for _, class := range m.GetClasses() {
		tasks += len(fleet.Tasks(class))
	}
	printing := time.Duration(tasks) * time.Duration(len(m.GetSites())) * timePerEntry
	return context.WithDeadline(ctx, deadline.Add(-min(printing, max(0, time.Until(deadline)/2))))
}

func explainDeadline(err error, allowed time.Duration) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("--deadline %v: the time ran out before there was any plan; allow longer", allowed)
	}
	return err
}
