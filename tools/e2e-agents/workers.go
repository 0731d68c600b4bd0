//go:build linux

package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// work is a child process. A server gets its listener as file 3.
func work(role, name string) error {
	i := slices.IndexFunc(sites, func(s site) bool { return s.name == name })
	if i < 0 {
		return fmt.Errorf("no site %q", name)
	}
	// A thread for each job, so that the kernel shares out the CPU as it would for a server in any language.
	runtime.GOMAXPROCS(16)
	var cpu spender
	cpu.accounted.Store(cpuTime(unix.CLOCK_PROCESS_CPUTIME_ID))
	if role == "batch" {
		var jobs sync.WaitGroup
		for range sites[i].batchJobs {
			jobs.Go(func() {
				for {
					time.Sleep(time.Duration(rand.ExpFloat64() * float64(sites[i].batchThink) / loadFactor))
					cpu.spend(context.Background(), sites[i].batchDemand)
				}
			})
		}
		jobs.Wait()
	}
	listener, err := net.FileListener(os.NewFile(3, "listener"))
	if err != nil {
		return err
	}
	return http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		nanoseconds, _ := strconv.Atoi(r.URL.RawQuery)
		cpu.spend(r.Context(), min(time.Duration(nanoseconds), time.Second))
		fmt.Fprint(w, name)
	}))
}

// spender makes the CPU time of a process the sum of what its jobs ask for, so that the true demands
// are known. HTTP and the runtime take up to a millisecond a request, which comes off the next one.
type spender struct {
	// accounted is the nanoseconds that have been burnt, or taken off a job.
	accounted atomic.Int64
}

func cpuTime(clock int32) int64 {
	var now unix.Timespec
	_ = unix.ClockGettime(clock, &now) // fails only for an unknown clock
	return now.Nano()
}

// spend uses so much CPU time, however long it has to wait for it.
func (s *spender) spend(ctx context.Context, amount time.Duration) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	overhead := min(max(cpuTime(unix.CLOCK_PROCESS_CPUTIME_ID)-s.accounted.Load(), 0), int64(amount/2))
	s.accounted.Add(overhead)
	last := cpuTime(unix.CLOCK_THREAD_CPUTIME_ID)
	for end := last + int64(amount) - overhead; last < end && ctx.Err() == nil; {
		for start := time.Now(); time.Since(start) < 50*time.Microsecond; {
			continue // outside the kernel, where Go's scheduler leaves the thread alone
		}
		now := cpuTime(unix.CLOCK_THREAD_CPUTIME_ID)
		s.accounted.Add(min(now, end) - last) // an overshoot is overhead too
		last = now
	}
}
