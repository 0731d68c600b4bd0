package contain_test

import (
	"context"
	"errors"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/numeric/parallel"
)

func faultyKernel(i int) int {
	defer contain.Blame(`solving site "fra"`, "fra")
	return make([]int, 40)[i]
}

func TestAPanicInAnyWorkerComesBackWithItsSiteAndStack(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4))
	err := contain.Run("the round", func() error {
		parallel.Ranges(64, 1e9, func(from, to int) {
			for i := from; i < to; i++ {
				faultyKernel(i)
			}
		})
		return nil
	})
	p, ok := errors.AsType[*contain.Panic](err)
	if !ok || p.Site != "fra" || !strings.Contains(p.Stack, "faultyKernel") || !strings.Contains(err.Error(), `site "fra": runtime error: index out of range`) {
		t.Errorf("got %#v", err)
	}
}

func TestAPanicOutsideAnySiteNamesTheWork(t *testing.T) {
	_, err := contain.Value("the query", func() (int, error) { panic("boom") })
	if err == nil || err.Error() != "internal error in the query: boom" {
		t.Errorf("got %v", err)
	}
}

func TestWhatAWatchEnds(t *testing.T) {
	expired, release := context.WithDeadline(t.Context(), time.Unix(0, 0))
	defer release()
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for name, c := range map[string]struct {
		watch               *contain.Watch
		optional, necessary bool
		err                 error
	}{
		"in time":      {contain.NewWatch(t.Context(), 0), true, true, nil},
		"in its grace": {contain.NewWatch(expired, time.Hour), false, true, nil},
		"late":         {contain.NewWatch(expired, 0), false, false, context.DeadlineExceeded},
		"cancelled":    {contain.NewWatch(cancelled, time.Hour), false, false, context.Canceled},
	} {
		var optional, necessary bool
		err := contain.Run("the test", func() error {
			optional = c.watch.Optional(c.watch.Check)
			c.watch.Check()
			necessary = true
			return nil
		})
		if optional != c.optional || necessary != c.necessary || !errors.Is(err, c.err) {
			t.Errorf("%s: optional work finished: %v, necessary work: %v, error %v", name, optional, necessary, err)
		}
	}
}
