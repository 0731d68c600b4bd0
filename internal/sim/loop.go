package sim

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sluice-lb/sluice/internal/sim/event"
	"github.com/sluice-lb/sluice/internal/sim/sites"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// The default interval is that of an agent, unless a run would then take more than usualRounds.
	usualInterval, usualRounds = 2.0, 1000
	mostRounds                 = 1_000_000
	// longestRun is in seconds, and well within what a time.Duration holds.
	longestRun = 100 * 365 * 86400.0
)

// Controller is the part of the optimizer's controller that a run drives.
type Controller interface {
	Report(now time.Time, report *sluicev1.ReportRequest) error
	Step(ctx context.Context, now time.Time) *sluicev1.Table
	Published(table *sluicev1.Table)
}

// Loop runs the real control loop in simulated time. Times are seconds.
type Loop struct {
	// Controller must be new, and declared with the scenario's model.
	Controller Controller
	// Interval is the time between a site's reports, and between rounds. Zero means 2, or more in a long run.
	Interval float64
	// Delay is how long a report takes to reach the controller, and a table the dispatchers.
	Delay float64
	// Noise is the coefficient of variation of an error in each reported rate and service time.
	// It comes on top of the scatter of the jobs themselves.
	Noise float64
}

type loop struct {
	Loop
	*run
	noise      *rand.Rand
	generation uint64
	// reported holds each counter's value at the last report.
	reported map[counter]float64
}

type counter struct {
	of   *sites.Work
	kind int // an index into its needs, or one of the constants below
}

const (
	completionCount = -1 - iota
	responseCount
)

func (r *run) startLoop(ctx context.Context, random event.Random) error {
	l := &loop{Loop: *r.options.Loop, run: r, noise: rand.New(&random), reported: map[counter]float64{}}
	duration := float64(r.tally.warmup+r.tally.jobs) / r.rate
	if l.Interval == 0 {
		l.Interval = max(usualInterval, duration/usualRounds)
	}
	switch {
	case !(l.Interval > 0 && l.Delay >= 0 && l.Noise >= 0 && l.Noise <= 1):
		return badInput("the control loop needs a positive interval, no negative delay, and noise from 0 to 1")
	case duration > longestRun || duration/l.Interval > mostRounds:
		return badInput("the run lasts %.3g s, which is too long for a control loop with rounds every %g s", duration, l.Interval)
	}
	// The run begins with the first table in place.
	if table := l.step(ctx); table != nil {
		r.publish(table)
	}
	counted := make([]float64, len(r.arrivals))
	var round func()
	round = func() {
		reports := l.reports(counted)
		r.calendar.After(l.Delay, func() { l.deliver(ctx, reports) })
		r.calendar.After(l.Interval, round)
	}
	r.calendar.After(l.Interval, round)
	return r.err
}

func (l *loop) now() time.Time { return time.Unix(1e9, int64(l.calendar.Now()*float64(time.Second))) }

func (l *loop) step(ctx context.Context) *sluicev1.Table {
	table := l.Controller.Step(ctx, l.now())
	if table != nil {
		l.generation++
		table.Generation = l.generation
		l.Controller.Published(table)
		l.tables++
	}
	return table
}

func (l *loop) deliver(ctx context.Context, reports []*sluicev1.ReportRequest) {
	for _, report := range reports {
		if err := l.Controller.Report(l.now(), report); err != nil {
			l.err = fmt.Errorf("the optimizer refused a report from %q: %w", report.GetSite().GetName(), err)
			return
		}
	}
	if table := l.step(ctx); table != nil {
		l.calendar.After(l.Delay, func() { l.publish(table) })
	}
	l.err = cmp.Or(l.err, ctx.Err())
	l.reportProgress()
}

// noisy multiplies by a lognormal factor of mean 1.
func (l *loop) noisy(x float64) float64 {
	variance := math.Log1p(l.Noise * l.Noise)
	return x * math.Exp(math.Sqrt(variance)*l.noise.NormFloat64()-variance/2)
}

func (l *loop) increase(c counter, value float64) float64 {
	before := l.reported[c]
	l.reported[c] = value
	return value - before
}

// reports says what each site saw since the last. Sites do not describe themselves, so a change of
// speed shows only in service times. counted holds the arrivals already reported.
func (l *loop) reports(counted []float64) []*sluicev1.ReportRequest {
	reports := make([]*sluicev1.ReportRequest, len(l.fleet.Sites))
	for i, site := range l.actual.GetSites() {
		reports[i] = &sluicev1.ReportRequest{Site: &sluicev1.Site{Name: site.GetName()}, Window: l.Interval}
		for _, task := range slices.Concat(l.known.Tasks...) {
			if work := l.work[task.Index][i]; work != nil {
				reports[i].Classes = append(reports[i].Classes, l.classReport(task.Class, task.Name, work, site))
			}
		}
	}
	for i, source := range l.fleet.Sources {
		class, report := l.actual.GetClasses()[source.Class], reports[source.Origin]
		if len(class.GetArrivals()) == 0 {
			continue
		}
		at := slices.IndexFunc(report.GetClasses(), func(c *sluicev1.ClassReport) bool { return c.GetClass() == class.GetName() && c.GetTask() == "" })
		if at < 0 {
			at, report.Classes = len(report.Classes), append(report.Classes, &sluicev1.ClassReport{Class: class.GetName()})
		}
		report.Classes[at].Arrivals, counted[i] = new(l.noisy(l.arrivals[i]-counted[i])), l.arrivals[i]
	}
	return reports
}

func (l *loop) classReport(class, task string, work *sites.Work, site *sluicev1.Site) *sluicev1.ClassReport {
	report := &sluicev1.ClassReport{
		Class: class, Task: task, ServiceSeconds: map[string]float64{},
		Completions:     uint64(l.increase(counter{work, completionCount}, float64(work.Completions))),
		ResponseSeconds: l.increase(counter{work, responseCount}, work.ResponseSeconds),
	}
	for k, need := range work.Needs {
		if report.Completions > 0 {
			report.ServiceSeconds[site.GetResources()[need.Resource].GetName()] = l.noisy(l.increase(counter{work, k}, need.ServiceSeconds))
		}
	}
	return report
}
