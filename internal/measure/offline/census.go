package offline

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"

	"github.com/sluice-lb/sluice/internal/measure/door"
)

const (
	// The peak is the busiest minute, or the busiest shortPeak seconds of a log that has under leastIntervals minutes.
	// Either is lengthened to hold peakJobs on average, or chance would make the peak.
	longPeak, shortPeak, leastIntervals, peakJobs = 60.0, 10.0, 10, 200
	// A strand that would have sent a site missedJobs, and sent none, may not go there.
	missedJobs = 7
	// With fewer than leastSuccesses, all that could be said of a site would be a guess from the others.
	leastSuccesses = 5
	// A site has left the fleet if, at the end, it has had no job for retiredSeconds, in which it would have had retiredJobs.
	retiredSeconds, retiredJobs = 300, 100
)

// census counts some jobs. Times are on the study's clock, and ranks count the jobs of all lanes.
type census struct {
	jobs, successes, failures, arrivals, peakArrivals int
	first, drained, seconds                           float64
	firstRank, lastRank                               int
}

func (c *census) add(other census) {
	if c.jobs == 0 {
		c.first, c.firstRank = other.first, other.firstRank
	}
	if other.jobs > 0 {
		c.first, c.firstRank = min(c.first, other.first), min(c.firstRank, other.firstRank)
	}
	c.jobs, c.successes, c.failures = c.jobs+other.jobs, c.successes+other.successes, c.failures+other.failures
	c.arrivals, c.peakArrivals = c.arrivals+other.arrivals, c.peakArrivals+other.peakArrivals
	c.drained, c.lastRank, c.seconds = max(c.drained, other.drained), max(c.lastRank, other.lastRank), c.seconds+other.seconds
}

func censusOf(j job, rank int) census {
	c := census{jobs: 1, first: j.sent, drained: j.ended(), seconds: float64(j.took), firstRank: rank, lastRank: rank}
	switch door.Outcome(j.outcome) {
	case door.Succeeded:
		c.successes++
	case door.Failed:
		c.failures++
	case door.Abandoned:
	}
	if !j.repeat {
		c.arrivals++
	}
	return c
}

// peak is the interval with the most arrivals.
type peak struct{ start, seconds float64 }

// takeCensus counts each lane's jobs.
func (s *Study) takeCensus(ctx context.Context, t timeline) (peak, error) {
	seconds := t.seconds()
	p := peak{seconds: longPeak}
	if seconds < leastIntervals*longPeak {
		p.seconds = shortPeak
	}
	p.seconds = min(seconds, p.seconds*max(1, math.Ceil(peakJobs*seconds/float64(t.jobs())/p.seconds)))
	var rank, most, count int
	var interval float64
	var current, busiest = map[*lane]int{}, map[*lane]int{}
	closeInterval := func() {
		if count > most {
			most, p.start, busiest, current = count, interval*p.seconds, current, busiest
		}
		count = 0
		clear(current)
	}
	err := s.walk(ctx, t, func(l *lane, j job) error {
		l.add(censusOf(j, rank))
		rank++
		if now := math.Floor(j.sent / p.seconds); now > interval {
			closeInterval()
			interval = now
		}
		if !j.repeat {
			current[l]++
			count++
		}
		return nil
	})
	closeInterval()
	for l, arrivals := range busiest {
		l.peakArrivals = arrivals
	}
	return p, err
}

// censusBy adds up the lanes that were sent to a server, by some key.
func censusBy[Key comparable](lanes []*lane, key func(*lane) Key) map[Key]census {
	all := map[Key]census{}
	for _, l := range lanes {
		if l.server != "" && l.jobs > 0 {
			c := all[key(l)]
			c.add(l.census)
			all[key(l)] = c
		}
	}
	return all
}

type placement struct{ of, server string }

// nameClasses gives each lane its class. With several backends, one stands for the requests that match no rule.
// A rule's requests are one class, except in a backend that shares no server with the rule's busiest.
func (s *Study) nameClasses() {
	kinds := censusBy(s.lanes, func(l *lane) kind { return l.kind })
	backends := censusBy(s.lanes, func(l *lane) string { return l.backend })
	placed := censusBy(s.lanes, func(l *lane) placement { return placement{l.backend, l.server} })
	busiest := map[string]kind{}
	for k, c := range kinds {
		if rival, found := busiest[k.rule]; !found || cmp.Or(c.jobs-kinds[rival].jobs, cmp.Compare(rival.backend, k.backend)) > 0 {
			busiest[k.rule] = k
		}
	}
	names := map[kind]string{}
	for k := range kinds {
		_, isRule := busiest[k.backend]
		names[k] = k.backend + "/" + k.rule
		if k.rule == door.DefaultClass && len(backends) > 1 && k.backend != "" {
			if !isRule && k.backend != "*" {
				names[k] = k.backend
			}
			continue
		}
		for server := range s.servers {
			if placed[placement{k.backend, server}].jobs > 0 && placed[placement{busiest[k.rule].backend, server}].jobs > 0 {
				names[k] = k.rule
				break
			}
		}
	}
	for _, l := range s.lanes {
		l.class = names[l.kind]
		if l.class == "" && l.jobs > 0 {
			s.leftOut[notForwarded] += l.jobs
		}
	}
	if len(backends) > 1 {
		s.notef("the logs have the backends %s, and servers of the same name were taken for one site; to learn one backend alone, give --backend", quoteSome(slices.Sorted(maps.Keys(backends))))
	}
}

// member is a site as the logs show it.
type member struct {
	name string
	// strands are those that may go there, by name.
	strands map[string]*strand
	census
	// absent says why it is not in the model.
	absent string
}

// findMembers lists the sites, by name, with what may go to each.
func (s *Study) findMembers(t timeline) (members []*member) {
	servers := censusBy(s.lanes, func(l *lane) string { return l.server })
	backends := censusBy(s.lanes, func(l *lane) string { return l.backend })
	type route struct {
		backend string
		strand  *strand
	}
	routes := censusBy(s.lanes, func(l *lane) route { return route{l.backend, l.strand} })
	byBackend := censusBy(s.lanes, func(l *lane) placement { return placement{l.backend, l.server} })
	byStrand := censusBy(s.lanes, func(l *lane) placement { return placement{l.strand.name, l.server} })
	for _, name := range slices.Sorted(maps.Keys(servers)) {
		m := &member{name: name, strands: map[string]*strand{}, census: servers[name]}
		for r, c := range routes {
			share := float64(byBackend[placement{r.backend, name}].jobs) / float64(backends[r.backend].jobs)
			if byStrand[placement{r.strand.name, name}].jobs > 0 || share > 0 && share*float64(c.jobs) < missedJobs {
				m.strands[r.strand.name] = r.strand
			}
		}
		share := float64(m.jobs) / float64(m.lastRank-m.firstRank+1)
		switch {
		case m.successes < leastSuccesses:
			m.absent = "hardly any request succeeded there"
		case t.end()-m.drained > retiredSeconds && share*float64(t.jobs()-m.lastRank) > retiredJobs:
			m.absent = "they had stopped getting requests by the end of the logs"
		}
		members = append(members, m)
	}
	return members
}
