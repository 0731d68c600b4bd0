//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
	"github.com/sluice-lb/sluice/tools/harness"
)

// queryPatience is how long a query's client waits before it goes away.
const queryPatience = 2 * time.Second

// heavyAdditions are what the queries add to the live fleet: too much to hold, and three kinds of slow to solve.
var heavyAdditions = []func() string{
	func() string { return fleetOf(10_000, `{"name": "cpu"}`, "", 150, 100) },
	func() string { return fleetOf(300, `{"name": "cpu", "servers": 4}`, "", 40, 3) },
	func() string {
		curve := repeat(2000, func(i int) string { return fmt.Sprint(math.Sqrt(float64(i + 1))) })
		return fleetOf(1, repeat(16, func(i int) string {
			return fmt.Sprintf(`{"name": %q, "throughput_curve": [%s]}`, resourceName(i), curve)
		}), chainsOn(3, 16), 1, 1)
	},
	func() string {
		return fleetOf(1, repeat(30, func(i int) string { return fmt.Sprintf(`{"name": %q, "kind": "fcfs", "scv": 4}`, resourceName(i)) }), chainsOn(40, 30), 1, 1)
	},
}

func repeat(n int, item func(i int) string) string {
	items := make([]string, n)
	for i := range items {
		items[i] = item(i)
	}
	return strings.Join(items, ",")
}

func resourceName(i int) string { return strings.TrimSuffix(fmt.Sprint("cpu-", i), "-0") }

func chainsOn(chains, resources int) string {
	demands := repeat(resources, func(i int) string { return fmt.Sprintf(`%q: 0.001`, resourceName(i)) })
	return repeat(chains, func(i int) string {
		return fmt.Sprintf(`{"name": "batch%d", "population": 20, "think_time": %d, "demands": {%s}}`, i, i+1, demands)
	})
}

func fleetOf(sites int, resources, background string, classes, tasks int) string {
	steps := repeat(tasks, func(i int) string { return fmt.Sprintf(`{"name": "t%d", "demands": {"*": {"cpu": 0.001}}}`, i) })
	return fmt.Sprintf(`{"sites": [%s], "classes": [%s]}`,
		repeat(sites, func(i int) string {
			return fmt.Sprintf(`{"name": "new%d", "resources": [%s], "background": [%s]}`, i, resources, background)
		}),
		repeat(classes, func(i int) string {
			return fmt.Sprintf(`{"name": "c%d", "arrivals": {%q: 1}, "tasks": [%s]}`, i, origin, steps)
		}))
}

var heavyQueries = sync.OnceValues(func() (requests []*sluicev1.CompareRequest, err error) {
	for _, addition := range heavyAdditions {
		added := &sluicev1.Model{}
		if err := schemafile.Decode("addition.json", []byte(addition()), added, func(*schemafile.Mistakes) {}); err != nil {
			return nil, err
		}
		edits := []*sluicev1.Edit{{Change: &sluicev1.Edit_Add{Add: added}}}
		requests = append(requests, &sluicev1.CompareRequest{Scenario: &sluicev1.Scenario{Edits: edits}})
	}
	return requests, nil
})

// askHeavily sends the live fleet's leader all the queries at once. It may answer or refuse them, but must go on publishing.
func (w *world) askHeavily(ctx context.Context) (time.Duration, error) {
	requests, err := heavyQueries()
	if err != nil {
		return 0, err
	}
	// A leader that is new knows too little to be asked.
	if _, err := w.awaitTable(ctx, w.live, time.Now(), ""); err != nil {
		return 0, err
	}
	var asking sync.WaitGroup
	failures := make([]error, len(requests))
	for i, request := range requests {
		asking.Go(func() {
			ctx, cancel := context.WithTimeout(ctx, queryPatience)
			defer cancel()
			_, err := sluicev1grpc.NewWhatIfServiceClient(w.live.conn).Compare(ctx, request)
			if code := status.Code(err); code == codes.Internal || code == codes.Unknown {
				failures[i] = fmt.Errorf("query %d: %w", i+1, err)
			}
		})
	}
	harness.Sleep(ctx, queryPatience/4)
	took, err := w.awaitSchedulers(ctx, w.live, time.Now())
	asking.Wait()
	return took, errors.Join(append(failures, err)...)
}
