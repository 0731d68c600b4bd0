//go:build linux

// Scale loads one optimizer with agents, doors and watchers, and prints what it measures, as Markdown.
//
// The optimizer is a `sluice serve` process with its embedded etcd and default settings. The agents
// and watchers are the real packages, in this process, each with a connection of its own. So are
// the doors, whose jobs are simulated. Sites keep failing and returning, and each failure is timed
// from the report that tells of it to the new table at every watcher. It fails if p99 is 2 s or more,
// if memory grows, or if a door's report is not taken.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"time"

	"github.com/sluice-lb/sluice/tools/harness"
)

const (
	latencyTarget = 2 * time.Second
	// maxGrowth compares the last third of the run with the middle one. In the first, histories are still filling.
	maxGrowth = 0.1
)

type settings struct {
	sluice                  string
	agents, doors, watchers int
	duration, pause         time.Duration
}

func main() {
	var s settings
	flag.StringVar(&s.sluice, "sluice", "sluice", "the `binary` under test")
	flag.IntVar(&s.agents, "agents", 2000, "sites, each with an agent that reports every second")
	flag.IntVar(&s.doors, "doors", 200, "balancers that report every second, four to an origin")
	flag.IntVar(&s.watchers, "watchers", 200, "origins, each with a watcher: half on etcd and half on the optimizer")
	flag.DurationVar(&s.duration, "duration", 10*time.Minute, "how long to measure")
	flag.DurationVar(&s.pause, "pause", 2*time.Second, "mean time between one failure's new table and the next failure")
	flag.Parse()
	// Real agents and watchers would not take processor time from the optimizer.
	debug.SetGCPercent(400)
	harness.Main("scale", func(ctx context.Context) error { return run(ctx, s) })
}

func run(ctx context.Context, s settings) (err error) {
	if s.watchers < 1 || s.doors < 0 || s.agents < max(2*s.watchers, 2*zones) || s.duration < 10*time.Second || s.pause <= 0 {
		return fmt.Errorf("want a watcher or more, twice as many agents and at least %d, no fewer than 0 doors, a pause, and 10 s or more", 2*zones)
	}
	group, err := harness.NewGroup("scale")
	if err != nil {
		return err
	}
	defer func() { err = group.Close(err) }()
	server, err := startServer(ctx, group, s)
	if err != nil {
		return err
	}
	f, err := startFleet(ctx, s, server)
	defer f.close()
	if err != nil {
		return err
	}
	fmt.Fprintln(os.Stderr, "every site and door is reporting; measuring for", s.duration)

	measuring, cancel := context.WithTimeout(ctx, s.duration)
	defer cancel()
	sampled := make(chan []usage, 1)
	go func() { sampled <- server.sample(measuring) }()
	first, reports, doorReports := f.watchers[0].picker.Table().GetGeneration(), f.reports.Load(), f.doorReports.Load()
	_ = f.takeRefusal() // The optimizer may not have been leading at first.
	var latencies []time.Duration
	for measuring.Err() == nil {
		more, err := f.timeFailure(ctx, s.pause)
		if err != nil {
			return err
		}
		latencies = append(latencies, more...)
	}
	samples := <-sampled
	if len(samples) < 6 || len(latencies) == 0 {
		return errors.New("too little was measured")
	}
	elapsed := time.Since(samples[0].at).Seconds()
	fmt.Printf("%d agents, %d doors and %d watchers for %v on %d cores: %.0f reports a second from agents and %.0f from doors, %d tables\n\n",
		s.agents, s.doors, s.watchers, s.duration, runtime.NumCPU(), float64(f.reports.Load()-reports)/elapsed,
		float64(f.doorReports.Load()-doorReports)/elapsed, f.watchers[0].picker.Table().GetGeneration()-first)
	return errors.Join(printUsage(samples), printLatency(latencies, s.watchers), f.takeRefusal())
}

func printLatency(latencies []time.Duration, watchers int) error {
	slices.Sort(latencies)
	at := func(share float64) time.Duration { return latencies[int(share*float64(len(latencies)-1))] }
	fmt.Printf("\nFrom a report to the new table, over %d failures at %d watchers: median %.2f s, p90 %.2f s, p99 %.2f s, longest %.2f s\n",
		len(latencies)/watchers, watchers, at(0.5).Seconds(), at(0.9).Seconds(), at(0.99).Seconds(), at(1).Seconds())
	if at(0.99) >= latencyTarget {
		return fmt.Errorf("p99 is not under %v", latencyTarget)
	}
	return nil
}

func printUsage(samples []usage) error {
	fmt.Println("| Until | Cores | Resident MiB | Of which not files | Load average |\n| --- | --- | --- | --- | --- |")
	for part := range slices.Chunk(samples, max(2, (len(samples)+9)/10)) {
		if first, last := part[0], part[len(part)-1]; len(part) > 1 {
			fmt.Printf("| %v | %.2f | %.0f | %.0f | %.1f |\n", last.at.Sub(samples[0].at).Round(time.Second),
				(last.cpu-first.cpu)/last.at.Sub(first.at).Seconds(), mean(part).resident, mean(part).anonymous, mean(part).load)
		}
	}
	third := len(samples) / 3
	growth := mean(samples[2*third:]).resident/mean(samples[third:2*third]).resident - 1
	fmt.Printf("\nResident memory in the last third, against the middle one: %+.1f%%\n", 100*growth)
	if growth > maxGrowth {
		return errors.New("memory is not flat")
	}
	return nil
}
