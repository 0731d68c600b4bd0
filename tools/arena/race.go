//go:build linux

package main

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/sluice-lb/sluice/tools/arena/scenario"
	"github.com/sluice-lb/sluice/tools/balancer"
	"github.com/sluice-lb/sluice/tools/harness"
	"github.com/sluice-lb/sluice/tools/load"
)

// patience is the clients'. It is less than the balancers'.
const patience = 50 * time.Second

var policy = balancer.Policy{
	HAProxy: []string{"timeout connect 5s", "timeout client 60s", "timeout server 60s"},
	Proxy:   []string{"--connect-timeout=5s", "--client-timeout=60s", "--response-timeout=60s"},
}

// entrant is a way to balance: a rival, or a contender, which is Sluice.
type entrant struct {
	name  string
	start func(door balancer.Door, origin string) error
	// A contender's doors share an optimizer.
	contender    bool
	leastClasses int
}

func contender(name string, start func(balancer.Door) error, leastClasses int) entrant {
	return entrant{name: name, contender: true, leastClasses: leastClasses, start: func(door balancer.Door, origin string) error {
		door.Flags = append(door.Flags, "--origin", origin)
		return start(door)
	}}
}

var allContenders = []entrant{
	contender("proxy", balancer.Door.Proxy, 1),
	contender("attach", balancer.Door.Attach, 1),
	contender("attach-by-class", balancer.Door.AttachByClass, 2),
}

// race is one scenario, run by every entrant at once.
type race struct {
	scenario *scenario.Scenario
	sluice   string
	group    *harness.Group
	fleets   []*fleet
	// listeners must all be up before the first request.
	listeners []string
}

func runRace(ctx context.Context, s *scenario.Scenario, settings settings) (result result, err error) {
	r := &race{scenario: s, sluice: settings.sluice}
	if r.group, err = harness.NewGroup("arena"); err != nil {
		return result, err
	}
	defer func() {
		err = r.group.Close(cmp.Or(ctx.Err(), err)) // Another race's failure is no reason to keep these logs.
		for _, f := range r.fleets {
			f.close()
		}
	}()
	entrants := slices.DeleteFunc(append(rivals(s), settings.contenders...), func(e entrant) bool { return len(s.Classes) < e.leastClasses })
	doors := make([]load.Doors, len(entrants))
	for i, e := range entrants {
		if doors[i], err = r.enter(e); err != nil {
			return result, err
		}
	}
	if err := r.group.AwaitListeners(ctx, r.listeners...); err != nil {
		return result, err
	}
	watched, stop := r.group.Watch(ctx)
	defer stop()
	outcomes, err := load.Send(watched, s.Requests(settings.seed), time.Now().Add(load.Duration(s.Warmup)), patience, doors)
	if err != nil {
		return result, err
	}
	result.scenario, result.outcomes = s, outcomes
	for i, e := range entrants {
		result.scores = append(result.scores, score{
			entrant: e, warmup: load.Summarize(outcomes[i], math.Inf(-1), 0), run: load.Summarize(outcomes[i], 0, math.Inf(1)),
		})
	}
	if result.scores[0].run.Requests == 0 {
		return result, fmt.Errorf("no request was due in %v s", s.Seconds)
	}
	return result, nil
}

// enter gives the entrant a fleet of its own, and starts its doors.
func (r *race) enter(e entrant) (load.Doors, error) {
	f := &fleet{}
	r.fleets = append(r.fleets, f)
	if err := f.start(r.scenario); err != nil {
		return nil, err
	}
	door := balancer.Door{Group: r.group, Servers: f.servers, Policy: policy, Sluice: r.sluice, Classes: r.scenario.ClassNames()}
	if e.contender {
		optimizer := harness.FreeAddress()
		door.Flags, r.listeners = []string{"--server", optimizer}, append(r.listeners, optimizer)
		if _, err := r.group.Start(e.name+"-optimizer", r.sluice, "serve", "--listen", optimizer, "--data-dir", r.group.Path(e.name+"-data"), "--dashboard", "off"); err != nil {
			return nil, err
		}
	}
	doors := load.Doors{}
	for _, origin := range r.scenario.OriginNames() {
		for i := range r.scenario.Doors {
			door.Name, door.Listen = fmt.Sprint(e.name, "-", origin, "-", i), harness.FreeAddress()
			if err := e.start(door, origin); err != nil {
				return nil, err
			}
			doors[origin], r.listeners = append(doors[origin], door.Listen), append(r.listeners, door.Listen)
		}
	}
	return doors, nil
}
