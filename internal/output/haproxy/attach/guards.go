package attach

import (
	"time"
)

const (
	// leastQueueTimeout is the shortest under which a queue can be noticed and freed, round by round, before it fails.
	leastQueueTimeout = 3 * time.Second
	// A request may wait for a quarter of the timeout, in whole rounds, and at most mostPatience of them.
	timeoutPerPatience, mostPatience = 4, 5
	// Limits stay off for restRounds after a long wait. That doubles, up to mostRestRounds, after a timeout
	// or if they had been back for under calmRounds.
	restRounds, mostRestRounds, calmRounds = 10, 3600, 30

	// A server that finishes nothing for stallLags times the replay's lag, and at least leastStall seconds,
	// is stalled if it is at its limit or has been sent stallRequests meanwhile.
	stallLags, leastStall, stallRequests = 3, 2.0, 3
	// stallRetry is the seconds after which it is tried again, since its requests may merely be long.
	stallRetry = 30.0
)

// queueGuard lifts our limits before they make a request fail that would otherwise have been served.
type queueGuard struct {
	totals []int // the backend's requests at the latest rounds
	// heldRounds is for how many the servers' own queues, where persistent requests wait, have not been empty.
	heldRounds int
	// rest is what remains of lastRest, and calm counts the rounds since that ended.
	rest, lastRest, calm int
}

// watch takes a round's reading, and says whether it has just lifted the limits.
func (g *queueGuard) watch(b *backend, timeout time.Duration, limited, timedOut bool) bool {
	patience := min(max(int(timeout/time.Second)/timeoutPerPatience, 1), mostPatience)
	if n := len(g.totals); n > 0 && b.total < g.totals[n-1] {
		g.totals = nil
	}
	g.totals = append(g.totals, b.total)
	g.totals = g.totals[max(0, len(g.totals)-patience-1):]
	if g.heldRounds++; b.waiting() == b.queued {
		g.heldRounds = 0
	}
	if g.rest > 0 {
		g.rest--
	} else {
		g.calm++
	}
	// The queue is first come, first served: if more wait than have come since some time, one has waited since then.
	overdue := len(g.totals) > patience && b.queued > b.total-g.totals[0] || g.heldRounds > patience+1
	switch {
	case !limited || !timedOut && !overdue:
		return false
	case timedOut || g.lastRest > 0 && g.calm < calmRounds:
		g.rest = min(2*max(g.lastRest, restRounds), mostRestRounds)
	default:
		g.rest = restRounds
	}
	g.lastRest, g.calm = g.rest, 0
	return true
}

func (g *queueGuard) resting() bool { return g.rest > 0 }

// progress notices a server that has stopped answering. The log cannot, since it tells of a request only when it ends.
type progress struct {
	// since is when the server last finished a request or was idle, and then is its counts at that time.
	since     float64
	then      counts
	stalled   bool
	stalledAt float64
}

func (p *progress) watch(s server, now, lag float64) {
	switch {
	case s.current == 0, s.finished() != p.then.finished(), p.stalled && now-p.stalledAt > max(stallRetry, stallLags*lag):
		*p = progress{since: now, then: s.counts}
	case p.stalled || now-p.since < max(leastStall, stallLags*lag):
	case s.maxConn > 0 && s.current >= s.maxConn, s.total-p.then.total >= stallRequests:
		p.stalled, p.stalledAt = true, now
	}
}
