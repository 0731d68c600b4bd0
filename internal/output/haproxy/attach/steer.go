package attach

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// optimizerPatience is for how long settings outlive the optimizer. It covers a failover or a restart.
	// Beyond it, weights and limits that no longer follow the load are a greater risk than the operator's.
	optimizerPatience = 30 * time.Second
	// adviceInterval is the least seconds between lines of advice in the log.
	adviceInterval = 10.0
)

// steer works out the backends' settings and, unless it only advises, applies them.
func (a *Attachment) steer(s *session, now float64, trusted bool) {
	table := a.usableTable(now, trusted)
	ready := false
	for _, b := range a.backends {
		if b.advice, b.inForce = nil, false; b.backend != nil {
			a.guard(b, now)
			b.advice = a.advise(b, table)
			ready = ready || b.advice != nil
		}
	}
	if a.options.AdviseOnly {
		a.logAdvice(now)
		return
	}
	due := a.trial == nil || a.trial.advance(now, ready) == withSluice
	for _, b := range a.backends {
		if b.backend == nil {
			continue
		}
		var wanted map[string]setting
		if due {
			wanted = b.advice
		}
		err := b.settle(s, wanted)
		if b.inForce = err == nil && wanted != nil; errors.As(err, new(Unsuitable)) {
			b.refused, err = err, nil
		}
		a.troubles.note("changing "+b.name, err, "cannot change HAProxy's settings; will keep trying", "changing backend "+b.name+" again")
	}
	a.logAdvice(now)
}

// usableTable is nil if the table may no longer fit the traffic.
func (a *Attachment) usableTable(now float64, trusted bool) *sluicev1.Table {
	table, unconfirmed := a.optimizer.Table()
	err := a.optimizer.Err()
	if err == nil || !trusted {
		a.acceptedAt = now
	}
	if !errors.Is(err, errNoReportYet) {
		a.troubles.note("reports", err, "the optimizer does not take reports; will keep trying", "the optimizer takes reports")
	}
	var gone error
	if away := max(unconfirmed, time.Duration((now-a.acceptedAt)*float64(time.Second))); table != nil && away > optimizerPatience {
		gone = fmt.Errorf("nothing from it for %v", away.Round(time.Second))
	}
	a.troubles.note("optimizer", gone, "the optimizer is gone, so the original settings apply", "the optimizer is back")
	if gone != nil || !trusted {
		return nil
	}
	return table
}

// guard looks for harm from our limits, and says what keeps it from setting any.
func (a *Attachment) guard(b *steered, now float64) {
	if b.queue.watch(b.backend, b.rules.timeout, b.limited(), b.timedOut) {
		if b.timedOut {
			b.log.Warn("a request timed out in HAProxy's queue, so the limits are lifted for a while; raise 'timeout queue'", "seconds", b.queue.rest)
		} else {
			b.log.Info("requests wait too long in HAProxy's queue, so the limits are lifted for a while", "waiting", b.backend.waiting(), "seconds", b.queue.rest)
		}
	}
	b.timedOut = false
	var hindrance, stall, unseen error
	for _, s := range b.active() {
		if b.members[s.name].stalled {
			stall = fmt.Errorf("%s/%s has %d requests, and finishes none", b.name, s.name, s.current)
		}
		if other := a.otherUsers[s.address]; other != "" {
			unseen = fmt.Errorf("backend %s also uses %s/%s; add --backend %[1]s", other, b.name, s.name)
		}
		if b.ledger.Servers[s.name].MaxConn.Original > 0 && !b.rules.fixedLimits {
			hindrance = fmt.Errorf("backend %s has a minconn, or its configuration cannot be read to rule one out; a server's own maxconn is left as it is", b.name)
		}
	}
	b.unlimited = b.againstLimits(now)
	a.troubles.note("limits of "+b.name, cmp.Or(b.unlimited, hindrance), "steering by weights alone", "")
	a.troubles.note("stall in "+b.name, stall, "a server has stalled, and gets the least weight", "no server of backend "+b.name+" is stalled")
	a.troubles.note("sharing of "+b.name, unseen, "some work of these servers is not seen", "")
}

// advise returns nil for the original settings.
func (a *Attachment) advise(b *steered, table *sluicev1.Table) map[string]setting {
	if !a.options.AdviseOnly && (b.refused != nil || b.backend.obstacle() != nil) || len(b.active()) == 0 {
		return nil
	}
	described := b.describe(table, a.options.Origin, a.alone(b))
	if len(described.Rows) == 0 {
		return nil
	}
	b.ticks++
	settings := a.settings(described)
	if len(settings) != len(described.Sites) {
		return nil
	}
	return b.translate(described, settings)
}

func (a *Attachment) alone(b *steered) bool {
	sites := b.sites()
	shares := func(site string) bool { _, found := slices.BinarySearch(sites, site); return found }
	return !slices.ContainsFunc(b.active(), func(s server) bool { return a.otherUsers[s.address] != "" }) &&
		!slices.ContainsFunc(a.backends, func(other *steered) bool { return other != b && slices.ContainsFunc(other.sites(), shares) })
}

// logAdvice says when there begins or ceases to be any. With AdviseOnly it also shows how it changes.
func (a *Attachment) logAdvice(now float64) {
	due := a.options.AdviseOnly && now-a.advisedAt >= adviceInterval
	for _, b := range a.backends {
		var parts []string
		for _, name := range slices.Sorted(maps.Keys(b.advice)) {
			part := fmt.Sprintf("%s weight %d", name, b.advice[name].weight)
			if limit := b.advice[name].maxConn; limit > 0 {
				part += fmt.Sprintf(" maxconn %d", limit)
			}
			parts = append(parts, part)
		}
		text, before := strings.Join(parts, ", "), a.advised[b.name]
		switch {
		case text == before || text != "" && before != "" && !due:
			continue
		case text == "":
			b.log.Info("no plan, so the original settings apply")
		case a.options.AdviseOnly:
			b.log.Info("would set", "servers", text)
		default:
			b.log.Info("steering", "servers", text)
		}
		a.advised[b.name], a.advisedAt = text, now
	}
}
