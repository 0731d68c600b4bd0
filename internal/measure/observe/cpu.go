package observe

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/measure/estimate"
	"github.com/sluice-lb/sluice/internal/measure/hoststat"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	defaultCPU = "cpu"
	// censuses is how many counts of a chain's runnable threads are kept.
	censuses = 60
)

var errElsewhere = errors.New("it is outside the service's CPU quota, so it does not compete")

// cpuMeter divides the time of a pool of CPU among the service, named background work and other neighbours.
type cpuMeter struct {
	source  *sluicev1.CpuSource
	learner learner
	chains  []*chainMeter

	service, pool    hoststat.Counter
	cores            float64 // as last read; 0 if never
	busy, neighbours average
}

type chainMeter struct {
	source   *sluicev1.BackgroundSource
	last     hoststat.Counter
	present  bool
	inside   bool // its time is part of the service's
	busy     average
	runnable []int
}

func newCPUMeter(source *sluicev1.CpuSource, period float64) *cpuMeter {
	m := &cpuMeter{source: source, learner: learner{period: period}}
	for _, background := range source.GetBackground() {
		m.chains = append(m.chains, &chainMeter{source: background})
	}
	return m
}

// targeted is a CpuSource or a BackgroundSource.
type targeted interface {
	GetCgroup() string
	GetPid() uint32
	GetPidFile() string
}

func target(source targeted) hoststat.Target {
	return hoststat.Target{Cgroup: source.GetCgroup(), PID: int(source.GetPid()), PIDFile: source.GetPidFile()}
}

func (m *cpuMeter) read(r *reading) {
	resource := find(r.report.GetSite().GetResources(), cmp.Or(m.source.GetResource(), defaultCPU))
	if resource == nil {
		return // the file has changed, and only the agent has heard so far
	}
	own, known := m.sample(r, resource.GetName())
	prior := estimate.Resource{Servers: m.cores}
	if chain := m.unmeasuredChain(r.report.GetSite(), resource.GetName()); chain != nil {
		prior.Population = int(chain.GetPopulation())
	}
	m.learner.add(r, own, known, resource, prior)
	m.learner.report(r, resource)
	if m.cores == 0 {
		return
	}
	// A quota of 2.5 cores is three servers at five sixths of the speed.
	servers := math.Ceil(m.cores)
	resource.Servers, resource.Speed = new(uint32(servers)), new(fleet.Speed(resource)*m.cores/servers)
	if m.busy.seconds > 0 {
		m.reportBackground(load{site: r.report.GetSite(), resource: resource, busy: m.busy.mean() * servers / m.cores})
	}
}

// sample returns the service's own seconds since the last reading, and keeps the averages.
func (m *cpuMeter) sample(r *reading, resource string) (own float64, known bool) {
	var pool hoststat.Pool
	service, err := r.host.Usage(target(m.source))
	if err == nil {
		pool, err = r.host.Pool(service)
	}
	r.troubles.note(resource, err)
	if err != nil {
		m.service, m.pool = hoststat.Counter{}, hoststat.Counter{}
		return 0, false
	}
	own, ownKnown := service.Since(m.service)
	all, allKnown := pool.Since(m.pool)
	known = ownKnown && allKnown && r.elapsed > 0
	m.service, m.pool, m.cores = service.Counter, pool.Counter, pool.Cores
	if known {
		r.setUtilization(resource, all/r.elapsed/m.cores)
		m.busy.add(all, r.elapsed)
	}
	neighbours := all - own
	for _, chain := range m.chains {
		seconds, chainKnown := chain.sample(r, service, pool, known)
		if chain.inside {
			own, ownKnown = own-seconds, ownKnown && chainKnown
		} else {
			neighbours -= seconds
		}
	}
	if known {
		m.neighbours.add(neighbours, r.elapsed)
	}
	return max(0, own), known && ownKnown
}

// sample returns the chain's seconds since the last reading. Batch jobs come and go, so one that
// stays absent is known to add nothing to the service's time.
func (c *chainMeter) sample(r *reading, service hoststat.Usage, pool hoststat.Pool, timed bool) (seconds float64, known bool) {
	usage, err := r.host.Usage(target(c.source))
	if err == nil && !pool.Contains(usage) {
		err = errElsewhere
	}
	r.troubles.note("background "+c.source.GetName(), err)
	if err != nil {
		wasPresent := c.present
		*c = chainMeter{source: c.source, inside: c.inside}
		return 0, !wasPresent
	}
	seconds, known = usage.Since(c.last)
	c.last, c.present, c.inside = usage.Counter, true, service.Contains(usage)
	if known && timed {
		c.busy.add(seconds, r.elapsed)
		c.runnable = append(c.runnable[max(0, len(c.runnable)+1-censuses):], r.host.Runnable(usage))
	}
	return seconds, known
}

// population is the most threads that are runnable at once, apart from the rarest tenth of counts.
func (c *chainMeter) population() int {
	sorted := slices.Sorted(slices.Values(c.runnable))
	return sorted[(len(sorted)-1)*9/10]
}

func (m *cpuMeter) measures(name string) bool {
	return slices.ContainsFunc(m.chains, func(c *chainMeter) bool { return c.source.GetName() == name && len(c.runnable) > 0 })
}

// unmeasuredChain returns the first declared closed chain that uses the CPU and cannot be read apart.
// It is taken to be all the load that nothing else explains.
func (m *cpuMeter) unmeasuredChain(site *sluicev1.Site, resource string) *sluicev1.Background {
	for _, work := range site.GetBackground() {
		if work.GetPopulation() > 0 && work.GetDemands()[resource] > 0 && !m.measures(work.GetName()) {
			return work
		}
	}
	return nil
}

func (m *cpuMeter) reportBackground(l load) {
	serversPerCore := float64(l.resource.GetServers()) / m.cores
	absorber := m.unmeasuredChain(l.site, l.resource.GetName())
	rest := (m.neighbours.mean() + m.learner.result.Background) * serversPerCore
	for _, work := range l.site.GetBackground() {
		if work != absorber && !m.measures(work.GetName()) {
			rest -= l.declared(work)
		}
	}
	for _, chain := range m.chains {
		if len(chain.runnable) > 0 {
			l.fit(l.entry(chain.source.GetName()), chain.busy.mean()*serversPerCore, chain.population())
		}
	}
	if absorber != nil {
		l.fit(absorber, max(0, rest), 0)
	} else {
		l.addRest(rest)
	}
}
