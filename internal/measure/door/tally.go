// Package door sums up what a balancer sees: when each job was sent to which site, and when it ended.
// A [Tally] takes those events as they happen, and a [Replay] takes finished jobs, as a log gives them.
// Both make the reports from which the optimizer learns the fleet.
package door

import (
	"maps"
	"math"
	"slices"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// Counts up to exactLevels have a level each. Above, a level is levelRatio times the one before.
	exactLevels, levelRatio = 24, 1.1
	// MostClasses is how many classes a report may list. Jobs of further ones are not counted.
	MostClasses = 1_000
)

// Outcome is how a job ended.
type Outcome int

// The outcomes.
const (
	Succeeded Outcome = iota
	// Failed is the site's fault.
	Failed
	// Abandoned jobs, such as those whose caller left, held their place but say nothing of the site.
	Abandoned
)

// Site is a place to which a door may send work.
type Site struct {
	Name string
	// Classes are those that may go there. Empty means all.
	Classes []string
}

// Tally sums up a door's jobs, window by window. Times are seconds on any clock that never goes
// back. It is not safe for concurrent use, and allocates only for a site, class or level that is new.
type Tally struct {
	opened   float64
	arrivals map[string]float64
	listed   []Site
	sites    map[string]*siteTally
}

type siteTally struct {
	inFlight         int
	changed, squares float64
	work             []*workTally
}

type workTally struct {
	site     *siteTally
	class    string
	inFlight int
	errors   uint64
	least    float64
	levels   []levelTally
}

type levelTally struct {
	jobSeconds, sentSeconds, sentSquares float64
	completions, sent                    uint64
}

// Job is a job in flight. The zero Job is one that is not counted.
type Job struct {
	work    *workTally
	started float64
	level   int
}

// NewTally opens the first window.
func NewTally(now float64) *Tally {
	return &Tally{opened: now, arrivals: map[string]float64{}, sites: map[string]*siteTally{}}
}

// SetSites says where the door may send work from now on. Reports cover only these sites.
func (t *Tally) SetSites(sites []Site) { t.listed = slices.Clone(sites) }

// Arrive counts a job that came to the door, whether or not it is then sent anywhere.
func (t *Tally) Arrive(class string) {
	if _, known := t.arrivals[class]; known || len(t.arrivals) < MostClasses {
		t.arrivals[class]++
	}
}

// Begin notes that a job has been sent to a site.
func (t *Tally) Begin(now float64, site, class string) Job {
	s := t.sites[site]
	if s == nil {
		s = &siteTally{changed: now}
		t.sites[site] = s
	}
	w := s.workOf(class)
	if w == nil {
		return Job{}
	}
	s.accrue(now)
	s.inFlight++
	w.inFlight++
	return Job{work: w, started: now, level: levelOf(s.inFlight)}
}

// End notes that the job has ended. Call it once.
func (j Job) End(now float64, outcome Outcome) {
	w := j.work
	if w == nil || w.inFlight == 0 {
		return
	}
	w.site.accrue(now)
	switch latency := max(now-j.started, math.SmallestNonzeroFloat32); outcome {
	case Succeeded:
		w.at(levelOf(w.site.inFlight)).completions++
		sent := w.at(j.level)
		sent.sent, sent.sentSeconds, sent.sentSquares = sent.sent+1, sent.sentSeconds+latency, sent.sentSquares+latency*latency
		if w.least == 0 || latency < w.least {
			w.least = latency
		}
	case Failed:
		w.errors++
	case Abandoned:
	}
	w.site.inFlight--
	w.inFlight--
}

// backdate credits a job that was heard of late with the time that it had already spent.
func (j *Job) backdate(started float64) {
	if j.work != nil && started < j.started {
		j.work.at(j.level).jobSeconds += j.started - started
		j.started = started
	}
}

// Report closes the window and opens the next. The caller fills in the door's name and origin.
func (t *Tally) Report(now float64) *sluicev1.ReportDoorRequest {
	report := &sluicev1.ReportDoorRequest{Window: now - t.opened, Arrivals: maps.Clone(t.arrivals)}
	t.opened = now
	clear(t.arrivals)
	for _, s := range t.sites {
		s.accrue(now)
	}
	for _, listed := range t.listed {
		site := &sluicev1.DoorSite{Name: listed.Name, Classes: listed.Classes}
		if s := t.sites[listed.Name]; s != nil {
			site.SquareJobSeconds, site.Work = s.squares, s.report()
		}
		report.Sites = append(report.Sites, site)
	}
	maps.DeleteFunc(t.sites, func(_ string, s *siteTally) bool { return !s.reset() })
	return report
}

func (s *siteTally) workOf(class string) *workTally {
	for _, w := range s.work {
		if w.class == class {
			return w
		}
	}
	if len(s.work) >= MostClasses {
		return nil
	}
	s.work = append(s.work, &workTally{site: s, class: class})
	return s.work[len(s.work)-1]
}

// accrue credits the jobs in flight with the time since their count last changed.
func (s *siteTally) accrue(now float64) {
	elapsed := now - s.changed
	if elapsed <= 0 {
		return
	}
	s.changed, s.squares = now, s.squares+float64(s.inFlight*s.inFlight)*elapsed
	level := levelOf(s.inFlight)
	for _, w := range s.work {
		if w.inFlight > 0 {
			w.at(level).jobSeconds += float64(w.inFlight) * elapsed
		}
	}
}

func (s *siteTally) report() (all []*sluicev1.DoorWork) {
	for _, w := range s.work {
		work := &sluicev1.DoorWork{Class: w.class, Errors: w.errors, LeastLatency: w.least}
		for i, l := range w.levels {
			if l != (levelTally{}) {
				work.Levels = append(work.Levels, &sluicev1.DoorLevel{
					InFlight: countAt(i), JobSeconds: l.jobSeconds, Completions: l.completions,
					Sent: l.sent, SentSeconds: l.sentSeconds, SentSquareSeconds: l.sentSquares,
				})
			}
		}
		if len(work.GetLevels()) > 0 || w.errors > 0 {
			all = append(all, work)
		}
	}
	return all
}

// reset empties the sums, drops the classes that were idle all window, and says whether any is left.
func (s *siteTally) reset() bool {
	s.squares = 0
	s.work = slices.DeleteFunc(s.work, func(w *workTally) bool { return w.inFlight == 0 && len(w.levels) == 0 })
	for _, w := range s.work {
		w.errors, w.least, w.levels = 0, 0, w.levels[:0]
	}
	return len(s.work) > 0
}

func (w *workTally) at(level int) *levelTally {
	for len(w.levels) <= level {
		w.levels = append(w.levels, levelTally{})
	}
	return &w.levels[level]
}

func levelOf(count int) int {
	if count <= exactLevels {
		return count
	}
	return exactLevels + int(math.Round(math.Log(float64(count)/exactLevels)/math.Log(levelRatio)))
}

func countAt(level int) uint32 {
	if level <= exactLevels {
		return uint32(level)
	}
	return uint32(math.Round(exactLevels * math.Pow(levelRatio, float64(level-exactLevels))))
}
