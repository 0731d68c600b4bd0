package learn

import "math"

// A site that is never given more than its size never shows that it has grown. So the evidence for a
// larger size is added up, as in Page's CUSUM test, and when a site has been full for a while with too
// few jobs beyond its size to tell, the plan overfills it for a moment.

const (
	// The size that is tried is growthFactor times the known one, and at least one more.
	growthFactor = 1.5
	// A try begins when a site has been full for starvedSeconds without yielding enoughInformation, in
	// log-likelihood to be expected. It ends with that much, or after longestTry.
	starvedSeconds, enoughInformation, longestTry = 6.0, 1.0, 1.0
	// No try is needed while a site is overfilled for ampleOverfill of the time that it is full.
	ampleOverfill = 0.4
	// With promisingSupport a try goes on, and with provenSupport the site has grown.
	promisingSupport, provenSupport = 4.0, 7.0
	// recentMemory is the seconds of evidence that replace the old when it has.
	recentMemory = 3.0
	// waitSCV is the squared coefficient of variation of the wait for one worker to come free.
	waitSCV = 1.5
)

type growth struct {
	support, information float64
	// starved is the seconds for which the site has been full since it last yielded enough, and tried those of the try.
	starved, tried float64
	// recent is the evidence of the last few seconds, beyond its size.
	recent evidence
}

func grown(size float64) float64 { return max(size+1, math.Round(growthFactor*size)) }

func (g *growth) trying() bool { return g.starved >= starvedSeconds || g.support >= promisingSupport }

// advance says whether the site has been shown to have grown.
func (g *growth) advance(s *site, window []observation, elapsed float64) bool {
	f := &s.fit
	if f.atLeast || s.change.chances == nil {
		*g = growth{}
		return false
	}
	unit, full := max(1, f.lumpSeconds), 0.0
	g.recent.fade(math.Exp(-elapsed / (recentMemory * unit)))
	for i := range window {
		o := &window[i]
		if o.service.seconds > 0 {
			support, information := o.evidenceOfGrowth(f)
			g.support, g.information = g.support+o.weight()*support, g.information+o.weight()*information
		}
		if o.overfills(f.size) {
			g.recent.add(&o.cell, o.weight())
			full -= o.trust() * o.seconds / o.level / ampleOverfill
		}
		if o.overfills(f.size - 1) {
			full += o.trust() * o.seconds / o.level
		}
	}
	if g.starved >= starvedSeconds {
		g.tried += elapsed / unit
	}
	if g.starved += min(max(0, full), elapsed) / unit; g.information >= enoughInformation || g.tried >= longestTry {
		g.starved, g.tried, g.information = 0, 0, 0
	}
	if g.support = max(0, g.support); g.support < provenSupport {
		return false
	}
	// What showed the old ceiling gives way to what has been seen beyond it since.
	s.evidence.remove(func(c *cell) bool { return c.overfills(f.size) })
	s.evidence.fade(min(1, carriedJobs/max(s.evidence.jobs(), 1)))
	s.evidence.merge(g.recent)
	*g = growth{}
	return true
}

// evidenceOfGrowth is a log-likelihood ratio under the discipline that is believed, and about what it would be on average after growth.
func (c *cell) evidenceOfGrowth(f *fit) (support, information float64) {
	v, larger := c.service, grown(f.size)
	stretch, beyond := c.crowding(f.size)
	stretchIfGrown, beyondIfGrown := c.crowding(larger)
	trip := c.trip.seconds()
	compare := func(jobs, seconds, latency, ifGrown, dispersion float64) (float64, float64) {
		saving := math.Log(latency / ifGrown)
		return (jobs*saving + seconds*(1/latency-1/ifGrown)) / dispersion, jobs * (saving + ifGrown/latency - 1) / dispersion
	}
	if !f.inOrder {
		return compare(c.done, c.seconds, trip+v.seconds*stretch, trip+v.seconds*stretchIfGrown, f.dispersion)
	}
	latency := trip + v.seconds + f.wait*beyond
	// Jobs in one long queue wait for the same workers, so they say less than as many apart would.
	variance := max(v.scv, leastSendingSCV)*v.seconds*v.seconds + waitSCV*f.wait*f.wait*beyond*max(1, beyond/2)
	return compare(c.sent, c.sentSeconds, latency, trip+v.seconds+f.wait*beyondIfGrown*f.size/larger, variance/(latency*latency))
}

func (c *cell) overfills(size float64) bool { return c.level+math.Sqrt(c.blur) > size+0.25 }
