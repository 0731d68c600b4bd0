package sim

import (
	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// A run is refused if the events that are not its own jobs' pass both mostSideEvents, which is some
	// minutes of work, and sideEventsPerJob for each job.
	mostSideEvents, sideEventsPerJob = 2e9, 1000
	// clockRange is the most that a run may last, in mean response times. The clock then still tells a thousandth of one.
	clockRange = 4e12
	// longestClock, in seconds, keeps the clock and the integrals over it finite.
	longestClock = 1e25
)

// checkLength refuses a run that would not end, or whose clock could not time its jobs.
func (s *Scenario) checkLength(jobs int, mostEvents float64) error {
	arriving := float64(jobs) / s.rate
	if response := s.present / s.rate; !(arriving < longestClock) || response > 0 && arriving > clockRange*response {
		return badInput("at %.3g jobs a second, %d jobs take too long to arrive for the clock to time them; raise the arrivals, or measure fewer jobs", s.rate, jobs)
	}
	// The run lasts until the slowest of its jobs has ended.
	slowest := 0.0
	for _, class := range s.best.GetClasses() {
		slowest = max(slowest, class.GetResponseTime()*min(1, class.GetRate()*arriving))
	}
	if events := (arriving+slowest)*sideEventRate(s.actual, s.best) + slowest*s.rate; events > max(mostEvents, sideEventsPerJob*float64(jobs)) {
		return badInput("background jobs, failures and the wait for the slowest class would add %.3g events to the %d jobs, and the limit is %.3g; "+
			"measure fewer jobs, or leave out what is that much faster or slower than the rest", events, jobs, mostEvents)
	}
	return nil
}

// sideEventRate is the background jobs, failures and repairs a second.
func sideEventRate(m *sluicev1.Model, plan *sluicev1.Plan) float64 {
	rate := outageEventRate(m.GetLinks())
	for i, site := range m.GetSites() {
		each := outageEventRate(site.GetResources())
		for _, work := range plan.GetSites()[i].GetBackground() {
			each += work.GetThroughput()
		}
		rate += each * float64(fleet.Replicas(site))
	}
	return rate
}

func outageEventRate(resources []*sluicev1.Resource) (rate float64) {
	for _, r := range resources {
		if r.GetMtbf() > 0 && r.GetRecovery() != sluicev1.Recovery_RECOVERY_RESTART {
			rate += 2 * float64(fleet.Servers(r)) / (r.GetMtbf() + r.GetMttr())
		}
	}
	return rate
}
