//go:build linux

package main

import (
	"errors"
	"fmt"
	"strings"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/tools/harness"
	"github.com/sluice-lb/sluice/tools/load"
)

// result is a finished run. The first entrant is leastconn.
type result struct {
	script
	entrants []*entrant
	outcomes [][]load.Outcome // by entrant
}

func (r result) summary(entrant int, p phase) load.Summary {
	return load.Summarize(r.outcomes[entrant], p.from, p.to)
}

func (r result) responseTimes() string {
	var sites []string
	for _, site := range r.Sites {
		sites = append(sites, site.Name)
	}
	text := harness.TableHead("Phase | Balancer | Mean ms | p99 ms | Failed | Mean / leastconn | p99 / leastconn | % at " + strings.Join(sites, ", "))
	for _, p := range r.phases {
		plain := r.summary(0, p)
		if plain.Requests == 0 {
			continue
		}
		heading := fmt.Sprintf("%s, %d requests", p.name, plain.Requests)
		for i, e := range r.entrants {
			s := r.summary(i, p)
			text += fmt.Sprintf("| %s | %s | %.1f | %.0f | %d | %.2f | %.2f | %s |\n",
				heading, e.name, 1000*s.Mean, 1000*s.P99, s.Failed, s.Mean/plain.Mean, s.P99/plain.P99, s.Shares(sites))
			heading = ""
		}
	}
	return text
}

// learning has the whole fleet after the steady phase, and the site that changed after each change.
func (r result) learning() string {
	headings := "At the end of | Site | Truth: workers; " + strings.Join(r.ClassNames(), ", ") + " ms"
	for _, e := range r.entrants[1:] {
		headings += " | Learnt by " + e.name
	}
	text := harness.TableHead(headings)
	for _, p := range r.phases {
		for _, site := range r.Sites {
			if shown := p.goal == lowerMean || p.change == slowed && site.Name == r.victim || p.change == grown && site.Name == grownSite; !shown {
				continue
			}
			text += fmt.Sprintf("| %s | %s | %d; %s |", p.name, site.Name, r.workers(site, p), r.byClass(func(class string) float64 { return r.meanSeconds(site, class, p) }))
			for _, e := range r.entrants[1:] {
				text += " " + r.describe(e.believedBefore(p.to).site(site.Name)) + " |"
			}
			text += "\n"
		}
	}
	return text
}

func (r result) byClass(seconds func(class string) float64) string {
	var times []string
	for _, class := range r.ClassNames() {
		times = append(times, fmt.Sprintf("%.0f", 1000*seconds(class)))
	}
	return strings.Join(times, ", ")
}

func (r result) describe(site *sluicev1.SiteBelief) string {
	size := site.GetConcurrency()
	if size == nil {
		return "nothing"
	}
	workers := fmt.Sprintf("%d (%d to %d)", size.GetJobs(), size.GetLow(), size.GetHigh())
	if size.GetAtLeast() {
		workers = fmt.Sprint("at least ", size.GetJobs())
	}
	return workers + "; " + r.byClass(func(class string) float64 { return serviceSeconds(site, class) })
}

func (r result) noticing() string {
	text := harness.TableHead("Time to notice | The slowdown | The resize")
	for _, e := range r.entrants[1:] {
		text += fmt.Sprintf("| %s | %s | %s |\n", e.name, e.timeToNotice(r.script, slowed), e.timeToNotice(r.script, grown))
	}
	return text
}

// verdict lists the goals that were missed.
func (r result) verdict() (missed error) {
	for _, p := range r.phases {
		plain := r.summary(0, p)
		for i := 1; i < len(r.entrants); i++ {
			switch s, name := r.summary(i, p), r.entrants[i].name; {
			case p.goal == lowerMean && s.Mean >= plain.Mean:
				missed = errors.Join(missed, fmt.Errorf("%s: the mean of %s is %.3f of leastconn's", p.name, name, s.Mean/plain.Mean))
			case p.goal == noHigherP99 && s.P99 > plain.P99:
				missed = errors.Join(missed, fmt.Errorf("%s: p99 of %s is %.3f of leastconn's", p.name, name, s.P99/plain.P99))
			}
		}
	}
	return missed
}
