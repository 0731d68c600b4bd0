//go:build linux

// E2e puts sluice proxy, HAProxy with Sluice attached, and plain leastconn each before real gunicorn
// sites, with nothing declared. It gives them the same requests through steady load, a pause, a slow
// site, a hung one and a grown one, and prints what it measures as Markdown. It fails unless Sluice
// has the lower mean in steady load, and a p99 no higher through the rest. It needs haproxy and
// gunicorn. See docs/methods/arena.md.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice-lb/sluice/tools/balancer"
	"github.com/sluice-lb/sluice/tools/harness"
	"github.com/sluice-lb/sluice/tools/load"
)

type settings struct {
	sluice, victim string
	seed           int64
	scale          float64
	write          bool
	section        harness.Section
}

func main() {
	s := settings{section: harness.Section{Name: "e2e"}}
	flag.StringVar(&s.sluice, "sluice", "sluice", "the `binary` under test")
	flag.Int64Var(&s.seed, "seed", 1, "decides the requests")
	flag.StringVar(&s.victim, "victim", "small", "the `site` that slows down and hangs: small, medium or large")
	flag.Float64Var(&s.scale, "scale", 1, "`factor` on the length of each phase")
	flag.BoolVar(&s.write, "write", false, "put the tables in the page, whichever way they fall")
	flag.StringVar(&s.section.Page, "page", "docs/methods/arena.md", "the `file` that holds the tables")
	flag.Parse()
	harness.Main("e2e", func(ctx context.Context) error { return run(ctx, s) })
}

func run(ctx context.Context, s settings) (err error) {
	script := newScript(s.victim, s.scale)
	if err := script.Check(); err != nil || flag.NArg() > 0 {
		return errors.New("want only flags, a -victim of small, medium or large, and a -scale above 0 and under 100")
	}
	if s.write {
		if err := s.section.Check(); err != nil {
			return err
		}
	}
	haproxy, err := balancer.HAProxyVersion(ctx)
	if err != nil {
		return err
	}
	gunicorn, err := harness.Output(ctx, "gunicorn", "--version")
	if err != nil {
		return fmt.Errorf("gunicorn must be installed: %w", err)
	}
	group, err := harness.NewGroup("e2e")
	if err != nil {
		return err
	}
	defer func() { err = group.Close(err) }()
	fmt.Fprintf(os.Stderr, "e2e: running for %.0f s\n", script.Seconds)
	cpu := harness.WatchCPU()
	r, err := play(ctx, group, script, s)
	busy := cpu()
	if err != nil {
		return err
	}
	conditions := fmt.Sprintf("Seed %d, %s, %s. The site that slows and hangs is %s.\n%s\n%s\n",
		s.seed, haproxy, strings.TrimSpace(string(gunicorn)), s.victim, busy, load.Lateness(r.outcomes))
	text := strings.Join([]string{r.responseTimes(), r.learning(), r.noticing(), conditions}, "\n")
	if fmt.Print(text); s.write {
		err = s.section.Replace(text)
	}
	return errors.Join(err, r.verdict())
}

func play(ctx context.Context, group *harness.Group, script script, s settings) (result, error) {
	r := result{script: script, entrants: newEntrants()}
	if err := group.Write("waiting.py", service); err != nil {
		return r, err
	}
	var doors []load.Doors
	for _, e := range r.entrants {
		if err := e.enter(ctx, group, script, s.sluice); err != nil {
			return r, err
		}
		doors = append(doors, load.Doors{origin: {e.door}})
	}
	watched, stop := group.Watch(ctx)
	defer stop()
	running, ctx := errgroup.WithContext(watched)
	zero := time.Now()
	for _, e := range r.entrants {
		running.Go(func() error { return e.disturb(ctx, group, script, zero) })
		if e.optimizer != "" {
			running.Go(func() error { return e.observe(ctx, script, zero, s.sluice) })
		}
	}
	running.Go(func() (err error) {
		r.outcomes, err = load.Send(ctx, script.Requests(s.seed), zero, patience, doors)
		return err
	})
	err := running.Wait()
	return r, cmp.Or(context.Cause(watched), err)
}
