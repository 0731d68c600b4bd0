package observe

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// failuresToFall is how many checks in a row a service must fail. One may be a lost packet.
	failuresToFall = 2
	// A round trip is the median of the last keptTrips, taken tripInterval apart.
	keptTrips    = 5
	tripInterval = 5 * time.Second
	// peersAtOnce bounds the connections that are being timed.
	peersAtOnce = 16
)

// probes is the state of the health check and the round trips, which run apart from the reports.
type probes struct {
	mu       sync.Mutex // guards everything below
	health   string
	peers    map[string]string
	verdict  *sluicev1.SiteHealth // replaced, never changed
	failures int
	trips    map[string][]float64 // by address
}

func (p *probes) aim(health string, peers map[string]string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if health != p.health {
		p.health, p.verdict, p.failures = health, nil, 0
	}
	if p.trips == nil || !maps.Equal(peers, p.peers) {
		p.peers, p.trips = peers, map[string][]float64{}
	}
}

func (p *probes) targets() (health string, peers map[string]string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.health, p.peers
}

func (p *probes) report(report *sluicev1.ReportRequest) {
	p.mu.Lock()
	defer p.mu.Unlock()
	report.Health, report.RoundTrips = p.verdict, map[string]float64{}
	for site, address := range p.peers {
		// Sites may share one list of peers, in which each finds itself.
		if trips := slices.Sorted(slices.Values(p.trips[address])); len(trips) > 0 && site != report.GetSite().GetName() {
			report.RoundTrips[site] = trips[(len(trips)-1)/2]
		}
	}
}

// Run checks the service's health at an interval, and times the peers, until ctx ends.
func (o *Observer) Run(ctx context.Context, interval time.Duration) {
	defer o.client.CloseIdleConnections()
	repeat := func(pause time.Duration, probe func(context.Context)) {
		for ctx.Err() == nil {
			probe(ctx)
			select {
			case <-ctx.Done():
			case <-time.After(pause):
			}
		}
	}
	var running sync.WaitGroup
	running.Go(func() { repeat(interval, o.checkHealth) })
	running.Go(func() { repeat(tripInterval, o.timePeers) })
	running.Wait()
}

func (o *Observer) checkHealth(ctx context.Context) {
	target, _ := o.probes.targets()
	if target == "" {
		return
	}
	var err error
	if strings.Contains(target, "://") {
		err = get(ctx, target)
	} else {
		_, err = connect(ctx, target)
	}
	p := &o.probes
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case ctx.Err() != nil || target != p.health:
	case err == nil:
		if p.failures >= failuresToFall {
			o.options.Logger.Info("the service is up again")
		}
		p.failures, p.verdict = 0, &sluicev1.SiteHealth{Up: true}
	default:
		if p.failures++; p.failures == failuresToFall {
			o.options.Logger.Warn("the service is down", "why", err)
			p.verdict = &sluicev1.SiteHealth{Reason: strings.ToValidUTF8(fmt.Sprintf("%.200s", err), "?")}
		}
	}
}

// healthClient opens a connection each time, as a new client of the service would have to.
var healthClient = &http.Client{
	Timeout:       patience,
	Transport:     &http.Transport{DisableKeepAlives: true},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

func get(ctx context.Context, address string) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return err
	}
	response, err := healthClient.Do(request)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return failure.Err // the URL may hold a token, and the reason leaves this machine
	} else if err != nil {
		return err
	}
	_ = response.Body.Close()
	if response.StatusCode >= http.StatusBadRequest {
		return fmt.Errorf("the health check got status %d", response.StatusCode)
	}
	return nil
}

func (o *Observer) timePeers(ctx context.Context) {
	_, peers := o.probes.targets()
	var group errgroup.Group
	group.SetLimit(peersAtOnce)
	for site, address := range peers {
		group.Go(func() error {
			took, err := connect(ctx, address)
			if ctx.Err() == nil {
				o.troubles.note("round trip to "+site, err)
			}
			o.probes.addTrip(address, took, err == nil)
			return nil
		})
	}
	_ = group.Wait()
}

// addTrip lets each failure push out an old figure, so that a peer that stays away becomes unknown.
func (p *probes) addTrip(address string, took time.Duration, reached bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	trips := p.trips[address]
	if len(trips) == keptTrips || !reached && len(trips) > 0 {
		trips = trips[1:]
	}
	if reached {
		trips = append(trips, took.Seconds())
	}
	p.trips[address] = trips
}

// connect times a TCP handshake, which is one round trip. Looking up the name is left out.
func connect(ctx context.Context, address string) (time.Duration, error) {
	var start atomic.Pointer[time.Time]
	dialer := net.Dialer{Timeout: patience, FallbackDelay: -1, Control: func(string, string, syscall.RawConn) error {
		start.Store(new(time.Now()))
		return nil
	}}
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return 0, err
	}
	took := time.Since(*start.Load())
	_ = conn.Close()
	return took, nil
}
