package twin

import (
	"slices"

	"github.com/sluice-lb/sluice/internal/sim/event"
	"github.com/sluice-lb/sluice/tools/arena/scenario"
)

// site is a pool of workers that take jobs in order, or cores that all its jobs share.
type site struct {
	scenario.Site
	calendar *event.Calendar
	jobs     []*task // in order of arrival
	updated  float64
	next     event.Timer
}

type task struct {
	left float64
	done func()
}

func newSite(calendar *event.Calendar, spec scenario.Site) *site {
	s := &site{Site: spec, calendar: calendar}
	s.next.Value = func() { s.change(func() {}) }
	return s
}

func (s *site) run(seconds float64, done func()) {
	s.change(func() { s.jobs = append(s.jobs, &task{seconds, done}) })
}

func (s *site) resize(servers int) { s.change(func() { s.Servers = servers }) }

// working returns the jobs that are being served, and how fast.
func (s *site) working() (jobs []*task, pace float64) {
	if s.Shared && s.Servers > 0 {
		return s.jobs, min(1, float64(s.Servers)/float64(len(s.jobs)+s.Neighbours))
	}
	return s.jobs[:min(len(s.jobs), s.Servers)], 1
}

// change credits the jobs with the time gone by, makes a change, and waits for the next job to end.
func (s *site) change(apply func()) {
	const rounding = 1e-10
	jobs, pace := s.working()
	for _, t := range jobs {
		t.left -= (s.calendar.Now() - s.updated) * pace
	}
	s.updated = s.calendar.Now()
	s.jobs = slices.DeleteFunc(s.jobs, func(t *task) bool {
		if t.left <= rounding {
			t.done()
		}
		return t.left <= rounding
	})
	apply()
	if jobs, pace = s.working(); len(jobs) == 0 {
		s.calendar.Cancel(&s.next)
		return
	}
	soonest := jobs[0].left
	for _, t := range jobs {
		soonest = min(soonest, t.left)
	}
	s.calendar.Set(&s.next, soonest/pace)
}
