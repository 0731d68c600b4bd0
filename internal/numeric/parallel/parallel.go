// Package parallel spreads a loop over the processors.
package parallel

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// worthwhileWork is the number of arithmetic operations that repays waking another thread.
const worthwhileWork = 2e5

// Ranges calls do on disjoint ranges that cover 0 to n, and waits for them.
// Work estimates the arithmetic operations of the whole loop.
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
	var helpers sync.WaitGroup
	for range workers - 1 {
		helpers.Go(drain)
	}
	drain()
	helpers.Wait()
}
