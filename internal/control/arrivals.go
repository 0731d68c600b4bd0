package control

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	maxReporters = 10_000 // of one origin
	// minReporterLife keeps a reporter with very short windows from lapsing at every hiccup.
	minReporterLife = 3 * time.Second
)

// counters are the schedulers and proxies that count one origin's arrivals.
type counters struct {
	reporters map[string]*reporter
	// lastRates is their latest sum. It outlives them, for classes with no other source.
	lastRates map[string]float64
	// listed says when each class was last in a report.
	listed map[string]time.Time
}

type reporter struct {
	expires time.Time
	rates   map[string]*series // by class
}

// ReportArrivals takes in the jobs that one scheduler or proxy counted at an origin. The origin's
// rates are the sum over its reporters, each of which lapses three windows after its last report.
// They replace the rates from its agent, and are no sign that the agent is alive.
func (c *Core) ReportArrivals(now time.Time, report *sluicev1.ReportArrivalsRequest) error {
	if err := checkArrivals(report); err != nil {
		return err
	}
	c.reporting.Lock()
	defer c.reporting.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	origin := report.GetOrigin()
	if c.zones[origin] > 0 {
		return fmt.Errorf("origin %q is the name of a zone; name a site", origin)
	}
	return c.changeLocked(origin, func() error {
		var known counters
		if state := c.fleet[origin]; state != nil {
			known = state.counters
		}
		if err := c.checkRoomLocked(origin, known.growth(report)); err != nil {
			return err
		}
		if c.fleet[origin] == nil {
			c.fleet[origin] = newSiteState(nil)
			c.fleet[origin].site = &sluicev1.Site{Name: origin}
			c.zones[""]++
		}
		return c.fleet[origin].counters.record(now, report)
	})
}

// unknown counts the classes that a report would add.
func (c *counters) unknown(report *sluicev1.ReportArrivalsRequest) (count int) {
	for class := range report.GetArrivals() {
		if _, listed := c.listed[class]; !listed {
			count++
		}
	}
	return count
}

// growth is about what a report would add to its origin's size.
func (c *counters) growth(report *sluicev1.ReportArrivalsRequest) int {
	if c.reporters[report.GetReporter()] == nil {
		return c.unknown(report) + 1 + len(report.GetArrivals())/figuresPerClass
	}
	return c.unknown(report)
}

func checkArrivals(report *sluicev1.ReportArrivalsRequest) error {
	if len(report.GetArrivals()) > maxListed {
		return fmt.Errorf("a report may list at most %d classes", maxListed)
	}
	err := cmp.Or(fleet.CheckName("reporter", report.GetReporter()), fleet.CheckName("site", report.GetOrigin()), checkWindow(report.GetWindow()))
	for class, jobs := range report.GetArrivals() {
		err = cmp.Or(err, fleet.CheckName("class", class), checkRange("arrivals", jobs), checkRange("the arrival rate", jobs/report.GetWindow()))
	}
	return err
}

func (c *counters) record(now time.Time, report *sluicev1.ReportArrivalsRequest) error {
	r := c.reporters[report.GetReporter()]
	if r == nil && len(c.reporters) >= maxReporters {
		return fmt.Errorf("an origin may have at most %d reporters", maxReporters)
	}
	if len(c.listed)+c.unknown(report) > maxRemembered {
		return errTooManyClasses
	}
	if c.reporters == nil {
		*c = counters{reporters: map[string]*reporter{}, lastRates: map[string]float64{}, listed: map[string]time.Time{}}
	}
	if r == nil {
		r = &reporter{rates: map[string]*series{}}
		c.reporters[report.GetReporter()] = r
	}
	r.expires = now.Add(max(3*duration(report.GetWindow()), minReporterLife))
	for class := range report.GetArrivals() {
		c.listed[class] = now
		if r.rates[class] == nil {
			r.rates[class] = &series{}
		}
	}
	for class, rate := range r.rates {
		if now.Sub(c.listed[class]) > forgetAfter*max(time.Second, duration(report.GetWindow())) {
			delete(r.rates, class)
			delete(c.listed, class)
			delete(c.lastRates, class)
		} else {
			rate.addRate(sample{amount: report.GetArrivals()[class], weight: report.GetWindow()})
		}
	}
	return nil
}

// rates drops the reporters that have lapsed. It returns the sum over the others, and the last
// sum for every class.
func (c *counters) rates(now time.Time) (live, last map[string]float64) {
	maps.DeleteFunc(c.reporters, func(_ string, r *reporter) bool { return now.After(r.expires) })
	live = map[string]float64{}
	for _, name := range slices.Sorted(maps.Keys(c.reporters)) {
		for class, rate := range c.reporters[name].rates {
			live[class] = min(live[class]+rate.steady().mean(), maxAmount)
		}
	}
	for class, listed := range c.listed {
		if rate, counted := live[class]; counted {
			c.lastRates[class] = rate
		} else if len(c.reporters) > 0 && now.Sub(listed) > forgetAfter*time.Second {
			delete(c.listed, class)
			delete(c.lastRates, class)
		}
	}
	return live, maps.Clone(c.lastRates)
}

func duration(seconds float64) time.Duration { return time.Duration(seconds * float64(time.Second)) }
