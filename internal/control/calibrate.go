package control

import (
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// An epoch is at least this many reports and timed jobs. The response times in one queue are so
	// correlated that the mean of fewer says little.
	epochReports, epochJobs = 5, 200
	// The model is corrected when this many epochs running are off the same way, by this ratio.
	persistentEpochs = 3
	toleratedRatio   = 1.25
	// Bounds on a correction.
	minCorrection, maxCorrection = 0.25, 4
	// minChange is the least correction. Near saturation, the noise in a count alone calls for less.
	minChange = 0.05
	// correctionLife is how long a correction lasts with no new epoch to support it.
	correctionLife = 10 * time.Minute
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

// calibration compares a site's measured response times with the model's, and corrects the model.
//
// The comparison is at the load that the site really had, so it holds whether or not schedulers
// follow the table. The correction scales demands, where an added delay would leave the site's
// curve as flat as before, and the traffic free to swing.
type calibration struct {
	seen       *epoch
	at         time.Time
	modelError *float64
	correction float64 // 0 when there is none
	// fits holds the corrections that the latest epochs called for, while those agreed in direction.
	fits []float64
}

func calibrate(now time.Time, v *view, old map[string]calibration) map[string]calibration {
	all := map[string]calibration{}
	for _, facts := range v.sites {
		name := facts.site.GetName()
		state := old[name]
		if facts.epoch != nil && facts.epoch != state.seen && len(v.work[name]) > 0 {
			state.seen, state.at = facts.epoch, now
			state.learn(facts.site, v.work[name])
		} else if now.Sub(state.at) > correctionLife {
			state = calibration{seen: state.seen}
		}
		if state.seen != nil {
			all[name] = state
		}
	}
	return all
}

func (c *calibration) learn(site *sluicev1.Site, work []*sluicev1.WorkStatus) {
	ratio := func(correction float64) float64 { return c.seen.ratio(site, work, correction) }
	tolerable := func(ratio float64) bool { return ratio < toleratedRatio && ratio > 1/toleratedRatio }
	raw := ratio(1)
	if math.IsNaN(raw) || math.IsInf(raw, 0) {
		return
	}
	if c.modelError = new(raw - 1); site.GetLayered() != nil {
		return // Its classes have no demands to scale.
	}
	current, fit := 1.0, 1.0
	if c.correction != 0 {
		current = c.correction
	}
	switch {
	case tolerable(raw):
	case tolerable(ratio(current)):
		fit = current
	default:
		fit = bisect(ratio, leastCorrection(work), maxCorrection)
	}
	if fit == current || len(c.fits) > 0 && fit > current != (c.fits[0] > current) {
		c.fits = nil
	}
	if fit != current {
		c.fits = append(slices.Clip(c.fits), fit)
	}
	if len(c.fits) == persistentEpochs {
		if c.correction, c.fits = median(slices.Clone(c.fits)), nil; math.Abs(c.correction-1) < minChange {
			c.correction = 0
		}
	}
}

// leastCorrection keeps demands that were observed from being lowered: the servers really were that busy.
func leastCorrection(work []*sluicev1.WorkStatus) float64 {
	for _, w := range work {
		if source := w.GetSource(); source == sluicev1.DemandSource_DEMAND_SOURCE_MEASURED || source == sluicev1.DemandSource_DEMAND_SOURCE_ESTIMATED {
			return 1
		}
	}
	return minCorrection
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

// ratio is the epoch's measured response time over the one predicted under a correction.
// It is 0 if the prediction is overload, and NaN if there is none.
func (e *epoch) ratio(site *sluicev1.Site, work []*sluicev1.WorkStatus, correction float64) float64 {
	name := site.GetName()
	alone := &sluicev1.Model{}
	standIns := map[string][]string{} // each task is a class here
	var rows []*sluicev1.Row
	var sums []served
	for i, w := range work {
		if sum := e.work[workKey{w.GetClass(), w.GetTask()}]; sum.jobs > 0 {
			class := strconv.Itoa(i)
			standIns[w.GetClass()] = append(standIns[w.GetClass()], class)
			alone.Classes = append(alone.Classes, &sluicev1.Class{
				Name: class, Arrivals: map[string]float64{name: sum.jobs / e.seconds},
				Demands: map[string]*sluicev1.Demands{name: scaled(w.GetDemands(), correction)},
			})
			rows, sums = append(rows, &sluicev1.Row{Class: class, Origin: name, Weights: map[string]float64{name: 1}}), append(sums, sum)
		}
	}
	alone.Sites = []*sluicev1.Site{renamePoolUsers(site, func(class string) []string { return standIns[class] })}
	plan, err := model.Evaluate(alone, rows)
	if err != nil {
		return math.NaN()
	}
	if plan.MaxLoadFactor != nil {
		return 0
	}
	var measured, predicted float64
	for i, class := range plan.GetClasses() {
		measured, predicted = measured+sums[i].responseSeconds, predicted+sums[i].timedJobs*class.GetResponseTime()
	}
	return measured / predicted
}
