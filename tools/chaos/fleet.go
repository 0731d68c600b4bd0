//go:build linux

package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
	"github.com/sluice-lb/sluice/routing"
	"github.com/sluice-lb/sluice/tools/harness"
)

const (
	// origin is the site, in both fleets, at which the schedulers run.
	origin    = "s0"
	liveSites = 4
	// largeClasses is enough for a table of largeTable bytes.
	largeClasses, largeTable = 48, 5 << 20
)

// fleet is two optimizers on one prefix, with a scheduler on etcd and one on the optimizers.
type fleet struct {
	prefix, servers string
	optimizers      []*optimizer
	schedulers      []*scheduler
	conn            *routing.Servers
	client          sluicev1grpc.OptimizerServiceClient
}

type optimizer struct {
	*harness.Process
	address         string // as advertised
	toEtcd, inbound *link
}

// startFleet leaves every setting that bears on failover at its default.
func (w *world) startFleet(name string, flags ...string) (*fleet, error) {
	f := &fleet{prefix: "/" + name}
	var reader string
	if w.auth {
		if err := w.group.Write("password", password); err != nil {
			return nil, err
		}
		reader, flags = readerOf(f.prefix), append(flags, "--etcd-user", writerOf(f.prefix), "--etcd-password-file", w.group.Path("password"))
	}
	var servers []string
	for i := range 2 {
		o, listen := &optimizer{toEtcd: w.newLink(), inbound: w.newLink()}, harness.FreeAddress()
		etcd, err := o.toEtcd.proxy(w.etcd.endpoints...)
		if err != nil {
			return nil, err
		}
		front, err := o.inbound.proxy(listen)
		if err != nil {
			return nil, err
		}
		o.address, servers = front[0], append(servers, front[0])
		o.Process = w.group.Add(fmt.Sprint(name, "-optimizer", i), append([]string{
			w.sluice, "serve", "--etcd", strings.Join(etcd, ","), "--etcd-prefix", f.prefix, "--listen", listen, "--advertise", o.address, "--dashboard", "off",
		}, flags...)...)
		if err := o.Start(); err != nil {
			return nil, err
		}
		f.optimizers = append(f.optimizers, o)
	}
	f.servers = strings.Join(servers, ",")
	for i, source := range []string{"etcd", "servers"} {
		s := &scheduler{link: w.newLink()}
		addresses, err := s.link.proxy([][]string{w.etcd.endpoints, servers}[i]...)
		if err != nil {
			return nil, err
		}
		s.Process = w.group.Add(name+"-scheduler-"+source, "/proc/self/exe", "scheduler", source, strings.Join(addresses, ","), f.prefix, origin, reader)
		s.Stdout = s
		if err := s.Start(); err != nil {
			return nil, err
		}
		f.schedulers = append(f.schedulers, s)
	}
	conn, err := routing.DialServers(f.servers)
	f.conn, f.client = conn, sluicev1grpc.NewOptimizerServiceClient(conn)
	return f, err
}

// startLive has no model, so a new leader knows only what the agents tell it.
func (w *world) startLive(ctx context.Context) (err error) {
	if w.live, err = w.startFleet("live"); err != nil {
		return err
	}
	random := rand.New(rand.NewPCG(w.random.Uint64(), 0))
	for i := range liveSites {
		if err := w.writeSite(i, random); err != nil {
			return err
		}
		if err := w.group.Add(fmt.Sprint("agent", i), w.sluice, "agent", w.siteFile(i), "--server", w.live.servers).Start(); err != nil {
			return err
		}
	}
	w.background.Go(func() {
		// An agent takes a file only once it has stayed the same for a second or two.
		for n := 0; ctx.Err() == nil; n++ {
			harness.Sleep(ctx, 2200*time.Millisecond/liveSites)
			_ = w.writeSite(n, random) // If it keeps failing, so does the wait for a new table.
		}
	})
	return nil
}

func (w *world) siteFile(i int) string { return w.group.Path(fmt.Sprintf("s%d.yaml", i)) }

// writeSite makes the nth change. Sites turn slow and fast by turns, so a new table is always due.
func (w *world) writeSite(n int, random *rand.Rand) error {
	i, speed := n%liveSites, 1+0.2*random.Float64()
	if (i+n/liveSites)%2 == 0 {
		speed *= 4
	}
	text := fmt.Sprintf("site: {name: s%d, resources: [{name: cpu, speed: %.2f}]}\nclasses: [{name: web, arrivals: 120, demands: {cpu: 10ms}}]\n", i, speed)
	if err := os.WriteFile(w.siteFile(i)+".new", []byte(text), 0o600); err != nil {
		return err
	}
	return os.Rename(w.siteFile(i)+".new", w.siteFile(i))
}

