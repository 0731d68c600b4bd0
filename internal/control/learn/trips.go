package learn

import "math"

const (
	// Least latencies are kept for an epoch of this many seconds, so that a route that grows longer is noticed.
	tripEpoch = 30.0
	// tripDrift is the share by which a round trip may change in an epoch.
	tripDrift = 0.05
)

// trips are a site's round trips. The quickest job from an origin took its round trip, and a time at
// the site that is about the same from everywhere. So the differences between origins can be learnt,
// and the nearest origin's own round trip passes for service.
type trips struct {
	all   []*trip
	epoch float64 // seconds of it that have gone
}

type trip struct {
	origin string
	// described is the round trip that the model or an agent gives.
	described float64
	// settled is from the epochs that have ended, and current takes in this one too.
	settled, current guess
	quickest         map[*service]*quickest
}

// guess is a value with a variance. Its precision is 0 when nothing is known.
type guess struct{ value, precision float64 }

func (g guess) with(other guess) guess {
	if precision := g.precision + other.precision; precision > 0 {
		return guess{(g.value*g.precision + other.value*other.precision) / precision, precision}
	}
	return g
}

func (g guess) less(other guess) guess {
	return guess{g.value - other.value, 1 / (1/g.precision + 1/other.precision)}
}

type quickest struct{ least, jobs, seconds float64 }

// floor is the least latency that there could be. The least of n exponential times exceeds that by
// their mean over n. Other distributions come down to it more slowly, which the error allows for.
func (q *quickest) floor() guess {
	spread := (max(0, q.seconds-q.jobs*q.least) + q.least/q.jobs) / q.jobs
	standardError := max(spread/math.Sqrt(q.jobs), leastSeconds)
	return guess{max(0, q.least-spread/q.jobs), 1 / (standardError * standardError)}
}

// seconds is 0 for a nil trip.
func (t *trip) seconds() float64 {
	switch {
	case t == nil:
		return 0
	case t.current.precision == 0:
		return t.described
	}
	return t.current.value
}

func (t *trips) find(origin string) *trip {
	for _, known := range t.all {
		if known.origin == origin {
			return known
		}
	}
	return nil
}

func (t *trips) from(origin string) *trip {
	if known := t.find(origin); known != nil {
		return known
	}
	t.all = append(t.all, &trip{origin: origin, quickest: map[*service]*quickest{}})
	return t.all[len(t.all)-1]
}

func (t *trips) advance(sightings []*sighting, services []*service, elapsed float64) {
	if len(t.all) < 2 {
		return
	}
	for _, seen := range sightings {
		if seen.trust >= doubtedTrust {
			t.from(seen.door.origin).add(seen.fresh)
		}
	}
	for _, from := range t.all {
		from.current = from.settled
	}
	for _, v := range services {
		t.compare(v)
	}
	// Only differences have been learnt, so the nearest origin is where it is described to be.
	shift := math.Inf(1)
	for _, from := range t.all {
		if from.current.precision > 0 {
			shift = min(shift, from.current.value-from.described)
		}
	}
	for _, from := range t.all {
		if from.current.precision > 0 {
			from.current.value -= shift
		}
	}
	if t.epoch += elapsed; t.epoch >= tripEpoch {
		t.epoch = 0
		for _, from := range t.all {
			from.settle()
		}
	}
}

// compare adds what this epoch's jobs of one class say. The site's part of their least latencies is
// found from the round trips that are settled or, failing those, from the origin with the quickest job.
func (t *trips) compare(v *service) {
	var atSite guess
	var nearest *trip
	for _, from := range t.all {
		if q := from.quickest[v]; q != nil {
			if nearest == nil || q.least < nearest.quickest[v].least {
				nearest = from
			}
			if floor := q.floor(); from.settled.precision > 0 {
				atSite = atSite.with(floor.less(from.settled))
			}
		}
	}
	if nearest == nil {
		return
	}
	if atSite.precision == 0 {
		atSite = nearest.quickest[v].floor()
		atSite.value -= nearest.described
	}
	for _, from := range t.all {
		if q := from.quickest[v]; q != nil {
			from.current = from.current.with(q.floor().less(atSite))
		}
	}
}

func (t *trip) add(fresh []freshWork) {
	for _, work := range fresh {
		var jobs, seconds float64
		for _, level := range work.GetLevels() {
			jobs, seconds = jobs+float64(level.GetSent()), seconds+level.GetSentSeconds()
		}
		if jobs == 0 || work.GetLeastLatency() == 0 {
			continue
		}
		q := t.quickest[work.service]
		if q == nil {
			q = &quickest{least: math.Inf(1)}
			t.quickest[work.service] = q
		}
		q.least, q.jobs, q.seconds = min(q.least, work.GetLeastLatency()), q.jobs+jobs, q.seconds+seconds
	}
}

func (t *trip) settle() {
	for _, q := range t.quickest {
		// No round trip is longer than a whole job took.
		t.current.value = min(t.current.value, q.least)
	}
	if t.settled = t.current; t.settled.precision > 0 {
		drift := tripDrift*t.settled.value + leastSeconds
		t.settled.precision = 1 / (1/t.settled.precision + drift*drift)
	}
	clear(t.quickest)
}
