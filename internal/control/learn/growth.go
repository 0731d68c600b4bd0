package learn

import "math"

// A site that is never given more than its size never shows that it has grown. So the odds that it has
// are kept, as in Shiryaev's test: they rise while it is full, and only jobs beyond its size can bring
// them down. When they are high enough the plan overfills the site, which soon settles the matter.

const (
	// The size that is tried is growthFactor times the known one, and at least one more.
	growthFactor = 1.5
	// growthRate is how fast the odds rise while a site is full. Without evidence they stop at tryingOdds, where the plan tries.
	growthRate, tryingOdds = 0.04, 0.25
	// A try ends at refutedOdds, and at provenOdds the site has grown.
	refutedOdds, provenOdds = 0.05, 100.0
	// waitSCV is the squared coefficient of variation of the wait for one worker to come free.
	waitSCV = 1.5
)

type growth struct {
	odds   float64
	trying bool
}

func grown(size float64) float64 { return max(size+1, math.Round(growthFactor*size)) }

// advance says whether the site has been shown to have grown.
func (g *growth) advance(s *site, window []observation, elapsed float64) bool {
	f := &s.fit
	if f.atLeast || s.change.chances == nil {
		*g = growth{}
		return false
	}
	var evidence, full float64
	for i := range window {
		o := &window[i]
		if o.service.seconds > 0 {
			evidence += o.trust() * o.evidenceOfGrowth(f)
		}
		if o.level+math.Sqrt(o.blur) > f.size-0.5 {
			full += o.trust() * o.seconds / o.level
		}
	}
	if g.odds < tryingOdds {
		g.odds += growthRate * min(full, elapsed) / max(1, f.lumpSeconds)
		g.trying = g.trying || g.odds >= tryingOdds
	}
	if g.odds *= math.Exp(min(evidence, math.Log(provenOdds))); g.odds >= provenOdds {
		*g = growth{}
		return true
	}
	g.trying = g.odds >= tryingOdds || g.trying && g.odds > refutedOdds
	return false
}

// evidenceOfGrowth is a log-likelihood ratio, under the discipline that is believed.
func (c *cell) evidenceOfGrowth(f *fit) float64 {
	v, larger := c.service, grown(f.size)
	stretch, beyond := c.crowding(f.size)
	stretchIfGrown, beyondIfGrown := c.crowding(larger)
	trip := c.trip.seconds()
	gain := func(jobs, seconds, latency, ifGrown float64) float64 {
		return jobs*math.Log(latency/ifGrown) + seconds*(1/latency-1/ifGrown)
	}
	if !f.inOrder {
		return gain(c.done, c.seconds, trip+v.seconds*stretch, trip+v.seconds*stretchIfGrown) / f.dispersion
	}
	latency := trip + v.seconds + f.wait*beyond
	variance := max(v.scv, leastSendingSCV)*v.seconds*v.seconds + waitSCV*f.wait*f.wait*beyond
	return gain(c.sent, c.sentSeconds, latency, trip+v.seconds+f.wait*beyondIfGrown*f.size/larger) * latency * latency / variance
}

// forgetCeiling drops the evidence of how the site behaves when overfilled, so that only a lower bound is left.
func (s *site) forgetCeiling() {
	s.evidence.remove(func(c *cell) bool { return c.level+math.Sqrt(c.blur) > s.fit.size+0.25 })
	s.evidence.fade(min(1, carriedJobs/max(s.evidence.jobs(), 1)))
}