// longName makes a table large without making it slow to solve: JSON takes six bytes for each "<".
func longName(kind string, i int) string { return fmt.Sprint(kind, i, strings.Repeat("<", 240)) }

// startLarge has a complete model, and publishes only when an operator moves a pin.
func (w *world) startLarge() (err error) {
	sites := []string{origin}
	for i := range 7 {
		sites = append(sites, longName("s", i+1))
	}
	var model, arrivals strings.Builder
	model.WriteString("routes: [{from: '*', to: '*', latency: 1s}]\nsites:\n")
	for _, site := range sites {
		fmt.Fprintf(&model, "  - {name: %q, resources: [{name: cpu, servers: 4}]}\n", site)
		fmt.Fprintf(&arrivals, "%q: 1, ", site)
	}
	model.WriteString("classes:\n")
	for i := range largeClasses {
		fmt.Fprintf(&model, "  - {name: %q, arrivals: {%s}, demands: {'*': {cpu: 10ms}}}\n", longName("c", i), arrivals.String())
	}
	path := w.group.Path("large.yaml")
	if err := os.WriteFile(path, []byte(model.String()), 0o600); err != nil {
		return err
	}
	w.large, err = w.startFleet("large", "--model", path)
	return err
}

// movePin calls for a new table in the large fleet.
func (w *world) movePin(ctx context.Context) error {
	share := 0.1 + 0.8*w.random.Float64()
	pin := &sluicev1.Pin{Class: longName("c", 0), Weights: map[string]float64{origin: share, longName("s", 1): 1 - share}}
	return harness.Retry(ctx, "an override", func(ctx context.Context) error {
		_, err := w.large.client.Override(ctx, &sluicev1.OverrideRequest{Change: &sluicev1.OverrideRequest_Pin{Pin: pin}})
		return err
	})
}

// leader returns the optimizer that leads, and its term.
func (w *world) leader(ctx context.Context, f *fleet) (o *optimizer, term string, err error) {
	err = harness.Await(ctx, "a leader of "+f.prefix, func() bool {
		l := w.audit.read(f.prefix)
		i := slices.IndexFunc(f.optimizers, func(o *optimizer) bool { return o.address == l.address })
		if i >= 0 {
			o, term = f.optimizers[i], l.term
		}
		return i >= 0
	})
	return o, term, err
}

// awaitTable returns how long after since the fleet published, in any term but the one given.
func (w *world) awaitTable(ctx context.Context, f *fleet, since time.Time, notIn string) (took time.Duration, err error) {
	err = harness.Await(ctx, "a new table in "+f.prefix, func() bool {
		table := w.audit.read(f.prefix).inForce
		took = table.seen.Sub(since)
		return table.Published > since.UnixNano() && table.term != notIn
	})
	return took, err
}

// awaitSchedulers returns how long it was until every scheduler had a table that was made after since.
// It does without the audit, whose own watch may be at a member that hangs.
func (w *world) awaitSchedulers(ctx context.Context, f *fleet, since time.Time) (time.Duration, error) {
	for _, s := range f.schedulers {
		if err := harness.Await(ctx, "a new table at "+s.Log, func() bool { return s.has(edition{Published: since.UnixNano()}) }); err != nil {
			return 0, err
		}
	}
	return time.Since(since), nil
}

// awaitAgreement waits until both optimizers name the leader that etcd does, and every scheduler has caught up.
func (w *world) awaitAgreement(ctx context.Context, f *fleet) error {
	table := w.audit.read(f.prefix).inForce.edition
	for _, o := range f.optimizers {
		if err := harness.Retry(ctx, "agreement from "+o.Log, func(ctx context.Context) error {
			known, err := o.leadership(ctx)
			if term := w.audit.read(f.prefix).term; err == nil && (term == "" || known.GetTerm() != term) {
				return fmt.Errorf("it says %v in term %q", known, term)
			}
			return err
		}); err != nil {
			return err
		}
	}
	for _, s := range f.schedulers {
		// A restore may have undone a later table, which the scheduler must then let go of.
		caughtUp := func() bool { return s.has(table) && !s.has(w.audit.read(f.prefix).inForce.next()) }
		if err := harness.Await(ctx, fmt.Sprintf("generation %d at %s", table.Generation, s.Log), caughtUp); err != nil {
			return err
		}
	}
	return nil
}

func (e edition) next() edition { return edition{Published: e.Published + 1} }

func (o *optimizer) leadership(ctx context.Context) (*sluicev1.Leadership, error) {
	conn, err := grpc.NewClient(o.address, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	stream, err := sluicev1grpc.NewOptimizerServiceClient(conn).WatchLeader(ctx, &sluicev1.WatchLeaderRequest{})
	if err != nil {
		return nil, err
	}
	response, err := stream.Recv()
	return response.GetLeadership(), err
}
