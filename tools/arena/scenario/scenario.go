// Package scenario describes a fleet and its load, and draws the requests. It needs no network, so
// a simulator can run the same cases as the arena. docs/methods/arena.md gives the JSON. Times are seconds.
package scenario

import (
	"maps"
	"slices"
)

// Scenario is a fleet, its load, and what happens to them. Time 0 is the end of the warm-up.
type Scenario struct {
	// Name is that of the file, less its extension.
	Name  string `json:"-"`
	Sites []Site `json:"sites"`
	// Classes gives each one's mean work at speed 1.
	Classes map[string]float64 `json:"classes"`
	Origins map[string]Origin  `json:"origins"`
	// Doors is how many independent balancers each origin has. A file that leaves it out has one.
	Doors int `json:"doors"`
	// Trips are round trips by origin and zone. One that is left out takes no time.
	Trips  map[string]map[string]float64 `json:"trips,omitempty"`
	Events []Event                       `json:"events,omitempty"`
	// Spread is the squared coefficient of variation of lognormal sizes. With 0 they are exponential.
	Spread  float64 `json:"spread,omitempty"`
	Warmup  float64 `json:"warmup"`
	Seconds float64 `json:"seconds"`
}

// Site is a pool of workers, or of cores that its jobs share.
type Site struct {
	Name string `json:"name"`
	// Zone is near the origin of the same name.
	Zone    string  `json:"zone,omitempty"`
	Servers int     `json:"servers"`
	Speed   float64 `json:"speed"`
	Shared  bool    `json:"shared,omitempty"`
	// Slower is a factor on a class's work here.
	Slower map[string]float64 `json:"slower,omitempty"`
	// Neighbours are jobs that are always present on shared cores, and that no balancer sees.
	Neighbours int `json:"neighbours,omitempty"`
}

// Origin is a place where requests enter.
type Origin struct {
	// Rates are requests a second, by class.
	Rates map[string]float64 `json:"rates"`
}

// Event multiplies a site's work, or an origin's rates, for the requests that are due in a span of time.
type Event struct {
	Site   string  `json:"site,omitempty"`
	Origin string  `json:"origin,omitempty"`
	From   float64 `json:"from"`
	To     float64 `json:"to"`
	Factor float64 `json:"factor"`
}

// Pace is a job's speed at the site when its servers are just full.
func (s Site) Pace() float64 {
	return s.Speed * float64(s.Servers) / float64(s.Servers+s.Neighbours)
}

// ClassNames are sorted.
func (s *Scenario) ClassNames() []string { return slices.Sorted(maps.Keys(s.Classes)) }

// OriginNames are sorted.
func (s *Scenario) OriginNames() []string { return slices.Sorted(maps.Keys(s.Origins)) }

// Trip is the round trip from an origin to a site.
func (s *Scenario) Trip(origin string, site Site) float64 { return s.Trips[origin][site.Zone] }

// MeanWork is that of all requests, at speed 1.
func (s *Scenario) MeanWork() float64 {
	var work, requests float64
	for _, origin := range s.OriginNames() {
		for _, class := range s.ClassNames() {
			rate := s.Origins[origin].Rates[class]
			work, requests = work+rate*s.Classes[class], requests+rate
		}
	}
	return work / requests
}

// ServiceTime is how long a request takes at a site when it has a server to itself.
func (s *Scenario) ServiceTime(site Site, r Request) float64 {
	work := r.Work * s.factor(r.At, site.Name, "")
	if slower, ok := site.Slower[r.Class]; ok {
		work *= slower
	}
	return work / site.Speed
}

func (s *Scenario) factor(at float64, site, origin string) float64 {
	factor := 1.0
	for _, e := range s.Events {
		if e.Site == site && e.Origin == origin && e.From <= at && at < e.To {
			factor *= e.Factor
		}
	}
	return factor
}

// Scaled returns a copy whose warm-up, run and events last so many times as long.
func (s *Scenario) Scaled(scale float64) *Scenario {
	scaled := *s
	scaled.Warmup, scaled.Seconds, scaled.Events = scale*s.Warmup, scale*s.Seconds, slices.Clone(s.Events)
	for i, e := range s.Events {
		scaled.Events[i].From, scaled.Events[i].To = scale*e.From, scale*e.To
	}
	return &scaled
}
