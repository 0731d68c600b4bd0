package routing

import "math"

const (
	// sampledSites is how many sites with a share a pick compares in a wide row.
	sampledSites = 10
	// failurePenalty multiplies the cost of a site whose jobs all fail. It fades, or one failure could idle a site for good.
	failurePenalty = 4
	// mostSurprise bounds the ratio to the usual latency that one job can report.
	mostSurprise = 20
	// usualGain is the weight of one job in the usual latency, which stays within a factor usualRange of the prediction.
	usualGain, usualRange = 0.005, 1e4
)

// laneKey names the jobs in flight that are counted together: those at one resource of a site or,
// with no hints, those of one row there.
type laneKey struct {
	site, resource string
	row            rowKey
}

// lane is what a picker has seen of such jobs. It outlives tables.
type lane struct {
	inFlight int
	// surprise follows the peaks of the share by which latencies were longer than usual, less the
	// resting level, as of the time observed.
	// It is the only sign of other pickers' jobs, and of a site that is not what the plan thinks.
	surprise, observed float64
}

// estimate is a target's cost: a flat part, and one that follows the queue and is raised for surprise.
type estimate struct {
	// flat and priced are those parts, as last computed, for these jobs in flight and peers.
	flat, priced, pricedPeers float64
	pricedJobs                int
	// pace is one over the response time, the unit in which surprise is forgotten.
	pace float64
	account

	// The queue costs service + slope * (curve - 1), and the rest of a job's marginal delay is fixed.
	fixed, service, slope   float64
	curve                   *curve
	responseTime, routeTime float64
}

// contest finds the cheapest of some targets.
type contest struct {
	*tuning
	now, debtPrice float64
	ledger         *ledger

	best *target
	cost float64
}

func (r *row) newContest(now float64, tuning *tuning) contest {
	return contest{tuning: tuning, now: now, debtPrice: r.marginalDelay * tuning.debt, ledger: &r.ledger, cost: math.Inf(1)}
}

// cheapest is a live pick with hints.
func (r *row) cheapest(now float64, tuning *tuning) *target {
	r.nextPick(tuning.debtMemory)
	c := r.newContest(now, tuning)
	if len(r.targets) > wideRow {
		for range sampledSites {
			c.enter(r.at(r.nextPhase()))
		}
		if spares := r.targets[len(r.upTo):]; len(spares) > 0 {
			c.enter(&spares[int(r.picks)%len(spares)])
		}
	}
	if c.best == nil {
		for i := range r.targets {
			c.enter(&r.targets[i])
		}
	}
	if c.best == nil {
		// Limits give way to failures, and failures to having somewhere to go.
		if c.best = r.drawHealthy(now, r.nextPhase()); c.best == nil {
			c.best = r.nextInTurn()
		}
	}
	r.charge(c.best)
	return c.best
}

func (c *contest) enter(t *target) {
	if t.site.avoided(c.now) || !c.ledger.allows(t) {
		return
	}
	if t.pricedJobs != t.lane.inFlight || t.pricedPeers != c.peers {
		t.price(c.tuning)
	}
	cost := t.flat + t.priced*(1+c.surprise*t.surprise(c.now, c.tuning)) + c.debtPrice*c.ledger.debt(t)
	if t.site.failures > 0 && !t.site.aside {
		cost += failurePenalty * t.site.failures * t.priced / (1 + max(0, c.now-t.site.failed)/firstPause)
	}
	if t.exact || t.site.trialDue(c.now) && c.ledger.debt(t) < 0 {
		// Its turn has come, or a trial that keeps it within its share.
		// Of several such, the longest overdue goes first.
		cost = t.due - c.ledger.picks - 1e9
	}
	if cost < c.cost {
		c.best, c.cost = t, cost
	}
}

func (t *target) price(tuning *tuning) {
	t.flat = tuning.route*t.fixed + tuning.ownTime*t.responseTime
	t.priced, t.pricedJobs, t.pricedPeers = t.service, t.lane.inFlight, tuning.peers
	if t.curve == nil {
		return
	}
	jobs := float64(t.lane.inFlight)
	arrived := jobs
	if t.routeTime > 0 {
		arrived *= t.responseTime / (t.responseTime + tuning.transit*t.routeTime)
	}
	t.priced += tuning.waiting * t.slope * (t.curve.cost(arrived, tuning) - 1)
	t.priced *= 1 + tuning.crowding*(jobs-t.curve.usualJobs)/(1+t.curve.usualJobs)
}

func (t *target) surprise(now float64, tuning *tuning) float64 {
	age, surprise := max(0, now-t.lane.observed)*t.pace, t.lane.surprise
	if surprise > ordinarySurprise {
		surprise = ordinarySurprise + (surprise-ordinarySurprise)/(1+age/tuning.alarmMemory)
	}
	return surprise * tuning.surpriseMemory / (tuning.surpriseMemory + age)
}

// observe takes in a job's latency, and returns the new usual ratio of latency to prediction.
// Measuring against that ratio keeps an error common to all sites from favouring the untried ones.
func (t *target) observe(now, latency, usual float64, tuning *tuning) float64 {
	excess := min(max(0, latency-t.routeTime)/(usual*t.responseTime), mostSurprise) - 1
	surprise, gain := t.surprise(now, tuning), surpriseRise
	if excess-restingSurprise < surprise {
		gain = tuning.surpriseFall
	}
	if t.site.failures > 0 {
		// A site that is recovering gets few jobs, and must be able to earn its place back with them.
		gain = 1
	}
	t.lane.surprise, t.lane.observed = surprise+gain*(excess-restingSurprise-surprise), now
	return min(max(usual*(1+usualGain*excess), 1/usualRange), usualRange)
}
