// Package observe measures a service from outside, as a site file's measure section says, and
// writes what it finds into the agent's reports.
//
// At each report it reads the request counters and then each resource's busy time. Those give the
// counts and the utilization at once and, over many periods, the demands (package estimate).
// Busy time that the counted requests do not explain is reported as background work.
package observe

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/internal/measure/hoststat"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// patience is how long anything on the network may take. It delays a report by no more.
	patience = 2 * time.Second
	// The default seconds of one observation.
	scrapedPeriod, relayedPeriod = 5, 30
)

// Options configure an Observer. The zero value watches this machine.
type Options struct {
	Host hoststat.Host
	// Logger hears when a source fails or recovers. Default slog.Default().
	Logger *slog.Logger
	// Now is the clock that measures. Default time.Now.
	Now func() time.Time
}

// Observer watches one site. Its methods may be called from any goroutine.
type Observer struct {
	options  Options
	client   *http.Client
	troubles *troubles
	probes   probes

	mu       sync.Mutex // guards the fields below, and is held for a whole reading
	measure  *sluicev1.Measure
	requests *requests // nil with no counters
	cpu      *cpuMeter
	disks    []*diskMeter
	readAt   time.Time
}

// New returns an observer that watches nothing until it is given a file.
func New(options Options) *Observer {
	options.Logger = cmp.Or(options.Logger, slog.Default())
	if options.Now == nil {
		options.Now = time.Now
	}
	return &Observer{
		options:  options,
		client:   &http.Client{Timeout: patience, Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, IdleConnTimeout: time.Minute}},
		troubles: &troubles{log: options.Logger, current: map[string]bool{}},
	}
}

// Declare follows a file's measure section. What has been learned is kept unless its sources change.
func (o *Observer) Declare(file *sluicev1.SiteFile) error {
	if err := schemafile.Check(func(m *schemafile.Mistakes) { Check(file, m) }); err != nil {
		return err
	}
	measure := proto.CloneOf(cmp.Or(file.GetMeasure(), &sluicev1.Measure{}))
	o.probes.aim(measure.GetHealth(), measure.GetPeers())
	measure.Health, measure.Peers = "", nil

	o.mu.Lock()
	defer o.mu.Unlock()
	if proto.Equal(measure, o.measure) {
		return nil
	}
	o.measure, o.requests, o.cpu, o.disks = measure, nil, nil, nil
	period := cmp.Or(measure.GetPeriod(), scrapedPeriod)
	if source := measure.GetCounters(); source != nil {
		o.requests = newRequests(o.client, source)
		if source.GetPrometheus() != "" {
			period = cmp.Or(measure.GetPeriod(), relayedPeriod)
		}
	}
	if source := measure.GetCpu(); source != nil {
		o.cpu = newCPUMeter(source, period)
	}
	for _, source := range measure.GetDisks() {
		o.disks = append(o.disks, &diskMeter{source: source, learner: learner{period: period}})
	}
	return nil
}

// reading is what the meters share during one call of Amend.
type reading struct {
	host     hoststat.Host
	troubles *troubles
	report   *sluicev1.ReportRequest
	// elapsed is the seconds since the reading before.
	elapsed float64
	counts  counts
}

// Amend reads every source and adds the results to a report. It suits [agent.Options.Amend].
func (o *Observer) Amend(ctx context.Context, report *sluicev1.ReportRequest) {
	o.mu.Lock()
	defer o.mu.Unlock()
	r := &reading{host: o.options.Host, troubles: o.troubles, report: report}
	if o.requests != nil {
		r.counts = o.requests.read(ctx, o.options.Now, r)
	}
	now := o.options.Now()
	r.elapsed, o.readAt = now.Sub(o.readAt).Seconds(), now
	if o.cpu != nil {
		o.cpu.read(r)
	}
	for _, disk := range o.disks {
		disk.read(r)
	}
	o.probes.report(report)
}

func (r *reading) setUtilization(resource string, utilization float64) {
	if r.report.Utilization == nil {
		r.report.Utilization = map[string]float64{}
	}
	r.report.Utilization[resource] = min(1, utilization)
}

// find returns the item of that name, or nil.
func find[T interface{ GetName() string }](items []T, name string) (none T) {
	for _, item := range items {
		if item.GetName() == name {
			return item
		}
	}
	return none
}

// troubles logs each failure when it begins and when it ends.
type troubles struct {
	log     *slog.Logger
	mu      sync.Mutex
	current map[string]bool
}

func (t *troubles) note(what string, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case err != nil && !t.current[what]:
		t.log.Warn("not measured", "what", what, "why", err)
		t.current[what] = true
	case err == nil && t.current[what]:
		t.log.Info("measured", "what", what)
		delete(t.current, what)
	}
}
