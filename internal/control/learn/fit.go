package learn

import (
	"cmp"
	"math"
	"slices"
)

const (
	// The dispersion phi is the jobs' squared coefficient of variation, within these.
	leastDispersion, mostDispersion = 1.0, 4.0
	// The interval of a size is between these quantiles of its posterior.
	lowQuantile, highQuantile = 0.05, 0.95
	// A site has been seen full once a size beyond all its levels has lost this much log-likelihood.
	fullEvidence = 4.0
	// A plan hopes for the hopeQuantile of a size, and for a time that is at least hopeErrors standard errors
	// shorter. So what is uncertain is tried, and stops being uncertain.
	hopeQuantile, hopeErrors = 0.7, 0.7
	// A size is ruled out only when it has lost this much log-likelihood, whatever the prior says.
	excludingEvidence = 2.0
	// A plan's size is at most reachFactor times the site's usual level plus reachJobs, so that it is filled by steps.
	reachFactor, reachJobs = 1.5, 2.0
	// The belief about a site's discipline changes when the other has this much more log-likelihood.
	disciplineEvidence = 3.0
)

// fit is what a site's evidence says of it as a whole. The times are in its services.
type fit struct {
	posterior []float64 // by candidate size
	// size is the posterior's median, and hopeful the size to plan with.
	size, low, high, hopeful float64
	// least is the smallest size that the evidence itself allows.
	least float64
	// lowest is the least level at which it has really been seen.
	lowest                     float64
	atLeast, inOrder           bool
	jobs, dispersion, likeness float64
	// meanSeconds is the mean service time of a job, and lumpSeconds that of the job in which a second of work is done.
	meanSeconds, lumpSeconds float64
	wait                     float64
}

func (f *fit) made() bool { return f.posterior != nil }

// strand is one class's part in a fit.
type strand struct {
	*service
	cells []*cell
	// prior is worth priorJobs, and last is the time by which round trips are judged.
	prior, priorJobs, last float64
	done, latencySCV       float64
}

// trial is the best times for one size under one discipline, by strand, and their log-likelihood.
type trial struct {
	seconds []float64
	score   float64
	// wait is a pool's, for each job beyond its size.
	wait float64
}

func (s *site) refit(common *commonGround) {
	strands, dispersion := s.strands(common)
	var top, levels, seconds float64
	for i := range s.evidence.cells {
		c := &s.evidence.cells[i]
		top, levels, seconds = max(top, c.highest()), levels+c.level*c.seconds, seconds+c.seconds
	}
	// No level tells the sizes above the top one apart, so the last trial stands for them all.
	tried := sizes[:min(sizeIndex(top)+2, len(sizes))]
	shared, pooled := make([]trial, len(tried)), make([]trial, len(tried))
	for i, size := range tried {
		shared[i], pooled[i] = tryShared(strands, size, dispersion), tryPool(strands, size)
	}
	prior := s.sizePrior(common)
	f := fit{posterior: posterior(prior, shared), dispersion: dispersion, inOrder: s.fit.inOrder}
	trials, poolPosterior := shared, posterior(prior, pooled)
	asShared, asPool := min(quantile(f.posterior, 0.5), len(tried)-1), min(quantile(poolPosterior, 0.5), len(tried)-1)
	if lead := pooled[asPool].score - scoreSharedSending(strands, tried[asShared], shared[asShared]); math.Abs(lead) > disciplineEvidence {
		f.inOrder = lead > 0
	}
	if f.inOrder {
		trials, f.posterior = pooled, poolPosterior
	}
	f.size, f.low, f.high = sizes[quantile(f.posterior, 0.5)], sizes[quantile(f.posterior, lowQuantile)], sizes[quantile(f.posterior, highQuantile)]
	best := slices.MaxFunc(trials, func(a, b trial) int { return cmp.Compare(a.score, b.score) })
	f.atLeast = best.score-trials[len(trials)-1].score < fullEvidence || f.high >= tried[len(tried)-1]
	f.least = min(f.low, tried[slices.IndexFunc(trials, func(t trial) bool { return !(best.score-t.score > excludingEvidence) })])
	reach := math.Round(reachFactor*levels/max(seconds, leastSeconds) + reachJobs)
	f.hopeful = max(f.low, min(sizes[quantile(f.posterior, hopeQuantile)], reach))
	at := func(size float64) trial { return trials[min(sizeIndex(size), len(trials)-1)] }
	f.wait, f.lowest = at(f.size).wait, s.evidence.lowestLevel()
	f.setTimes(strands, at(f.size), at(f.hopeful))
	copied := at(cmp.Or(common.size, f.hopeful))
	for k, t := range strands {
		t.asCopy = copied.seconds[k]
	}
	if common.size > 0 && s.seenByDoors {
		f.likeness = likeness(common, strands, copied, prior, f.posterior, dispersion)
	}
	s.fit = f
}

