package control

import (
	"context"
	"errors"
	"math"
	"slices"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/control/learn"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// An epoch is at least this many reports and timed jobs. The response times in one queue are so
	// correlated that the mean of fewer says little.
	epochReports, epochJobs = 5, 200
	// The learner is given the median of this many epochs, so that one odd report moves nothing.
	filteredEpochs = 3
	// Response times within this factor of the model's agree with it.
	toleratedRatio = 1.25
	// Bounds on the factor by which response times can call for other demands.
	leastFactor, mostFactor = 0.25, 4
	// timingJobs is how many jobs, timed one by one, would say as much as an epoch does.
	timingJobs = 100
	// timingAllowances is the time that a round gives to all this.
	timingAllowances = 0.5
)

// epoch is a site's load and response times over several reports.
type epoch struct {
	reports int
	seconds float64
	work    map[workKey]served
}

type served struct{ jobs, timedJobs, responseSeconds float64 }

// add takes in a report, and says whether the epoch is now long enough.
func (e *epoch) add(report *sluicev1.ReportRequest) (complete bool) {
	if e.work == nil {
		e.work = map[workKey]served{}
	}
	e.reports, e.seconds = e.reports+1, e.seconds+report.GetWindow()
	for _, class := range report.GetClasses() {
		if class.GetCompletions() == 0 {
			continue
		}
		key, jobs := workKey{class.GetClass(), class.GetTask()}, float64(class.GetCompletions()-class.GetErrors())
		sum := e.work[key]
		sum.jobs += jobs
		// The time of failed jobs is in the total, and says nothing of the queue.
		if class.GetResponseSeconds() > 0 && 20*class.GetErrors() <= class.GetCompletions() {
			sum.timedJobs, sum.responseSeconds = sum.timedJobs+float64(class.GetCompletions()), sum.responseSeconds+class.GetResponseSeconds()
		}
		e.work[key] = sum
	}
	timed := 0.0
	for _, sum := range e.work {
		timed += sum.timedJobs
	}
	return e.reports >= epochReports && timed >= epochJobs
}

// timing is what a site's latest epochs say of its service times.
//
// Response times are set against the model at the load that the site really had, so they hold whether
// or not schedulers follow the table. What they imply goes to the learner, as doors' evidence does.
type timing struct {
	seen       *epoch
	modelError *float64
	// factors holds, for each of the latest epochs, the implied time of each class over the described one.
	factors []map[workKey]float64
}

// timeSites gives the learner what new epochs imply, for its next advance. The sites for which it has no time wait for the next round.
func (c *Core) timeSites(p pace, v *view, old map[string]timing) map[string]timing {
	ctx, release := p.within(timingAllowances)
	defer release()
	all := map[string]timing{}
	for _, facts := range v.sites {
		name := facts.site.GetName()
		state := old[name]
		if facts.epoch != nil && facts.epoch != state.seen && len(v.work[name]) > 0 && facts.belief.GetConcurrency() == nil && ctx.Err() == nil {
			state.seen = facts.epoch
			var compared bool
			_ = c.guard("timing a site", func() error { compared = state.compare(ctx, facts.site, v.work[name]); return nil })
			if compared && c.guard("learning", func() error { state.teach(c.learner, facts.site, v.work[name]); return nil }) != nil {
				c.resetLearner()
			}
		}
		if state.seen != nil {
			all[name] = state
		}
	}
	return all
}

// compare says whether the epoch gave any factors.
func (t *timing) compare(ctx context.Context, site *sluicev1.Site, work []*sluicev1.WorkStatus) bool {
	raw, byWork := t.seen.ratios(ctx, site, work, 1)
	if math.IsNaN(raw) || math.IsInf(raw, 0) {
		return false
	}
	if t.modelError = new(raw - 1); site.GetLayered() != nil {
		return false // Its classes have no demands to scale.
	}
	tolerable := func(ratio float64) bool { return ratio < toleratedRatio && ratio > 1/toleratedRatio }
	overall, common := raw, 1.0
	if !tolerable(raw) {
		common = bisect(func(factor float64) float64 {
			ratio, _ := t.seen.ratios(ctx, site, work, factor)
			return ratio
		}, leastFactor, mostFactor)
		overall, byWork = t.seen.ratios(ctx, site, work, common)
	}
	if ctx.Err() != nil {
		return false
	}
	factors := map[workKey]float64{}
	for key, ratio := range byWork {
		if factors[key] = common; t.seen.work[key].timedJobs >= epochJobs && !tolerable(ratio/overall) {
			factors[key] = min(max(common*ratio/overall, leastFactor), mostFactor)
		}
	}
	t.factors = append(slices.Clone(t.factors[max(0, len(t.factors)+1-filteredEpochs):]), factors)
	return true
}

// teach spares the learner the sites that have always agreed with the model, which are nearly all.
func (t *timing) teach(learner *learn.Learner, site *sluicev1.Site, work []*sluicev1.WorkStatus) {
	timings, news := map[learn.Work]learn.Timing{}, learner.Knows(site.GetName())
	for _, w := range work {
		var factors []float64
		for _, epoch := range t.factors {
			if factor, timed := epoch[workKey{w.GetClass(), w.GetTask()}]; timed {
				factors = append(factors, factor)
			}
		}
		if described := unloadedSeconds(site, w.GetDemands()); len(factors) == filteredEpochs && described > 0 {
			factor := median(factors)
			timings[learn.Work{Class: w.GetClass(), Task: w.GetTask()}] = learn.Timing{Described: described, Seconds: factor * described, Jobs: timingJobs}
			news = news || factor != 1
		}
	}
	if news {
		learner.Time(site.GetName(), timings)
	}
}

// bisect finds, within 0.3%, where a falling function is 1.
func bisect(falling func(float64) float64, low, high float64) float64 {
	if falling(low) <= 1 {
		return low
	}
	for range 10 {
		if middle := math.Sqrt(low * high); falling(middle) > 1 {
			low = middle
		} else {
			high = middle
		}
	}
	return low
}

// ratios are the epoch's measured response times over those predicted with all demands multiplied by a factor:
// for all jobs, and by the work that was timed. The first is 0 if the prediction is overload, and NaN if there is none.
func (e *epoch) ratios(ctx context.Context, site *sluicev1.Site, work []*sluicev1.WorkStatus, factor float64) (float64, map[workKey]float64) {
	rates := map[workKey]float64{}
	for key, sum := range e.work {
		rates[key] = sum.jobs / e.seconds
	}
	alone, rows, keys := isolate(site, work, rates, factor)
	plan, err := model.EvaluateContext(ctx, alone, rows)
	if bug, panicked := errors.AsType[*contain.Panic](err); panicked {
		panic(bug) // on to the guard, which notes it
	}
	if err != nil {
		return math.NaN(), nil
	}
	if plan.MaxLoadFactor != nil {
		return 0, nil
	}
	var measured, predicted float64
	byWork := map[workKey]float64{}
	for i, class := range plan.GetClasses() {
		if sum := e.work[keys[i]]; sum.timedJobs*class.GetResponseTime() > 0 {
			byWork[keys[i]] = sum.responseSeconds / (sum.timedJobs * class.GetResponseTime())
			measured, predicted = measured+sum.responseSeconds, predicted+sum.timedJobs*class.GetResponseTime()
		}
	}
	return measured / predicted, byWork
}
