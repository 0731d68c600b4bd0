package attach

import (
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/sluice-lb/sluice/internal/control/steer"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// classMemory is the seconds for which a class that was seen at a backend is taken to use it.
	classMemory = 600.0
	// rateGain is the weight of the latest round in a backend's rate.
	rateGain = 0.3
	// A backup server is in use if it has had a request within backupIdle seconds.
	backupIdle = 10
	// fineWeight is the least top weight that leaves steps fine enough to steer by.
	fineWeight = 50
	// tunnelMemory is the seconds for which a backend is taken to carry tunnels after one has ended.
	tunnelMemory = 3600.0
	// finestLatency is the least mean, in seconds, at which a log in milliseconds shows which requests overlapped.
	finestLatency = 0.002
	// latencyMemory is how many requests that mean covers.
	latencyMemory = 1000
)

// steered is an attached backend: what has been seen of it, and what follows for its servers.
type steered struct {
	control
	rules   queueRules
	audit   audit
	queue   queueGuard
	members map[string]*member
	classes map[string]float64 // when each was last seen
	// refused is HAProxy's own word that weights cannot change, which holds until a reload.
	refused error

	rate, ratedAt float64
	ratedTotal    int
	timedOut      bool // a request has, in the queue, since the last round
	ticks         int
	// latency is a running mean, and tunnelsUntil is when the last tunnel is forgotten.
	latency, tunnelsUntil float64
	// unlimited is why no limits are set, or nil.
	unlimited error
	// advice is what Sluice would set, and inForce says that it has.
	advice  map[string]setting
	inForce bool
}

// member is a server over time.
type member struct {
	progress
	// Requests that were sent before movedAt went to the former site.
	site, former string
	movedAt      float64
}

// see takes a line of the log.
func (b *steered) see(r request) {
	b.audit.lines++
	b.classes[r.class], b.timedOut = r.ended, b.timedOut || r.timedOutInQueue
	b.latency += (r.ended - r.sent - b.latency) / float64(min(b.audit.lines, latencyMemory))
	if r.upgraded {
		b.tunnelsUntil = r.ended + tunnelMemory
	}
}

// againstLimits says why any limit could do harm here, or is nil.
func (b *steered) againstLimits(now float64) error {
	switch {
	case b.rules.timeout < leastQueueTimeout:
		return fmt.Errorf("a request would fail after %v in the queue of backend %s; add 'timeout queue 30s'", b.rules.timeout, b.name)
	case now < b.tunnelsUntil:
		return fmt.Errorf("backend %s carries tunnels, such as websockets, which would fill a limit that is meant for requests; give them a backend of their own", b.name)
	case b.audit.lines >= latencyMemory && b.latency < finestLatency:
		return fmt.Errorf("the requests of backend %s are too quick for a log in milliseconds to show how many a server can take", b.name)
	}
	return nil
}

// follow takes a new reading of the backend.
func (b *steered) follow(names *siteNames, now, lag float64) {
	members := make(map[string]*member, len(b.backend.servers))
	for _, s := range b.backend.servers {
		m, site := b.members[s.name], names.of(s)
		if m == nil {
			m = &member{site: site}
		} else if m.site != site {
			m = &member{site: site, former: m.site, movedAt: now}
		}
		if m.watch(s, now, lag); now < b.tunnelsUntil {
			m.progress = progress{} // A server may hold tunnels and finish none for hours.
		}
		members[s.name] = m
	}
	b.members = members
	if arrived := b.backend.total - b.ratedTotal; b.ratedAt > 0 && arrived >= 0 {
		latest := float64(arrived) / (now - b.ratedAt)
		if b.rate == 0 {
			b.rate = latest
		}
		b.rate += rateGain * (latest - b.rate)
	}
	b.ratedAt, b.ratedTotal = now, b.backend.total
	maps.DeleteFunc(b.classes, func(_ string, seen float64) bool { return now-seen > classMemory })
}

// siteOf is empty for a request that reached no server that is still known.
func (b *steered) siteOf(r request) string {
	m := b.members[r.server]
	switch {
	case m == nil:
		return ""
	case r.sent < m.movedAt && m.former != "":
		return m.former
	}
	return m.site
}

// active are the servers among which HAProxy would balance with the operator's own settings.
func (b *steered) active() []server {
	return b.serversThat(func(s server) bool { return !s.backup })
}

func (b *steered) serversThat(fits func(server) bool) (servers []server) {
	if b.backend == nil {
		return nil
	}
	for _, s := range b.backend.servers {
		if s.inService && b.ledger.Servers[s.name].Weight.Original > 0 && b.members[s.name].site != "" && fits(s) {
			servers = append(servers, s)
		}
	}
	return servers
}

