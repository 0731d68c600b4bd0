package door

import (
	"cmp"
	"slices"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// A live log is replayed so many times the latency of the job in which a second is typically spent behind.
	// With exponential times that misses under 1% of the job-seconds.
	lagFactor = 2.5
	// The lag is at least leastLag seconds. It is at most usualLag, or lagJobs mean latencies if jobs are long,
	// so that a heavy tail or a sick site cannot hold back all the news.
	leastLag, usualLag, lagJobs = 0.5, 4.0, 5.0
	// lagGain is the weight of one job in those means.
	lagGain = 0.005
)

// Finished is a job as a log gives it. Times are seconds on the log's clock.
type Finished struct {
	// Site is empty for a job that was sent nowhere.
	Site, Class string
	// Sent is when it went to the site, after any wait at the door.
	Sent, Ended float64
	Outcome     Outcome
}

// Replay puts finished jobs back in the order of events, and tallies them. A log tells of a job only
// when it ends, so a window should be closed once the jobs that began in it have had time to end.
// One that comes later still counts in full, but not in the levels that it was part of.
// It is not safe for concurrent use.
type Replay struct {
	tally *Tally
	// waiting are not yet sent, and running not yet ended, as of the end of the last window.
	waiting []Finished
	running []runningJob
	// These are running sums over recent jobs, of 1, of the latency and of its square.
	jobs, latencies, squares float64
}

type runningJob struct {
	Job
	ended   float64
	outcome Outcome
}

// NewReplay opens the first window.
func NewReplay(start float64) *Replay {
	return &Replay{tally: NewTally(start)}
}

// SetSites is [Tally.SetSites].
func (r *Replay) SetSites(sites []Site) { r.tally.SetSites(sites) }

// Add takes a job, in any order. It is kept until a window that covers its end is closed.
func (r *Replay) Add(job Finished) {
	r.waiting = append(r.waiting, job)
	if latency := job.Ended - job.Sent; job.Outcome == Succeeded && latency > 0 {
		r.jobs, r.latencies, r.squares = (1-lagGain)*r.jobs+1, (1-lagGain)*r.latencies+latency, (1-lagGain)*r.squares+latency*latency
	}
}

// Lag is how many seconds behind a live log its windows should be closed.
func (r *Replay) Lag() float64 {
	if r.jobs == 0 {
		return leastLag
	}
	return max(leastLag, min(lagFactor*r.squares/r.latencies, max(usualLag, lagJobs*r.latencies/r.jobs)))
}

// Held counts the jobs that are being kept.
func (r *Replay) Held() int { return len(r.waiting) + len(r.running) }

// Report closes the window at a time, or returns nil if that is not after the last window's end.
// The caller fills in the door's name and origin.
func (r *Replay) Report(until float64) *sluicev1.ReportDoorRequest {
	opened := r.tally.opened
	if until <= opened {
		return nil
	}
	var due []Finished
	r.waiting = slices.DeleteFunc(r.waiting, func(job Finished) bool {
		if job.Sent < until {
			due = append(due, job)
		}
		return job.Sent < until
	})
	slices.SortStableFunc(due, func(a, b Finished) int { return cmp.Compare(a.Sent, b.Sent) })
	for _, job := range due {
		if r.tally.Arrive(job.Class); job.Site == "" {
			continue
		}
		sent := max(job.Sent, opened)
		r.endUpTo(sent)
		running := runningJob{r.tally.Begin(sent, job.Site, job.Class), max(job.Ended, sent), job.Outcome}
		running.backdate(running.ended - max(0, job.Ended-job.Sent))
		// Latest first, so that the next to end is the cheapest to remove.
		at, _ := slices.BinarySearchFunc(r.running, running.ended, func(other runningJob, ended float64) int { return cmp.Compare(ended, other.ended) })
		r.running = slices.Insert(r.running, at, running)
	}
	r.endUpTo(until)
	return r.tally.Report(until)
}

func (r *Replay) endUpTo(now float64) {
	for last := len(r.running) - 1; last >= 0 && r.running[last].ended <= now; last-- {
		job := r.running[last]
		job.End(job.ended, job.outcome)
		r.running = r.running[:last]
	}
}
