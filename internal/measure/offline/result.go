package offline

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/control/learn"
	"github.com/sluice-lb/sluice/internal/measure/door"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// A note is due for a fit that misses by poorFit, a site that fails manyFailures of its jobs, and one that ends graveSlowdown times slower.
	poorFit, manyFailures, graveSlowdown = 0.25, 0.05, 1.8
	// leastTicks is how many of a log's milliseconds a job should last.
	leastTicks = 2
)

// Finish learns from the logs that have been read. Call it once.
func (s *Study) Finish(ctx context.Context) (*sluicev1.Model, *Report, error) {
	if err := s.checkBackends(); err != nil {
		return nil, nil, err
	}
	t, err := s.findTimeline(ctx)
	if err != nil {
		return nil, nil, err
	}
	if len(t) == 0 {
		return nil, nil, s.nothingToLearn()
	}
	if t.seconds() == 0 {
		return nil, nil, tooFew(t.jobs())
	}
	busiest, err := s.takeCensus(ctx, t)
	if err != nil {
		return nil, nil, err
	}
	s.nameClasses()
	s.findStrands()
	members := s.findMembers(t)
	if len(members) == 0 {
		return nil, nil, s.nothingToLearn()
	}
	replayed, err := s.replay(ctx, t, members)
	if err != nil {
		return nil, nil, err
	}
	report := s.report(t, busiest)
	beliefs := s.narrow(settled(replayed.learner.Beliefs()), members, report)
	m := learn.Model(beliefs)
	if len(m.GetClasses()) == 0 {
		return nil, nil, tooFew(t.jobs())
	}
	for _, site := range m.GetSites() {
		// Sizing changes only what has a price.
		if resource := site.GetResources()[0]; resource.GetName() == learn.Workers {
			resource.UnitCost = new(1.0)
		}
	}
	s.reportSites(report, beliefs, replayed)
	s.reportCapacity(ctx, report, m)
	s.noteMissingClasses(report, m)
	report.Notes = append([]string{}, s.notes...)
	return m, report, ctx.Err()
}

func tooFew(jobs int) error {
	return InputError{fmt.Errorf("the logs have %s, which is too little to learn from: each server needs ten or so that succeeded, at different times, and some hundreds are better", Count(jobs, "request"))}
}

// report fills in all that needs no learning.
func (s *Study) report(t timeline, busiest peak) *Report {
	r := &Report{
		LeftOut: tallies(s.leftOut), From: dateOf(t[0].first), To: dateOf(t[len(t)-1].last), Seconds: t.seconds(), Gaps: len(t) - 1,
		Rates: "mean", PeakStart: dateOf(t.logTime(busiest.start)), PeakSeconds: busiest.seconds,
	}
	if s.options.Peak {
		r.Rates = "peak"
	}
	for _, log := range s.logs {
		r.Logs = append(r.Logs, log.LogReport)
	}
	classes := map[string]census{}
	for _, l := range s.lanes {
		if c := classes[l.class]; l.class != "" {
			c.add(l.census)
			classes[l.class] = c
		}
	}
	for _, name := range slices.Sorted(maps.Keys(classes)) {
		mean, peak := float64(classes[name].arrivals)/r.Seconds, float64(classes[name].peakArrivals)/busiest.seconds
		r.Classes = append(r.Classes, ClassReport{name, rounded(mean), rounded(peak)})
		r.Requests, r.MeanRate, r.PeakRate = r.Requests+classes[name].arrivals, r.MeanRate+mean, r.PeakRate+peak
	}
	return r
}

// narrow keeps the sites that belong in the model, joins the strands, and gives the origin the logs' own rates, since the learner's are those of the last seconds.
func (s *Study) narrow(beliefs *sluicev1.Beliefs, members []*member, report *Report) *sluicev1.Beliefs {
	origin, absent := &sluicev1.OriginBelief{Name: s.options.Origin, Rates: map[string]float64{}}, map[string][]string{}
	for _, m := range members {
		if site := beliefOf(beliefs, m.name); m.absent != "" {
			absent[m.absent] = append(absent[m.absent], m.name)
		} else if site != nil {
			site.ServiceTimes = m.joined(site.GetServiceTimes())
			origin.Sites = append(origin.Sites, &sluicev1.Reach{Site: m.name})
		}
	}
	for _, reason := range slices.Sorted(maps.Keys(absent)) {
		s.notef("the model leaves out %s: %s", quoteSome(absent[reason]), reason)
	}
	for _, class := range report.Classes {
		if origin.Rates[class.Name] = class.MeanRate; s.options.Peak {
			origin.Rates[class.Name] = class.PeakRate
		}
	}
	beliefs.Origins = []*sluicev1.OriginBelief{origin}
	return beliefs
}

func beliefOf(beliefs *sluicev1.Beliefs, site string) *sluicev1.SiteBelief {
	if i := slices.IndexFunc(beliefs.GetSites(), func(b *sluicev1.SiteBelief) bool { return b.GetName() == site }); i >= 0 {
		return beliefs.GetSites()[i]
	}
	return nil
}