// working are the active servers that answer, or all of them if none does.
func (b *steered) working() []server {
	if answering := slices.DeleteFunc(b.active(), func(s server) bool { return b.members[s.name].stalled }); len(answering) > 0 {
		return answering
	}
	return b.active()
}

// sites are those that can take the backend's work, sorted.
func (b *steered) sites() []string {
	servers := b.working()
	if len(servers) == 0 {
		servers = b.serversThat(func(s server) bool { return s.current > 0 || s.idleSeconds >= 0 && s.idleSeconds <= backupIdle })
	}
	var sites []string
	for _, s := range servers {
		sites = append(sites, b.members[s.name].site)
	}
	return slices.Compact(slices.Sorted(slices.Values(sites)))
}

// describe is the question for [steer.Settings].
func (b *steered) describe(table *sluicev1.Table, origin string, alone bool) steer.Backend {
	described := steer.Backend{
		Sites: b.sites(), ByConnections: b.backend.algorithm == "leastconn",
		Rate: b.rate, Waiting: b.backend.waiting(), Alone: alone, Tick: b.ticks,
	}
	for _, row := range table.GetRouting() {
		if _, seen := b.classes[row.GetClass()]; seen && row.GetOrigin() == origin && row.GetTask() == "" {
			described.Rows = append(described.Rows, row)
		}
	}
	return described
}

// translate shares each site's setting among its servers, in HAProxy's whole numbers and within the
// operator's bounds. It returns nil if that would leave no server with a weight.
func (b *steered) translate(described steer.Backend, settings []steer.Setting) map[string]setting {
	working, sharers := b.working(), map[string]int{}
	for _, s := range working {
		sharers[b.members[s.name].site]++
	}
	shareOf := func(s server) (weight float64, maxConn int) {
		site := b.members[s.name].site
		i, _ := slices.BinarySearch(described.Sites, site)
		return settings[i].Weight / float64(sharers[site]), (settings[i].MaxConn + sharers[site] - 1) / sharers[site]
	}
	heaviest := 0.0
	for _, s := range working {
		if weight, _ := shareOf(s); weight > heaviest {
			heaviest = weight
		}
	}
	if heaviest == 0 || math.IsInf(heaviest, 0) {
		return nil
	}
	top, wanted := b.topWeight(), map[string]setting{}
	for _, s := range b.active() {
		// A stalled server keeps its limit, which is what stops it from swallowing requests.
		wanted[s.name] = b.bounded(s, setting{min(1, s.weight), s.maxConn})
	}
	for _, s := range working {
		weight, maxConn := shareOf(s)
		want := setting{maxConn: maxConn}
		// With no limits, no queue shows that the spare sites are needed, so they stay open.
		if weight > 0 || b.queue.resting() && offered(described.Rows, b.members[s.name].site) {
			want.weight = max(1, int(math.Round(top*weight/heaviest)))
		}
		wanted[s.name] = b.bounded(s, want)
	}
	return wanted
}

// offered is false for a site that the table must not use, such as one that is drained.
func offered(rows []*sluicev1.Row, site string) bool {
	return slices.ContainsFunc(rows, func(row *sluicev1.Row) bool {
		return row.GetWeights()[site] > 0 || row.GetHints().GetSites()[site] != nil
	})
}

// topWeight is the heaviest server's. It keeps to the operator's scale where that is fine enough, or where
// a weight that they have set by hand would lose its meaning on another.
func (b *steered) topWeight() float64 {
	top := 1
	for _, s := range b.active() {
		top = max(top, s.configuredWeight)
	}
	onTheirScale := func(s server) bool { return b.ledger.Servers[s.name].Weight.Stands && s.weight <= 2*top }
	if top >= fineWeight || slices.ContainsFunc(b.active(), onTheirScale) {
		return float64(top)
	}
	return maxWeight
}

func (b *steered) bounded(s server, want setting) setting {
	e := b.ledger.Servers[s.name]
	if e.Weight.Stands {
		want.weight = e.Weight.Original
	}
	theirs := e.MaxConn.Original
	mayLimit := !e.MaxConn.Stands && !b.queue.resting() && b.unlimited == nil && (theirs == 0 || b.rules.fixedLimits)
	if !mayLimit || want.maxConn <= 0 || want.maxConn >= wideOpen || theirs > 0 && want.maxConn > theirs {
		want.maxConn = theirs
	}
	return want
}

// limited says whether a limit of ours is in force.
func (b *steered) limited() bool {
	return slices.ContainsFunc(b.backend.servers, func(s server) bool { return b.ledger.Servers[s.name].MaxConn.ours() })
}
