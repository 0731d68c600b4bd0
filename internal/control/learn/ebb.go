package learn

import "math"

// A site that is always full shows its capacity, but not whether that comes from few quick workers or
// from many slow ones. A load tester keeps sites so. The plan then shuns one site at a time for a moment,
// so that it is seen nearly empty.

const (
	// A size is open to doubt until ebbJobs have ended at no more than ebbShare of it.
	ebbJobs, ebbShare = 10.0, 0.7
	// Larger sites are not shunned, since the others could not take their load.
	largestEbb = 16.0
	// An ebb lasts ebbSeconds, in which the site is planned as ebbSlowdown times slower. Each wait for the next is twice the last.
	ebbSeconds, ebbSlowdown, firstEbbWait = 3.0, 8.0, 5.0
	// A population is held if it strays from its mean by under heldDrift, over populationMemory seconds.
	heldDrift, populationMemory = 0.03, 3.0
)

type ebb struct {
	// left is the seconds that remain of one, and due the learner's age from which the next may begin.
	left, due float64
	count     float64
}

// lowestLevel is where the site has ended ebbJobs jobs, counting from empty. It is 0 if it has not ended so many.
func (e *evidence) lowestLevel() float64 {
	var jobs []float64 // by step
	for i := range e.cells {
		c := &e.cells[i]
		// Other doors' jobs come and go, so the site is sometimes emptier than their mean says.
		step := stepOf(max(1, c.level-math.Sqrt(c.blur)))
		jobs = append(jobs, make([]float64, max(0, step+1-len(jobs)))...)
		jobs[step] += c.done
	}
	total := 0.0
	for step, done := range jobs {
		if total += done; total >= ebbJobs {
			return levelAt(step)
		}
	}
	return 0
}

// seenOnlyFull says that the size is open to doubt.
func (f *fit) seenOnlyFull() bool { return f.lowest > max(1, ebbShare*f.watchedSize()) }

// population follows the number of jobs in flight over the whole fleet.
type population struct{ mean, drift float64 }

// advance says whether that number is being held steady.
func (p *population) advance(sites []*site, elapsed float64) (held bool) {
	jobs := 0.0
	for _, s := range sites {
		for _, seen := range s.sightings {
			jobs += seen.mean
		}
	}
	gain := -math.Expm1(-elapsed / populationMemory)
	p.mean += gain * (jobs - p.mean)
	p.drift += gain * (math.Abs(jobs-p.mean) - p.drift)
	return p.drift < heldDrift*p.mean
}

// advanceEbbs begins one only if the population is held. Under open load a fleet so full has no room for it.
func advanceEbbs(sites []*site, held bool, age, elapsed float64) {
	for _, s := range sites {
		if s.ebb.left > 0 {
			s.ebb.left -= elapsed / max(1, s.fit.lumpSeconds)
			return
		}
	}
	for _, s := range sites {
		if held && len(s.sightings) > 0 && s.change.chances != nil && s.change.spell == 0 && s.fit.seenOnlyFull() && s.fit.lowest <= largestEbb && age >= s.ebb.due {
			s.ebb = ebb{left: ebbSeconds, due: age + min(firstEbbWait*math.Exp2(s.ebb.count+1), keptUnlisted), count: s.ebb.count + 1}
			return
		}
	}
}
