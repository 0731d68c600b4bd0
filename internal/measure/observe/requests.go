package observe

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"time"

	"github.com/sluice-lb/sluice/internal/measure/counters"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

var errNoSeries = errors.New("no series matches, so far")

// requests follows the classes' counters.
type requests struct {
	reader  *counters.Reader
	classes []*countedClass
	// latest is the last increase, whose rates stand until the next. Seconds is 0 while they are unknown.
	latest counters.Increase
}

type countedClass struct {
	*sluicev1.ClassCounters
	// Places among the reader's queries, or -1.
	requests, errors, response, arrivals int
	service                              map[string]int // by resource
	// The fractions of a job that earlier reports had to leave out.
	successCarry, errorCarry float64
}

// counts is the news from the counters at one reading.
type counts struct {
	// classes is the entry in the report of each counted class. It is nil with no counters.
	classes []*sluicev1.ClassReport
	// jobs is the successes of each class and then the failures of all, or nil if there is no news.
	// Failures are a kind of their own because they may cost much less.
	jobs []float64
	// broken says that the jobs up to now will never be known.
	broken bool
}

// newRequests takes a source that has been checked.
func newRequests(client *http.Client, source *sluicev1.CounterSource) *requests {
	var queries []string
	var selectors []counters.Selector
	add := func(query string) int {
		if query == "" {
			return -1
		}
		selector, _ := counters.ParseSelector(query)
		queries, selectors = append(queries, query), append(selectors, selector)
		return len(queries) - 1
	}
	q := &requests{}
	for _, c := range source.GetClasses() {
		service := map[string]int{}
		for resource, query := range c.GetServiceSeconds() {
			service[resource] = add(query)
		}
		q.classes = append(q.classes, &countedClass{
			ClassCounters: c, service: service,
			requests: add(c.GetRequests()), errors: add(c.GetErrors()), response: add(c.GetResponseSeconds()), arrivals: add(c.GetArrivals()),
		})
	}
	if source.GetScrape() != "" {
		q.reader = counters.Scrape(client, source.GetScrape(), selectors)
	} else {
		q.reader = counters.Query(client, source.GetPrometheus(), queries)
	}
	return q
}

func (q *requests) read(ctx context.Context, now func() time.Time, r *reading) counts {
	increase, err := q.reader.Read(ctx, now)
	if ctx.Err() == nil {
		r.troubles.note("counters", err)
	}
	if increase.Broken || increase.Seconds > 0 {
		q.latest = increase
	}
	news := counts{jobs: make([]float64, len(q.classes)+1)}
	anyKnown := false
	for i, class := range q.classes {
		entry := classEntry(r.report, class.ClassCounters)
		news.classes = append(news.classes, entry)
		if q.latest.Seconds == 0 {
			continue
		}
		share := r.report.GetWindow() / q.latest.Seconds
		if arrivals, ok := q.total(r, class.arrivals, "arrivals", class); ok {
			entry.Arrivals = new(arrivals * share)
		}
		// A counter often does not exist until its first event. So if any class is counted, the absent ones had none.
		ended, ok := q.total(r, class.requests, "requests", class)
		if !ok {
			continue
		}
		anyKnown = true
		failed, _ := q.total(r, class.errors, "", class)
		failed = min(failed, ended)
		news.jobs[i] = ended - failed
		news.jobs[len(q.classes)] += failed

		entry.Errors = wholePart(&class.errorCarry, failed*share)
		entry.Completions = entry.GetErrors() + wholePart(&class.successCarry, (ended-failed)*share)
		entry.ResponseSeconds, entry.ServiceSeconds = 0, nil
		if seconds, _ := q.total(r, class.response, "response_seconds", class); ended > 0 {
			entry.ResponseSeconds = seconds / ended * float64(entry.GetCompletions())
		}
		q.reportService(r, class, entry, ended-failed)
	}
	r.report.CountsUnknown, news.broken = !anyKnown, !anyKnown
	if !anyKnown || increase.Seconds == 0 {
		news.jobs = nil
	}
	return news
}

// reportService charges the successes with the failures' time too. A sum cannot be parted,
// and its plain mean would make a site that fails fast look fast.
func (q *requests) reportService(r *reading, class *countedClass, entry *sluicev1.ClassReport, successes float64) {
	reported := float64(entry.GetCompletions() - entry.GetErrors())
	for resource, query := range class.service {
		seconds, ok := q.total(r, query, "service_seconds on "+resource, class)
		if !ok || successes == 0 || reported == 0 {
			continue
		}
		if entry.ServiceSeconds == nil {
			entry.ServiceSeconds = map[string]float64{}
		}
		entry.ServiceSeconds[resource] = seconds / successes * reported
	}
}

// total returns a query's increase. One that matches nothing is logged, if it has a role to be called by.
func (q *requests) total(r *reading, query int, role string, class *countedClass) (float64, bool) {
	if query < 0 {
		return 0, false
	}
	value, trouble := q.latest.ByQuery[query], error(nil)
	if math.IsNaN(value) {
		value, trouble = 0, errNoSeries
	}
	if role != "" {
		r.troubles.note(fmt.Sprintf("%s of %s", role, describe(class.GetName(), class.GetTask())), trouble)
	}
	return value, trouble == nil
}

func describe(class, task string) string {
	if task == "" {
		return "class " + class
	}
	return "task " + task + " of class " + class
}

func wholePart(carry *float64, more float64) uint64 {
	whole := math.Floor(*carry + more + 0.5)
	*carry += more - whole
	return uint64(whole)
}

// classEntry finds the report's entry for a class, or adds it.
func classEntry(report *sluicev1.ReportRequest, class *sluicev1.ClassCounters) *sluicev1.ClassReport {
	for _, entry := range report.GetClasses() {
		if entry.GetClass() == class.GetName() && entry.GetTask() == class.GetTask() {
			return entry
		}
	}
	entry := &sluicev1.ClassReport{Class: class.GetName(), Task: class.GetTask()}
	if class.GetRequests() != "" {
		entry.Serves = new(true)
	}
	report.Classes = append(report.Classes, entry)
	return entry
}
