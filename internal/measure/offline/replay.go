package offline

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/sluice-lb/sluice/internal/control/learn"
	"github.com/sluice-lb/sluice/internal/measure/door"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// A window lasts from shortestWindow to longestWindow seconds, and between those until it has jobsPerSite for each site.
	shortestWindow, longestWindow, jobsPerSite = 1.0, 600.0, 10
	// heldOutShare of the jobs test what was learnt from the others.
	heldOutShare = 0.2
	// Evidence fades over memoryFactor times the logs' length, which is to say hardly at all.
	memoryFactor = 10
)

// replay feeds the jobs to a learner, as the doors would have reported them.
type replay struct {
	origin  string
	learner *learn.Learner
	members []*member
	doors   []*logDoor
	byLog   map[*logFile]*logDoor
	// The window opened with so many sites in use, and has so many jobs.
	opened      float64
	sites, jobs int

	// untested is how many jobs are yet to come before the held-out part. tested is what was believed then.
	untested    int
	tested      *sluicev1.Beliefs
	predictions map[placement]learn.Prediction
}

// logDoor reports for as long as its logs last. Logs whose clocks agree share one, since that gives the exact
// count at each site, where a door of its own knows only the others' mean over a window.
type logDoor struct {
	name string
	census
	*door.Replay
}

func (s *Study) replay(ctx context.Context, t timeline, members []*member) (*replay, error) {
	r := &replay{
		origin: s.options.Origin, learner: learn.New(learn.Options{Memory: memoryFactor * max(t.end(), shortestWindow)}),
		members: members, sites: len(members), byLog: map[*logFile]*logDoor{},
		untested: int((1 - heldOutShare) * float64(t.jobs())), predictions: map[placement]learn.Prediction{},
	}
	logs := censusBy(s.lanes, func(l *lane) *logFile { return l.log })
	for i, log := range s.logs {
		if i > 0 && !s.options.ClocksDiffer {
			r.byLog[log] = r.doors[0]
			r.doors[0].add(logs[log])
			continue
		}
		r.byLog[log] = &logDoor{name: fmt.Sprint("log ", i+1), census: logs[log]}
		r.doors = append(r.doors, r.byLog[log])
	}
	err := s.walk(ctx, t, func(l *lane, j job) error {
		if r.untested--; l.server == "" {
			return nil
		}
		if err := r.reach(j.sent); err != nil {
			return err
		}
		d := r.byLog[l.log]
		if d.Replay == nil {
			d.Replay = door.NewReplay(r.opened)
		}
		d.Add(door.Finished{Site: l.server, Class: l.strand.name, Sent: j.sent, Ended: j.ended(), Outcome: door.Outcome(j.outcome)})
		r.jobs++
		return nil
	})
	if err == nil {
		err = r.reach(t.end())
	}
	if err == nil {
		err = r.closeWindow(max(t.end(), r.opened) + shortestWindow)
	}
	return r, err
}

// reach closes the windows that are due by some time.
func (r *replay) reach(now float64) error {
	for now-r.opened > longestWindow+shortestWindow {
		if err := r.closeWindow(r.opened + longestWindow); err != nil {
			return err
		}
	}
	if now-r.opened >= shortestWindow && r.jobs >= jobsPerSite*r.sites {
		return r.closeWindow(now)
	}
	return nil
}

func (r *replay) closeWindow(until float64) error {
	var sites []door.Site
	for _, m := range r.members {
		if m.first < until && (m.absent == "" || m.drained >= r.opened) {
			sites = append(sites, door.Site{Name: m.name})
		}
	}
	now := time.Unix(int64(until), int64((until-float64(int64(until)))*float64(time.Second)))
	var reports []*sluicev1.ReportDoorRequest
	for _, d := range r.doors {
		if d.Replay == nil {
			continue
		}
		d.SetSites(sites)
		report := d.Report(until)
		report.Door, report.Origin = d.name, r.origin
		if err := r.learner.Observe(now, report); err != nil {
			return InputError{fmt.Errorf("the logs cannot be learnt from: %w", err)}
		}
		if reports = append(reports, report); d.drained < r.opened {
			d.Replay = nil // Its last report was empty, so that the learner does not go on counting its jobs.
		}
	}
	r.test(reports)
	if r.learner.Advance(now); r.tested == nil && r.untested <= 0 {
		r.tested = settled(r.learner.Beliefs())
	}
	r.opened, r.sites, r.jobs = until, len(sites), 0
	return nil
}

func (r *replay) test(reports []*sluicev1.ReportDoorRequest) {
	if r.tested == nil {
		return
	}
	for _, p := range learn.Predict(r.tested, reports) {
		at := placement{p.Class, p.Site}
		r.predictions[at] = added(r.predictions[at], p)
	}
}

// prediction adds up the strands of a class at a site.
func (r *replay) prediction(m *member, class string) (sum learn.Prediction) {
	for _, name := range slices.Sorted(maps.Keys(m.strands)) {
		if m.strands[name].class == class {
			sum = added(sum, r.predictions[placement{name, m.name}])
		}
	}
	return sum
}

func added(a, b learn.Prediction) learn.Prediction {
	return learn.Prediction{Jobs: a.Jobs + b.Jobs, Measured: a.Measured + b.Measured, Predicted: a.Predicted + b.Predicted}
}

// settled takes out of the service times any slowdown that had not lasted long enough to count as the site's nature.
func settled(beliefs *sluicev1.Beliefs) *sluicev1.Beliefs {
	for _, site := range beliefs.GetSites() {
		for _, t := range site.GetServiceTimes() {
			if slowdown := site.GetSlowdown(); slowdown > 0 {
				t.Seconds, t.StandardError = t.GetSeconds()/slowdown, t.GetStandardError()/slowdown
			}
		}
		site.ServiceTimes = slices.DeleteFunc(site.ServiceTimes, func(t *sluicev1.ServiceTime) bool { return !(t.GetSeconds() > 0) })
	}
	return beliefs
}
