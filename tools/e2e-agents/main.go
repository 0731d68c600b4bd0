//go:build linux

// E2e-agents runs the optimizer and its agents against real parts and prints what it measures, as Markdown.
//
// Three servers that know nothing of Sluice burn CPU under unequal cgroup quotas, each beside a batch
// job. A real HAProxy stands before them. The agents are told no demands, and learn them from the
// cgroups and HAProxy's counters. Then the same requests are sent under each of four policies.
// It needs haproxy and the right to create cgroups, and fails if a demand is off by more than 10%.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math"
	"os"
	"runtime"
	"strings"
	"time"

	"github.com/sluice-lb/sluice/internal/measure/hoststat"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/tools/harness"
)

const (
	tolerance = 0.1
	// settle is how long the optimizer sees the steady load before anything is measured.
	settle = 16 * time.Second
	// hopeless is a backlog that the load cannot build up before the comparison, if the quotas are honoured.
	hopeless = 100
)

type class struct {
	name   string
	demand time.Duration // the mean; jobs take from half to one and a half times as much
	rate   float64       // while policies are compared
}

type site struct {
	name  string
	cores float64
	// The batch job is a closed chain under the same quota.
	batchJobs               int
	batchDemand, batchThink time.Duration
}

var (
	// loadFactor multiplies the rates and divides the think times.
	loadFactor float64

	classes = []class{{"small", 8 * time.Millisecond, 40}, {"large", 24 * time.Millisecond, 14}}
	// Equal shares would load the smallest site to about 85%: hard on round robin, but not hopeless.
	sites = []site{
		{"a", 0.6, 2, 40 * time.Millisecond, 500 * time.Millisecond},
		{"b", 0.4, 1, 40 * time.Millisecond, 400 * time.Millisecond},
		{"c", 0.3, 1, 20 * time.Millisecond, 600 * time.Millisecond},
	}
)

func main() {
	binary := flag.String("sluice", "sluice", "the sluice `program`")
	learn := flag.Duration("learn", 96*time.Second, "time for the agents to learn")
	each := flag.Duration("each", 36*time.Second, "time for each policy; 0 stops after learning")
	role := flag.String("role", "", "be a site's server or batch job, as the driver's own children are")
	flag.Float64Var(&loadFactor, "load", 1, "`factor` on all work, for a machine that cannot spare a processor")
	flag.Parse()

	harness.Main("e2e-agents", func(ctx context.Context) error {
		if !(loadFactor > 0 && loadFactor <= 2) {
			return errors.New("-load must be above 0 and at most 2")
		}
		if *role != "" {
			return work(*role, flag.Arg(0))
		}
		return run(ctx, *binary, *learn, *each)
	})
}

func run(ctx context.Context, binary string, learn, each time.Duration) (err error) {
	load, _ := os.ReadFile("/proc/loadavg")
	group, err := harness.NewGroup("e2e-agents")
	if err != nil {
		return err
	}
	f := &fleet{Group: group, binary: binary}
	defer func() { err = f.stop(err) }()
	if err := f.start(ctx); err != nil {
		return err
	}
	fmt.Printf("%d processors, %s, load average %s at the start; %v of learning, %v for each policy, load factor %v.\n",
		runtime.NumCPU(), f.haproxyVersion, strings.Fields(string(load) + " unknown")[0], learn, each, loadFactor)

	progress("learning for %v", learn)
	schedule := varied(learn)
	outcomes, err := send(ctx, f.fronts[learning], schedule, hopeless)
	if err != nil {
		return err
	}
	status, err := f.optimizer.GetStatus(ctx, &sluicev1.GetStatusRequest{})
	if err != nil {
		return err
	}
	missed := printDemands(status)
	if err := printOverhead(f, schedule, outcomes); err != nil {
		return err
	}
	if each == 0 {
		return missed
	}
	return errors.Join(missed, compare(ctx, f, each))
}

func progress(format string, args ...any) {
	fmt.Fprintf(os.Stderr, "e2e-agents: "+format+"\n", args...)
}

func printDemands(status *sluicev1.GetStatusResponse) (missed error) {
	fmt.Print("\n| Site | Class | True demand | Learned | Error |\n| --- | --- | --- | --- | --- |\n")
	for _, site := range sites {
		for _, class := range classes {
			learned, doubt, ok := learnedDemand(status, site.name, class.name)
			off := learned/class.demand.Seconds() - 1
			if ok {
				fmt.Printf("| %s | %s | %.1f ms | %.2f ± %.2f ms | %+.1f%% |\n", site.name, class.name, 1000*class.demand.Seconds(), 1000*learned, 1000*doubt, 100*off)
			} else {
				fmt.Printf("| %s | %s | %.1f ms | not learned | |\n", site.name, class.name, 1000*class.demand.Seconds())
			}
			if !ok || math.Abs(off) > tolerance {
				missed = fmt.Errorf("not every demand was learned to within %.0f%%", 100*tolerance)
			}
		}
	}
	return missed
}

// printOverhead checks the truth against which the demands are held.
func printOverhead(f *fleet, schedule []request, outcomes []outcome) error {
	burnt := map[string]float64{}
	for i, o := range outcomes {
		burnt[o.site] += schedule[i].work.Seconds()
	}
	fmt.Print("\nCPU time that each server used beyond what its requests asked for:")
	for _, site := range sites {
		usage, err := hoststat.Host{}.Usage(hoststat.Target{Cgroup: f.group(site.name, "server")})
		if err != nil {
			return err
		}
		used, _ := usage.Since(f.atStart[site.name])
		fmt.Printf(" %s=%+.1f%%", site.name, 100*(used/burnt[site.name]-1))
	}
	fmt.Println(".")
	return nil
}

func learnedDemand(status *sluicev1.GetStatusResponse, site, class string) (seconds, standardError float64, ok bool) {
	for _, s := range status.GetSites() {
		for _, work := range s.GetWork() {
			if s.GetName() == site && work.GetClass() == class {
				return work.GetDemands()["cpu"], work.GetStandardErrors()["cpu"], work.GetSource() == sluicev1.DemandSource_DEMAND_SOURCE_ESTIMATED
			}
		}
	}
	return 0, 0, false
}

func compare(ctx context.Context, f *fleet, each time.Duration) error {
	progress("settling for %v", settle)
	if _, err := send(ctx, f.fronts[weightedRoundRobin], steady(settle, 2), hopeless); err != nil {
		return err
	}
	answer, err := f.optimizer.GetRouting(ctx, &sluicev1.GetRoutingRequest{})
	if err != nil {
		return err
	}
	fmt.Print("\nSluice's shares at the start:")
	for _, row := range answer.GetTable().GetRouting() {
		fmt.Print(" ", row.GetClass())
		for _, site := range sites {
			fmt.Printf(" %s=%.0f%%", site.name, 100*row.GetWeights()[site.name])
		}
		fmt.Print(".")
	}
	fmt.Println()

	table := "\n| Policy | Requests | Failed | Mean | p99 | Shares of a / b / c |\n| --- | --- | --- | --- | --- | --- |\n"
	// Sluice goes first: the plain policies have one backend for both classes, so their requests go uncounted.
	for _, policy := range []policy{weightedRoundRobin, weightedLeastConn, roundRobin, leastConn} {
		progress("%s for %v", policy, each)
		got, err := send(ctx, f.fronts[policy], steady(each, 3), 0)
		if err != nil {
			return err
		}
		table += fmt.Sprintf("| %s | %s |\n", policy, summarize(got))
	}
	fmt.Print(table)
	return nil
}
