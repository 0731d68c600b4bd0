package dashboard

import (
	"math"
	"time"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

type workKey struct{ site, class, task string }

// timing is some tasks and the seconds that they spent at their sites.
type timing struct{ tasks, seconds float64 }

func (t timing) plus(tasks, seconds float64) timing {
	return timing{t.tasks + tasks, t.seconds + seconds}
}

func (t timing) mean() *float64 {
	if mean := t.seconds / t.tasks; t.tasks > 0 && mean < math.Inf(1) {
		return &mean
	}
	return nil
}

// moment is the mean time that a task spends at its site. Agents cannot see the network, so neither figure includes it.
type moment struct {
	At        time.Time `json:"at"`
	Predicted *float64  `json:"predicted"`
	Measured  *float64  `json:"measured"`
}

// Observe takes the response times from a report that the optimizer accepted.
func (d *Dashboard) Observe(report *sluicev1.ReportRequest) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, class := range report.GetClasses() {
		if class.GetCompletions() > 0 && class.GetResponseSeconds() > 0 {
			key := workKey{report.GetSite().GetName(), class.GetClass(), class.GetTask()}
			d.timed[key] = d.timed[key].plus(float64(class.GetCompletions()), class.GetResponseSeconds())
		}
	}
}

// newMoment predicts the very tasks that were timed, so that sites with no agent do not open
// a gap between the two figures. With none timed it predicts all tasks.
func newMoment(now time.Time, plan *sluicev1.Plan, timed map[workKey]timing) moment {
	var all, predicted, measured timing
	for _, site := range plan.GetSites() {
		for _, work := range site.GetWork() {
			seen := timed[workKey{site.GetName(), work.GetClass(), work.GetTask()}]
			all = all.plus(work.GetRate(), work.GetRate()*work.GetResponseTime())
			predicted = predicted.plus(seen.tasks, seen.tasks*work.GetResponseTime())
			measured = measured.plus(seen.tasks, seen.seconds)
		}
	}
	if measured.tasks == 0 {
		predicted = all
		for _, seen := range timed {
			measured = measured.plus(seen.tasks, seen.seconds)
		}
	}
	return moment{now, predicted.mean(), measured.mean()}
}
