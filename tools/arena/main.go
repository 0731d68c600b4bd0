//go:build linux

// Arena sends the same real HTTP requests through Sluice and through HAProxy, each before its own
// copy of a fleet, and prints the ratios of their response times as Markdown. Sluice is told nothing
// but addresses and paths. It needs haproxy. See docs/methods/arena.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/sluice-lb/sluice/tools/arena/scenario"
	"github.com/sluice-lb/sluice/tools/balancer"
	"github.com/sluice-lb/sluice/tools/harness"
)

type settings struct {
	sluice     string
	seed       int64
	scenarios  []*scenario.Scenario
	contenders []entrant
	parallel   int
	// section is nil unless the page is to be written.
	section *harness.Section
}

func main() {
	// A collection would delay the requests that are being timed.
	debug.SetGCPercent(800)
	harness.Main("arena", func(ctx context.Context) error {
		s, err := parseFlags(os.Args[1:])
		if err != nil {
			return err
		}
		return run(ctx, s, os.Stdout)
	})
}

func parseFlags(args []string) (s settings, err error) {
	flags := flag.NewFlagSet("arena", flag.ExitOnError)
	flags.StringVar(&s.sluice, "sluice", "sluice", "the `binary` under test")
	flags.Int64Var(&s.seed, "seed", 1, "decides the requests")
	flags.IntVar(&s.parallel, "parallel", 1, "how many scenarios run at once")
	scenarios := flags.String("scenarios", strings.Join(scenario.Builtin, ","), "built-in `names` or JSON files, separated by commas")
	contenders := flags.String("contenders", "proxy,attach,attach-by-class", "the `ways` to run Sluice, separated by commas; the rivals always run")
	scale := flags.Float64("scale", 1, "`factor` on the length of each scenario")
	page := flags.String("page", "docs/methods/arena.md", "the `file` that holds the table")
	write := flags.Bool("write", false, "put the table in the page (default: true unless -scenarios, -contenders or -scale is given)")
	_ = flags.Parse(args) // It exits on an error.
	given := map[string]bool{}
	flags.Visit(func(f *flag.Flag) { given[f.Name] = true })
	if flags.NArg() > 0 {
		return s, fmt.Errorf("%q is not a flag; name scenarios with -scenarios", flags.Arg(0))
	}
	if s.parallel < 1 || !(*scale > 0) {
		return s, errors.New("-parallel and -scale must be positive")
	}
	for name := range strings.SplitSeq(*scenarios, ",") {
		loaded, err := scenario.Load(name)
		if err == nil {
			loaded = loaded.Scaled(*scale)
			err = loaded.Check()
		}
		if err != nil {
			return s, err
		}
		s.scenarios = append(s.scenarios, loaded)
	}
	if s.contenders, err = chooseContenders(*contenders); err != nil {
		return s, err
	}
	if whole := !given["scenarios"] && !given["contenders"] && !given["scale"]; *write || whole && !given["write"] {
		s.section = &harness.Section{Page: *page, Name: "arena"}
		return s, s.section.Check()
	}
	return s, nil
}

func chooseContenders(list string) (chosen []entrant, err error) {
	for name := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' }) {
		named := func(e entrant) bool { return e.name == name }
		i := slices.IndexFunc(allContenders, named)
		if i < 0 || slices.ContainsFunc(chosen, named) {
			return nil, fmt.Errorf("-contenders %q: want proxy, attach or attach-by-class, each at most once", name)
		}
		chosen = append(chosen, allContenders[i])
	}
	return chosen, nil
}

func run(ctx context.Context, s settings, out io.Writer) error {
	haproxy, err := balancer.HAProxyVersion(ctx)
	if err != nil {
		return err
	}
	results, cpu := make([]result, len(s.scenarios)), harness.WatchCPU()
	races, ctx := errgroup.WithContext(ctx)
	races.SetLimit(s.parallel)
	var printing sync.Mutex
	for i, one := range s.scenarios {
		races.Go(func() (err error) {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			fmt.Fprintf(os.Stderr, "arena: %s, for %.0f s\n", one.Name, one.Warmup+one.Seconds)
			if results[i], err = runRace(ctx, one, s); err != nil {
				return fmt.Errorf("%s: %w", one.Name, err)
			}
			printing.Lock()
			defer printing.Unlock()
			fmt.Fprintln(out, results[i].details())
			return nil
		})
	}
	err = races.Wait()
	conditions := fmt.Sprintf("Seed %d, %s, scenarios run %d at a time.\n%s\n", s.seed, haproxy, min(s.parallel, len(s.scenarios)), cpu())
	if err != nil {
		return err
	}
	table := standings(results, s.contenders) + conditions + lateness(results) + "\n"
	if fmt.Fprint(out, table); s.section == nil {
		return nil
	}
	return s.section.Replace(table)
}
