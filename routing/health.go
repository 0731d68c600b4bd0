package routing

import (
	"context"
	"errors"
)

const (
	// With these, the third failure in a row sets a healthy site aside.
	failureGain  = 0.25
	failingLevel = 0.5
	// healthyLevel is where a site's past is forgiven.
	healthyLevel = 0.05

	// Seconds for which a failing site is set aside: at first, and at most.
	firstPause, longestPause = 0.25, 8.0
)

// site is what a picker knows about a site, whatever the row. It outlives tables.
type site struct {
	// failures is a moving average of the share of jobs that fail, and failed is when one last did.
	failures, failed float64
	// A site that is aside gets one trial job each pause, the next at the time until.
	aside        bool
	until, pause float64
	// since is when it was last set aside or given a trial. Earlier jobs say nothing new.
	since    float64
	inFlight int
	// lingering are those of them that have been answered.
	lingering int
	// passedOver is set only during the pick for a job that could not be sent here.
	passedOver bool
}

func (s *site) avoided(now float64) bool { return s.passedOver || s.aside && now < s.until }

// trialDue says that a site with recent failures has rested long enough to be tried, however dear it looks.
func (s *site) trialDue(now float64) bool { return s.failures > 0 && now >= s.until }

func (s *site) picked(now float64) {
	if s.trialDue(now) {
		s.since, s.until = now, now+max(s.pause, firstPause)
	}
}

// record takes in the outcome of a job that was picked at the time started.
func (s *site) record(now, started float64, err error) {
	switch {
	case s.aside && started < s.since:
	case err == nil:
		s.aside, s.until = false, min(s.until, now+firstPause)
		if s.failures *= 1 - failureGain; s.failures < healthyLevel {
			s.failures, s.pause = 0, 0
		}
	case !errors.Is(err, context.Canceled):
		s.failures, s.failed = s.failures+failureGain*(1-s.failures), now
		s.until = max(s.until, now+firstPause)
		if s.failures > failingLevel {
			s.pause = min(max(2*s.pause, firstPause), longestPause)
			s.aside, s.since, s.until = true, now, now+s.pause
		}
	}
}
