// Package demo runs all of Sluice on loopback and measures what it gains.
//
// Three HTTP sites with worker pools and batch jobs report through their agents to an optimizer,
// which publishes to an embedded etcd, from which Poisson clients take their routing. The optimizer
// is told only the round trip between sites; it learns rates and service times from the reports.
// A second copy of the sites gets the same requests under least-connections.
// The sites' work is timed waiting, so that all their workers fit on any machine.
package demo

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/sluice-lb/sluice/agent"
	"github.com/sluice-lb/sluice/internal/cluster/etcdembed"
	"github.com/sluice-lb/sluice/internal/server"
	"github.com/sluice-lb/sluice/optimizer"
	"github.com/sluice-lb/sluice/routing"
)

// Each phase first lets the queues, and the optimizer, adjust to its change.
var (
	localPhase    = schedule{settle: 2500 * time.Millisecond, measure: 6 * time.Second}
	balancedPhase = schedule{settle: 2500 * time.Millisecond, measure: 12 * time.Second}
	crowdedPhase  = schedule{settle: 3 * time.Second, measure: 5 * time.Second}
)

type schedule struct{ settle, measure time.Duration }

const (
	// interval is the time between reports, between the optimizer's rounds and between predictions.
	interval = 500 * time.Millisecond
	// patience bounds the wait for something that takes a second or two on an idle machine.
	patience = time.Minute
)

// Options configure Run.
type Options struct {
	// Scale multiplies the length of every phase. Zero means 1.
	Scale float64
	// Progress, if set, is called once the fleet is up and again after each phase, with the result so far.
	Progress func(*Result)
}

// demo is a running fleet.
type demo struct {
	scale   float64
	server  *server.Server
	clients *clients
	pickers map[string]*routing.Picker
}

// Run takes about 32 s. It leaves nothing behind, even if ctx ends first.
func Run(ctx context.Context, options Options) (*Result, error) {
	dir, err := os.MkdirTemp("", "sluice-demo-")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	d := &demo{scale: cmp.Or(options.Scale, 1), pickers: map[string]*routing.Picker{}}
	d.server, err = server.Start(ctx, server.Options{
		Model:    network(),
		Embedded: etcdembed.Options{Dir: dir, NoSync: true},
		Service:  optimizer.ServiceOptions{Interval: interval},
	})
	if err != nil {
		return nil, err
	}
	defer d.server.Close()

	transport := &http.Transport{MaxIdleConnsPerHost: 1024}
	defer transport.CloseIdleConnections()
	var running sync.WaitGroup
	defer running.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	d.clients = &clients{http: &http.Client{Transport: transport}, sites: map[string]*site{}, twins: map[string]*site{}, running: &running}
	if err := d.startFleet(ctx, &running); err != nil {
		return nil, err
	}
	if options.Progress == nil {
		options.Progress = func(*Result) {}
	}
	return d.play(ctx, options.Progress)
}

func (d *demo) startFleet(ctx context.Context, running *sync.WaitGroup) error {
	for _, spec := range fleet {
		options := agent.Options{Interval: interval, Logger: slog.New(slog.DiscardHandler)}
		s, err := startSite(ctx, running, spec, options)
		if err != nil {
			return err
		}
		// A twin measures itself too, so that it costs the same, but reports to nobody.
		if d.clients.twins[s.Name], err = startSite(ctx, running, spec, options); err != nil {
			return err
		}
		d.clients.sites[s.Name] = s
		running.Go(func() { _ = s.agent.Run(ctx, d.server.Addr()) }) // fails only on a malformed address
	}
	for name, origin := range d.clients.sites {
		picker := routing.NewPicker(name, routing.PickerOptions{})
		d.pickers[name] = picker
		running.Go(func() {
			defer routing.WatchEtcd(d.server.Etcd, picker, routing.WatchOptions{}).Close()
			d.clients.generate(ctx, origin, picker)
		})
	}
	return nil
}

func (d *demo) play(ctx context.Context, progress func(*Result)) (*Result, error) {
	result := &Result{
		Work: "timed waiting", Sites: slices.Clone(fleet), RoundTrip: roundTrip.Seconds(),
		Etcd: d.server.Etcd.Endpoints()[0], Optimizer: d.server.Addr(),
	}
	progress(result)

	var err error
	if result.Before, _, err = d.phase(ctx, localPhase); err != nil {
		return nil, err
	}
	progress(result)

	d.clients.balanced.Store(true)
	if result.After, result.LeastConnections, err = d.phase(ctx, balancedPhase); err != nil {
		return nil, err
	}
	progress(result)

	d.clients.sites[crowdedSite].growBatch(ctx, crowdedBatch)
	d.clients.twins[crowdedSite].growBatch(ctx, crowdedBatch)
	crowded, rival, err := d.phase(ctx, crowdedPhase)
	if err != nil {
		return nil, err
	}
	result.Shift = &Shift{
		Site: crowdedSite, BatchJobs: crowdedBatch, Phase: crowded, LeastConnections: rival,
		ShareBefore: result.After.Sites[crowdedSite].Share, ShareAfter: crowded.Sites[crowdedSite].Share,
	}
	progress(result)
	return result, nil
}

func (d *demo) scaled(duration time.Duration) time.Duration {
	return time.Duration(float64(duration) * d.scale)
}

// phase waits for the fleet to settle, then measures it while asking the model what it expects.
func (d *demo) phase(ctx context.Context, plan schedule) (phase, rival *Phase, err error) {
	// The requests sent just after a change queue behind the old backlog. Once they are answered, it is gone.
	d.clients.collect(func() { sleep(ctx, d.scaled(plan.settle)/2) })
	sleep(ctx, d.scaled(plan.settle)/4)
	if err := d.awaitKnowledge(ctx); err != nil {
		return nil, nil, err
	}
	var predictions forecast
	length := d.scaled(plan.measure)
	polls := max(1, length/interval)
	taken, takenByRival := d.clients.collect(func() {
		for start, i := time.Now(), time.Duration(1); i <= polls; i++ {
			predictions.add(d.predict())
			sleep(ctx, time.Until(start.Add(length/polls*i)))
		}
	})
	switch {
	case ctx.Err() != nil:
		return nil, nil, ctx.Err()
	case taken.err != nil || takenByRival.err != nil:
		return nil, nil, fmt.Errorf("a request failed: %w", cmp.Or(taken.err, takenByRival.err))
	}
	phase = summarize(taken)
	predictions.fill(phase)
	for _, picker := range d.pickers {
		phase.Generation = max(phase.Generation, picker.Table().GetGeneration())
	}
	return phase, summarize(takenByRival), nil
}

// awaitKnowledge returns once the optimizer has demands for every site and every origin has its row.
func (d *demo) awaitKnowledge(ctx context.Context) error {
	for deadline := time.Now().Add(patience); ; {
		classes := d.server.Controller.Model().GetClasses()
		if len(classes) == 1 && len(classes[0].GetDemands()) == len(fleet) && len(classes[0].GetArrivals()) == len(fleet) &&
			len(d.publishedRows()) == len(fleet) {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("no full routing table after %v; the optimizer says: %s", patience, d.server.Service.Status().GetDecision())
		}
		if !sleep(ctx, interval/10) {
			return ctx.Err()
		}
	}
}
