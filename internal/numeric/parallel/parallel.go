// Package parallel spreads a loop over the processors.
package parallel

import (
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/sluice-lb/sluice/internal/contain"
)

// worthwhileWork is the number of arithmetic operations that repays waking another thread.
const worthwhileWork = 2e5

// Ranges calls do on disjoint ranges that cover 0 to n, and waits for them.
// Work estimates the arithmetic operations of the whole loop.
// A panic in any call goes on in the caller, with its stack, once the calls under way have ended.
func Ranges(n int, work float64, do func(from, to int)) {
	workers := min(runtime.GOMAXPROCS(0), n)
	if workers < 2 || work < worthwhileWork {
		do(0, n)
		return
	}
	// Small pieces keep every worker busy when items differ in cost.
	piece := max(1, n/(16*workers))
	var next atomic.Int64
	drain := func() {
		for {
			from := int(next.Add(int64(piece))) - piece
			if from >= n {
				return
			}
			do(from, min(n, from+piece))
		}
	}
	var failure atomic.Pointer[error]
	worker := func() {
		if err := contain.Hold(drain); err != nil {
			failure.CompareAndSwap(nil, &err)
			next.Store(int64(n))
		}
	}
	var helpers sync.WaitGroup
	for range workers - 1 {
		helpers.Go(worker)
	}
	worker()
	helpers.Wait()
	if err := failure.Load(); err != nil {
		panic(*err)
	}
}
