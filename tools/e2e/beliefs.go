//go:build linux

package main

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/protobuf/encoding/protojson"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/tools/harness"
)

// askEvery is the seconds between questions while a change has not been noticed.
const askEvery = 1

// observation is what Sluice had learnt by a time of the script.
type observation struct {
	at     float64
	learnt *sluicev1.Beliefs
}

func (o observation) site(name string) *sluicev1.SiteBelief {
	for _, site := range o.learnt.GetSites() {
		if site.GetName() == name {
			return site
		}
	}
	return nil
}

// serviceSeconds is 0 if nothing is believed.
func serviceSeconds(site *sluicev1.SiteBelief, class string) float64 {
	for _, t := range site.GetServiceTimes() {
		if t.GetClass() == class {
			return t.GetSeconds()
		}
	}
	return 0
}

// notices says whether a belief is at least half way from the old truth to the new.
func (s script) notices(c change, o observation) bool {
	if c == grown {
		return 2*int(o.site(grownSite).GetConcurrency().GetJobs()) >= s.site(grownSite).Servers+grownWorkers
	}
	var believed, usual float64
	for class, rate := range s.Origins[origin].Rates {
		believed += rate * serviceSeconds(o.site(s.victim), class)
		usual += rate * s.meanSeconds(s.site(s.victim), class, s.phases[0])
	}
	return believed >= usual*(1+slowFactor)/2
}

// ask does as an operator would.
func (e *entrant) ask(ctx context.Context, sluice string) (*sluicev1.Beliefs, error) {
	answer, err := harness.Output(ctx, sluice, "status", "--server", e.optimizer, "--json")
	if err != nil {
		return nil, err
	}
	var status sluicev1.GetStatusResponse
	if err := (protojson.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(answer, &status); err != nil {
		return nil, fmt.Errorf("the status of %s: %w", e.name, err)
	}
	return status.GetLearnt(), nil
}

// observe asks just before each phase ends, and often while a change is news.
func (e *entrant) observe(ctx context.Context, s script, zero time.Time, sluice string) error {
	askAt := func(at float64) error {
		sleepUntil(ctx, zero, at)
		learnt, err := e.ask(ctx, sluice)
		e.beliefs = append(e.beliefs, observation{at, learnt})
		return err
	}
	for _, p := range s.phases {
		last := max(p.to-askEvery, (p.from+p.to)/2)
		for at := p.from + askEvery; (p.change == slowed || p.change == grown) && at < last && !s.notices(p.change, e.believedBefore(at)); at += askEvery {
			if err := askAt(at); err != nil {
				return err
			}
		}
		if err := askAt(last); err != nil {
			return err
		}
	}
	return nil
}

func (e *entrant) believedBefore(at float64) (latest observation) {
	for _, o := range e.beliefs {
		if o.at < at {
			latest = o
		}
	}
	return latest
}

// timeToNotice is a cell of a table.
func (e *entrant) timeToNotice(s script, c change) string {
	p := s.phaseOf(c)
	if s.notices(c, e.believedBefore(p.from)) {
		return "wrongly believed beforehand"
	}
	for _, o := range e.beliefs {
		if p.from <= o.at && o.at < p.to && s.notices(c, o) {
			return fmt.Sprintf("%.0f s", o.at-p.from)
		}
	}
	return fmt.Sprintf("not in %.0f s", p.to-p.from)
}