func (s *Study) reportSites(report *Report, beliefs *sluicev1.Beliefs, replayed *replay) {
	var fit Fit
	var failing, slowed, quick []string
	for _, member := range replayed.members {
		belief, longest := beliefOf(beliefs, member.name), 0.0
		if member.absent != "" || belief == nil {
			continue
		}
		c := belief.GetConcurrency()
		site := SiteReport{
			Name: member.name, Requests: member.jobs, Failures: member.failures,
			Concurrency: c.GetJobs(), Low: c.GetLow(), High: c.GetHigh(), AtLeast: c.GetAtLeast(),
		}
		for _, t := range belief.GetServiceTimes() {
			service := ServiceReport{Name: t.GetClass(), ServiceTime: t.GetSeconds(), StandardError: t.GetStandardError()}
			if p := replayed.prediction(member, t.GetClass()); p.Jobs > 0 {
				service.HeldOut = &HeldOut{int(p.Jobs), rounded(p.Measured / p.Jobs), rounded(p.Predicted / p.Jobs)}
				fit.Requests, fit.Measured, fit.Predicted = fit.Requests+int(p.Jobs), fit.Measured+p.Measured, fit.Predicted+p.Predicted
				fit.Error += math.Abs(p.Predicted - p.Measured)
			}
			site.Classes, longest = append(site.Classes, service), max(longest, t.GetSeconds())
		}
		report.Sites, report.CapacityAtLeast = append(report.Sites, site), report.CapacityAtLeast || site.AtLeast
		if float64(site.Failures) > manyFailures*float64(site.Requests) {
			failing = append(failing, site.Name)
		}
		if belief.GetSlowdown() > graveSlowdown {
			slowed = append(slowed, site.Name)
		}
		if longest < leastTicks*time.Millisecond.Seconds() {
			quick = append(quick, site.Name)
		}
	}
	s.noteNames(failing, "many requests failed at %s; the time that they took is charged to the others there")
	s.noteNames(slowed, "as the logs ended, %s had just become much slower; the model has the usual times")
	s.noteNames(quick, "requests at %s take about a millisecond, which is the finest time that most logs have, so the figures there are rough")
	if fit.Measured > 0 {
		jobs := float64(fit.Requests)
		report.Fit = &Fit{HeldOut{fit.Requests, rounded(fit.Measured / jobs), rounded(fit.Predicted / jobs)}, rounded(fit.Error / fit.Measured)}
		if report.Fit.Error > poorFit {
			s.notef("the fit is poor: the logs may be short, a balancer's log may be missing, the fleet may have changed, or unlike requests may need a --class each")
		}
	}
}

func (s *Study) noteNames(names []string, format string) {
	if len(names) > 0 {
		s.notef(format, quoteSome(names))
	}
}

// reportCapacity asks the solver at what share of an overwhelming load the fleet is full.
func (s *Study) reportCapacity(ctx context.Context, report *Report, m *sluicev1.Model) {
	var rate, most float64
	for _, class := range m.GetClasses() {
		rate += class.GetArrivals()[s.options.Origin]
	}
	for _, site := range report.Sites {
		for _, class := range site.Classes {
			most += float64(site.Concurrency) / class.ServiceTime
		}
	}
	overwhelmed := proto.CloneOf(m)
	for _, class := range overwhelmed.GetClasses() {
		class.Arrivals[s.options.Origin] *= 2 * most / rate
	}
	plan, err := model.Solve(ctx, overwhelmed, model.Options{})
	if err != nil {
		s.notef("the fleet's capacity could not be worked out: %v", err)
		return
	}
	if report.Capacity = rounded(2 * most * plan.GetMaxLoadFactor()); report.Capacity <= rate {
		s.notef("the model's arrivals are more than its sites are known to serve, so solve will call it overloaded")
	}
}

func (s *Study) noteMissingClasses(report *Report, m *sluicev1.Model) {
	var lost []string
	for _, class := range report.Classes {
		if !slices.ContainsFunc(m.GetClasses(), func(c *sluicev1.Class) bool { return c.GetName() == class.Name }) {
			lost = append(lost, class.Name)
		}
	}
	s.noteNames(lost, "the model leaves out the classes %s: none of their requests succeeded at a site that it has")
	unused := slices.DeleteFunc(slices.Clone(s.options.ClassNames), func(name string) bool {
		return name == door.DefaultClass || slices.ContainsFunc(s.lanes, func(l *lane) bool { return l.rule == name })
	})
	s.noteNames(slices.Compact(slices.Sorted(slices.Values(unused))), "no request has a path that belongs to %s")
}

// rounded keeps four significant digits, which is more than any figure is good for.
func rounded(x float64) float64 {
	x, _ = strconv.ParseFloat(strconv.FormatFloat(x, 'g', 4, 64), 64)
	return x
}

func dateOf(seconds float64) time.Time {
	last := time.Date(9999, time.December, 31, 0, 0, 0, 0, time.UTC) // of those that JSON can hold
	return time.UnixMilli(int64(math.Round(min(seconds, float64(last.Unix())) / time.Millisecond.Seconds()))).UTC()
}
