//go:build linux

package main

import (
	"slices"

	"github.com/sluice-lb/sluice/tools/arena/scenario"
)

const (
	origin = "edge"
	// The site that grows, and the workers that it then has.
	grownSite, grownWorkers = "small", 8
	slowFactor              = 3
)

// change is what sets a phase apart.
type change int

const (
	unchanged change = iota
	paused
	slowed
	hung
	grown
)

// goal is what Sluice must do in a phase, against leastconn.
type goal int

const (
	noGoal goal = iota
	lowerMean
	noHigherP99
)

type phase struct {
	name     string
	seconds  float64
	change   change
	goal     goal
	from, to float64 // set by newScript
}

var phases = []phase{
	{name: "learning", seconds: 45},
	{name: "steady", seconds: 90, goal: lowerMean},
	{name: "pause", seconds: 15, change: paused},
	{name: "after the pause", seconds: 25, goal: noHigherP99},
	{name: "slow site", seconds: 45, change: slowed, goal: noHigherP99},
	{name: "quick again", seconds: 25},
	{name: "hung site", seconds: 30, change: hung, goal: noHigherP99},
	{name: "back again", seconds: 30},
	{name: "grown site", seconds: 60, change: grown, goal: noHigherP99},
}

// script is the fleet, its load, and all that happens to them.
type script struct {
	*scenario.Scenario
	phases []phase
	// victim is the site that slows down, and later hangs.
	victim string
}

// newScript offers 7.45 s of work a second to a fleet that can do 10.
func newScript(victim string, scale float64) script {
	s := script{victim: victim, phases: slices.Clone(phases), Scenario: &scenario.Scenario{
		Sites:   []scenario.Site{{Name: "small", Servers: 2, Speed: 1}, {Name: "medium", Servers: 4, Speed: 1}, {Name: "large", Servers: 8, Speed: 0.5}},
		Classes: map[string]float64{"search": 0.03, "report": 0.2},
		Origins: map[string]scenario.Origin{origin: {Rates: map[string]float64{"search": 115, "report": 20}}},
		Doors:   1,
	}}
	for i := range s.phases {
		p := &s.phases[i]
		p.from, p.to = s.Seconds, s.Seconds+scale*p.seconds
		s.Seconds = p.to
	}
	pause, slow := s.phaseOf(paused), s.phaseOf(slowed)
	s.Events = []scenario.Event{{Origin: origin, From: pause.from, To: pause.to}, {Site: victim, From: slow.from, To: slow.to, Factor: slowFactor}}
	return s
}

func (s script) phaseOf(c change) phase {
	return s.phases[slices.IndexFunc(s.phases, func(p phase) bool { return p.change == c })]
}

func (s script) site(name string) scenario.Site {
	return s.Sites[slices.IndexFunc(s.Sites, func(site scenario.Site) bool { return site.Name == name })]
}

// workers and meanSeconds are the truth about a site in a phase.
func (s script) workers(site scenario.Site, p phase) int {
	if site.Name == grownSite && p.from >= s.phaseOf(grown).from {
		return grownWorkers
	}
	return site.Servers
}

func (s script) meanSeconds(site scenario.Site, class string, p phase) float64 {
	return s.ServiceTime(site, scenario.Request{At: p.from, Work: s.Classes[class], Class: class})
}
