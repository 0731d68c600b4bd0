//go:build linux

package main

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/sluice-lb/sluice/tools/arena/scenario"
	"github.com/sluice-lb/sluice/tools/balancer"
)

// fullWeight is the most that HAProxy takes.
const fullWeight = 256

// rivals are HAProxy as it is usually run, which comes first, and as experts would run it.
func rivals(s *scenario.Scenario) []entrant {
	rival := func(name string, routing func(expert) string) entrant {
		return entrant{name: name, start: func(door balancer.Door, origin string) error {
			return door.HAProxy(routing(newExpert(s, origin, door.Servers)))
		}}
	}
	all := []entrant{
		{name: "leastconn", start: func(door balancer.Door, _ string) error { return door.LeastConn() }},
		rival("expert-weights", expert.weights),
		rival("expert-queue", expert.queue),
	}
	if len(s.Origins) > 1 {
		for _, slack := range []float64{1, 1.3} {
			all = append(all, rival(fmt.Sprint("expert-local-", slack), func(e expert) string { return e.localFirst(slack) }))
		}
	}
	return all
}

// expert configures one door, knowing every site's true size, speed and distance.
type expert struct {
	scenario *scenario.Scenario
	origin   string
	sites    []knownSite
}

type knownSite struct {
	scenario.Site
	address string
}

func newExpert(s *scenario.Scenario, origin string, servers []balancer.Server) expert {
	e := expert{scenario: s, origin: origin}
	for i, site := range s.Sites {
		e.sites = append(e.sites, knownSite{site, servers[i].Address})
	}
	return e
}

func (s knownSite) capacity() float64 { return s.Pace() * float64(s.Servers) }

func (s knownSite) with(option string, value float64) balancer.Server {
	return balancer.Server{Name: s.Name, Address: s.address, Options: fmt.Sprintf("%s %.0f", option, value)}
}

func byCapacity(sites []knownSite) (servers []balancer.Server) {
	most := 0.0
	for _, s := range sites {
		most = max(most, s.capacity())
	}
	for _, s := range sites {
		servers = append(servers, s.with("weight", max(1, math.RoundToEven(fullWeight*s.capacity()/most))))
	}
	return servers
}

// doorsPart is one door's part of so many servers.
func (e expert) doorsPart(servers float64) float64 {
	return math.Ceil(servers / float64(e.scenario.Doors))
}

func (e expert) weights() string { return balancer.OneBackend("leastconn", byCapacity(e.sites)) }

// queue fills the quickest sites first, and holds requests at the door when all are full.
func (e expert) queue() string {
	latency := func(s knownSite) float64 { return e.scenario.Trip(e.origin, s.Site) + e.scenario.MeanWork()/s.Pace() }
	var servers []balancer.Server
	for _, s := range slices.SortedStableFunc(slices.Values(e.sites), func(a, b knownSite) int { return cmp.Compare(latency(a), latency(b)) }) {
		servers = append(servers, s.with("maxconn", e.doorsPart(float64(s.Servers))))
	}
	return balancer.OneBackend("first", servers)
}

// localFirst spills over to other zones once its own has slack times as many requests as servers.
func (e expert) localFirst(slack float64) string {
	var near, far []knownSite
	nearServers := 0
	for _, s := range e.sites {
		if s.Zone == e.origin {
			near, nearServers = append(near, s), nearServers+s.Servers
		} else {
			far = append(far, s)
		}
	}
	if len(near) == 0 || len(far) == 0 {
		return e.weights()
	}
	return fmt.Sprintf(" use_backend far if { be_conn(all) ge %.0f }\n", e.doorsPart(slack*float64(nearServers))) +
		balancer.OneBackend("leastconn", byCapacity(near)) + balancer.Backend("far", "leastconn", byCapacity(far))
}
