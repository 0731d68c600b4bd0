//go:build linux

// Chaos breaks a running Sluice in seeded ways, and checks from etcd's history that it did no harm.
//
// Three etcd members, optimizers, agents and schedulers run as separate processes on loopback, joined
// through proxies that can be cut. Two fleets share the etcd: one whose agents keep changing what
// they report, and one whose table is over 5 MiB. It needs etcd and etcdctl. See docs/reference/availability.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/sluice-lb/sluice/tools/harness"
)

const (
	// resumeTarget is how soon after a leader's death its successor must publish.
	resumeTarget = 10 * time.Second
	// rideOutTarget is how soon schedulers must have a new table, under a fault that spares the leader.
	rideOutTarget               = 7 * time.Second
	untimed       time.Duration = math.MaxInt64
)

type settings struct {
	sluice, only string
	faults       int
	seed         uint64
	auth         bool
}

func main() {
	harness.Main("chaos", func(ctx context.Context) error {
		if len(os.Args) == 7 && os.Args[1] == "scheduler" {
			return schedule(ctx, os.Args[2], os.Args[3], os.Args[4], os.Args[5], os.Args[6])
		}
		var s settings
		flag.StringVar(&s.sluice, "sluice", "sluice", "the `binary` under test")
		flag.IntVar(&s.faults, "faults", 100, "how many faults to inject")
		flag.Uint64Var(&s.seed, "seed", 1, "decides the order of the faults, their victims and their timing")
		flag.StringVar(&s.only, "only", "", "the `kinds` of fault to inject, separated by commas (default all)")
		flag.BoolVar(&s.auth, "auth", true, "give etcd users, with each fleet confined to its prefix")
		short := flag.Bool("short", false, "inject each kind of fault once")
		flag.Parse()
		if *short {
			s.faults = len(allFaults)
		}
		return run(ctx, s)
	})
}

// plan deals the faults from a shuffled pack, so that the kinds come equally often.
func plan(s settings, random *rand.Rand) ([]fault, error) {
	pack := slices.Clone(allFaults)
	if s.only != "" {
		pack = nil
		for name := range strings.SplitSeq(s.only, ",") {
			i := slices.IndexFunc(allFaults, func(f fault) bool { return f.name == name })
			if i < 0 {
				return nil, fmt.Errorf("-only: there is no fault %q; docs/reference/availability.md lists them", name)
			}
			pack = append(pack, allFaults[i])
		}
	}
	if s.faults < 1 {
		return nil, errors.New("-faults: must be positive")
	}
	var dealt []fault
	for len(dealt) < s.faults {
		random.Shuffle(len(pack), func(i, j int) { pack[i], pack[j] = pack[j], pack[i] })
		dealt = append(dealt, pack...)
	}
	return dealt[:s.faults], nil
}

func run(ctx context.Context, s settings) (err error) {
	random := rand.New(rand.NewPCG(s.seed, 0))
	faults, err := plan(s, random)
	if err != nil {
		return err
	}
	group, err := harness.NewGroup("chaos")
	if err != nil {
		return err
	}
	w := &world{group: group, sluice: s.sluice, auth: s.auth, random: random}
	defer func() {
		w.close()
		err = group.Close(err)
	}()
	if err := w.start(ctx); err != nil {
		return err
	}
	if s.auth {
		logins, err := w.etcd.checkCalm(ctx)
		if err != nil {
			return err
		}
		fmt.Printf("%d logins in %v with no fault\n", logins, calmTime)
	}
	began, resumed := time.Now(), map[string][]time.Duration{}
	var late []error
	for i, f := range faults {
		took, err := f.inject(w, ctx)
		if err == nil {
			err = w.settle(ctx)
		}
		if err != nil {
			return errors.Join(fmt.Errorf("fault %d, %s: %w", i+1, f.name, err), w.verdict())
		}
		fmt.Fprintf(os.Stderr, "%s %3d %-18s publishing after %4.1f s\n", time.Now().Format(time.TimeOnly), i+1, f.name, took.Seconds())
		resumed[f.name] = append(resumed[f.name], took)
		if took > f.limit {
			late = append(late, fmt.Errorf("fault %d, %s: publishing resumed after %v", i+1, f.name, took))
		}
	}
	if err := w.finish(ctx); err != nil {
		return err
	}
	fmt.Printf("%d faults in %v, seed %d, %s\n\n", len(faults), time.Since(began).Round(time.Second), s.seed, w.etcd.version)
	fmt.Println("| Fault | Times | Median s to publish | Longest |\n| --- | --- | --- | --- |")
	for _, name := range slices.Sorted(maps.Keys(resumed)) {
		all := slices.Sorted(slices.Values(resumed[name]))
		fmt.Printf("| `%s` | %d | %.1f | %.1f |\n", name, len(all), all[len(all)/2].Seconds(), all[len(all)-1].Seconds())
	}
	load, _ := os.ReadFile("/proc/loadavg")
	fmt.Printf("\n%s\nLoad averages: %s", w.summary(), load)
	return errors.Join(append(late, w.verdict())...)
}
