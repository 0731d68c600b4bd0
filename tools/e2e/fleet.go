//go:build linux

package main

import (
	"bytes"
	"context"
	_ "embed"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/sluice-lb/sluice/tools/arena/scenario"
	"github.com/sluice-lb/sluice/tools/balancer"
	"github.com/sluice-lb/sluice/tools/harness"
	"github.com/sluice-lb/sluice/tools/load"
)

//go:embed waiting.py
var service string

// patience is the clients'. It is longer than a balancer waits for a site.
const patience = 15 * time.Second

// policy gives a site 10 s to answer, and tries another only if no connection was made. No balancer has health checks.
var policy = balancer.Policy{
	HAProxy: []string{
		"timeout connect 5s", "timeout server 10s", "timeout queue 10s", "timeout client 60s", "retries 2", "retry-on conn-failure", "option redispatch 1",
	},
	Proxy: []string{"--connect-timeout=5s", "--response-timeout=10s", "--client-timeout=60s", "--idle-timeout=60s"},
}

// entrant is a balancer with a fleet of its own.
type entrant struct {
	name  string
	start func(balancer.Door) error
	// optimizer is the address of the one that a Sluice command runs for itself. It is empty for leastconn.
	optimizer string

	door    string
	masters map[string]*harness.Process // gunicorn's, by site
	beliefs []observation
}

// newEntrants puts leastconn first.
func newEntrants() []*entrant {
	return []*entrant{
		{name: "leastconn", start: balancer.Door.LeastConn},
		{name: "proxy", start: balancer.Door.Proxy, optimizer: harness.FreeAddress()},
		{name: "attach", start: balancer.Door.Attach, optimizer: harness.FreeAddress()},
	}
}

func (e *entrant) enter(ctx context.Context, group *harness.Group, s script, sluice string) error {
	e.door, e.masters = harness.FreeAddress(), map[string]*harness.Process{}
	door := balancer.Door{Group: group, Name: e.name, Listen: e.door, Policy: policy, Sluice: sluice, Classes: s.ClassNames()}
	for _, site := range s.Sites {
		server := balancer.Server{Name: site.Name, Address: harness.FreeAddress()}
		if err := e.startSite(ctx, group, s, site, server.Address); err != nil {
			return err
		}
		door.Servers = append(door.Servers, server)
	}
	listeners := []string{e.door}
	if e.optimizer != "" {
		door.Flags = []string{"--optimizer-listen", e.optimizer, "--dashboard", "off", "--data-dir", group.Path(e.name + "-data")}
		listeners = append(listeners, e.optimizer)
	}
	if err := e.start(door); err != nil {
		return err
	}
	return group.AwaitListeners(ctx, listeners...)
}

func (e *entrant) startSite(ctx context.Context, group *harness.Group, s script, site scenario.Site, address string) (err error) {
	slow, factor := s.phaseOf(slowed), 1
	if site.Name == s.victim {
		factor = slowFactor
	}
	// With no timeout, the master does not replace the workers that it finds silent once the hang is over.
	e.masters[site.Name], err = group.Start(e.name+"-"+site.Name, "gunicorn", "--chdir", group.Dir, "--bind", address,
		"--worker-class", "sync", "--workers", fmt.Sprint(site.Servers), "--timeout", "0",
		fmt.Sprintf("waiting:site(%q, %v, %v, %v, %v)", site.Name, site.Speed, slow.from, slow.to, factor))
	if err != nil {
		return err
	}
	return awaitWorkers(ctx, group, e.masters[site.Name], site.Servers)
}

func awaitWorkers(ctx context.Context, group *harness.Group, master *harness.Process, want int) error {
	return group.Await(ctx, "gunicorn's workers", func(context.Context) error {
		log, err := os.ReadFile(master.Log)
		if booted := bytes.Count(log, []byte("Booting worker")); err == nil && booted != want {
			return fmt.Errorf("%s has %d, want %d", master.Log, booted, want)
		}
		return err
	})
}

// sleepUntil takes a time of the script.
func sleepUntil(ctx context.Context, zero time.Time, at float64) {
	harness.Sleep(ctx, time.Until(zero.Add(load.Duration(at))))
}

// disturb makes the changes that take a signal. The others are in the requests.
func (e *entrant) disturb(ctx context.Context, group *harness.Group, s script, zero time.Time) error {
	hang := s.phaseOf(hung)
	sleepUntil(ctx, zero, hang.from)
	e.masters[s.victim].SignalAll(syscall.SIGSTOP)
	sleepUntil(ctx, zero, hang.to)
	e.masters[s.victim].SignalAll(syscall.SIGCONT)

	sleepUntil(ctx, zero, s.phaseOf(grown).from)
	// One at a time, since signals that come together count once.
	for workers := s.site(grownSite).Servers + 1; workers <= grownWorkers && ctx.Err() == nil; workers++ {
		e.masters[grownSite].Signal(syscall.SIGTTIN)
		if err := awaitWorkers(ctx, group, e.masters[grownSite], workers); err != nil {
			return err
		}
	}
	return context.Cause(ctx)
}
