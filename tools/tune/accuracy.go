package main

import (
	"fmt"
	"math"
	"slices"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/tools/arena/scenario"
	"github.com/sluice-lb/sluice/tools/tune/twin"
)

// accuracy compares what was learnt by the end of each run with the truth, at the sites that have
// no hidden neighbours and no event, and so have one.
type accuracy struct {
	sites, atLeast, boundHolds, covered, disciplines int
	// alarms counts the rounds in which a site that was steady seemed over 1.5 times slower or faster.
	rounds, alarms int
	// These are relative errors, but those of round trips are seconds.
	sizes, times, capacities, trips []float64
}

const tellingJobs = 100

func isSteady(c twin.Case, site string) bool {
	return !slices.ContainsFunc(c.Events, func(e scenario.Event) bool { return e.Site == site })
}

func (a *accuracy) watch(c twin.Case, learnt *sluicev1.Beliefs) {
	for _, belief := range learnt.GetSites() {
		if isSteady(c, belief.GetName()) {
			if a.rounds++; math.Abs(math.Log(belief.GetSlowdown())) > math.Log(1.5) {
				a.alarms++
			}
		}
	}
}

func (a *accuracy) add(c twin.Case, learnt *sluicev1.Beliefs) {
	for _, belief := range learnt.GetSites() {
		site := c.Sites[slices.IndexFunc(c.Sites, func(s scenario.Site) bool { return s.Name == belief.GetName() })]
		if site.Neighbours == 0 && isSteady(c, site.Name) {
			a.addSite(c, site, belief)
		}
	}
	for _, origin := range learnt.GetOrigins() {
		for _, reach := range origin.GetSites() {
			site := c.Sites[slices.IndexFunc(c.Sites, func(s scenario.Site) bool { return s.Name == reach.GetSite() })]
			if truth := c.Trip(origin.GetName(), site); truth > 0 {
				a.trips = append(a.trips, math.Abs(reach.GetRoundTrip()-truth))
			}
		}
	}
}

func (a *accuracy) addSite(c twin.Case, site scenario.Site, belief *sluicev1.SiteBelief) {
	var work, trueWork float64
	for _, t := range belief.GetServiceTimes() {
		truth := c.ServiceTime(site, scenario.Request{Class: t.GetClass(), Work: c.Classes[t.GetClass()]})
		if work, trueWork = work+t.GetJobs()*t.GetSeconds(), trueWork+t.GetJobs()*truth; t.GetJobs() >= tellingJobs {
			a.times = append(a.times, math.Abs(t.GetSeconds()/truth-1))
		}
	}
	size, truth := belief.GetConcurrency(), uint32(site.Servers)
	if a.sites++; size.GetAtLeast() {
		if a.atLeast++; size.GetJobs() <= truth {
			a.boundHolds++
		}
		return
	}
	ratio := float64(size.GetJobs()) / float64(truth)
	a.sizes, a.capacities = append(a.sizes, math.Abs(ratio-1)), append(a.capacities, math.Abs(ratio*trueWork/work-1))
	if size.GetLow() <= truth && truth <= size.GetHigh() {
		a.covered++
	}
	if belief.GetInOrder() != site.Shared {
		a.disciplines++
	}
}

func (a *accuracy) print() {
	sized := float64(len(a.sizes))
	fmt.Printf("%d sites: %d only bounded, %d of those rightly; of the rest, %.0f%% in their intervals, %.0f%% of the right discipline\n",
		a.sites, a.atLeast, a.boundHolds, 100*float64(a.covered)/sized, 100*float64(a.disciplines)/sized)
	fmt.Printf("errors, median / 90th percentile: concurrency %s%%, service time %s%%, capacity %s%%, round trip %s ms; false alarms %.2f%% of the time\n",
		quantiles(a.sizes, 100), quantiles(a.times, 100), quantiles(a.capacities, 100), quantiles(a.trips, 1000), 100*float64(a.alarms)/float64(a.rounds))
}

func quantiles(values []float64, scale float64) string {
	if slices.Sort(values); len(values) == 0 {
		return "-"
	}
	return fmt.Sprintf("%.1f / %.1f", scale*values[len(values)/2], scale*values[len(values)*9/10])
}