func (f *fit) setTimes(strands []strand, likeliest, hopeful trial) {
	var work, squares float64
	for k, t := range strands {
		relativeError := math.Sqrt(f.dispersion / (t.done + t.priorJobs))
		t.seconds, t.jobs, t.scv = likeliest.seconds[k], t.done, spread(t.cells, f.size)
		t.hopeful, t.standardError = hopeful.seconds[k], t.seconds*relativeError
		weight := t.done + negligibleJobs
		f.jobs, work, squares = f.jobs+weight, work+weight*t.seconds, squares+weight*t.seconds*t.seconds
	}
	if work > 0 {
		f.meanSeconds, f.lumpSeconds = work/f.jobs, squares/work
	}
}

// strands leaves out the classes of which nothing is known, here or elsewhere.
func (s *site) strands(common *commonGround) (strands []strand, dispersion float64) {
	byService := map[*service][]*cell{}
	for i := range s.evidence.cells {
		c := &s.evidence.cells[i]
		byService[c.service] = append(byService[c.service], c)
	}
	var jobs, scatter float64
	for _, v := range s.services {
		t := strand{service: v, cells: byService[v], prior: s.priorSeconds(v, common)}
		seconds := 0.0
		for _, c := range t.cells {
			t.done, seconds = t.done+c.done, seconds+c.seconds
		}
		if t.prior == 0 && t.done > 0 {
			t.prior = seconds / t.done
		}
		if t.prior == 0 {
			v.seconds, v.jobs = 0, 0
			continue
		}
		if t.prior, t.last = boundSeconds(t.prior), v.seconds; t.last == 0 {
			t.last = t.prior
		}
		t.latencySCV = spread(t.cells, math.Inf(1))
		strands, jobs, scatter = append(strands, t), jobs+t.done, scatter+t.done*t.latencySCV
	}
	dispersion = min(max(scatter/max(jobs, 1), leastDispersion), mostDispersion)
	for k := range strands {
		strands[k].priorJobs = priorJobs * dispersion
	}
	return strands, dispersion
}

func boundSeconds(seconds float64) float64 { return min(max(seconds, leastSeconds), mostSeconds) }

// spread is the squared coefficient of variation of the time at the site among jobs that were sent at
// the same level, over the levels up to a size. A few jobs' worth of it is taken to be exponential.
func spread(cells []*cell, size float64) float64 {
	scatter, freedom := priorJobs, priorJobs
	for _, c := range cells {
		if c.sent > 1 && c.sentSeconds > 0 && c.level <= size {
			mean := c.sentSeconds / c.sent
			atSite := boundSeconds(max(mean-c.trip.seconds(), mean/4))
			scatter, freedom = scatter+max(0, c.sentSquares-mean*c.sentSeconds)/(atSite*atSite), freedom+c.sent-1
		}
	}
	return scatter / freedom
}

// tryShared fits the times by Little's law at each level.
func tryShared(strands []strand, size, dispersion float64) trial {
	result := trial{seconds: make([]float64, len(strands))}
	for k, t := range strands {
		unstretched := t.priorJobs * t.prior
		for _, c := range t.cells {
			stretch, _ := c.crowding(size)
			stretch += c.trip.seconds() / t.last
			unstretched += c.seconds / stretch
			if stretch > 1 {
				result.score -= c.done * math.Log(stretch)
			}
		}
		result.seconds[k] = boundSeconds(unstretched / (t.done + t.priorJobs))
		result.score -= (t.done + t.priorJobs) * math.Log(result.seconds[k])
	}
	result.score /= dispersion
	return result
}

func posterior(prior []float64, trials []trial) []float64 {
	best := math.Inf(-1)
	for _, t := range trials {
		best = max(best, t.score)
	}
	chances, likelihood := make([]float64, len(prior)), 0.0
	for i := range chances {
		if i < len(trials) {
			likelihood = math.Exp(trials[i].score - best)
		}
		chances[i] = prior[i] * likelihood
	}
	normalize(chances)
	return chances
}

// quantile returns the index of a candidate size.
func quantile(chances []float64, q float64) int {
	for i, chance := range chances {
		if q -= chance; q <= 0 {
			return i
		}
	}
	return len(chances) - 1
}
