package model

import (
	"slices"

	"github.com/sluice-lb/sluice/flowdev"
)

// leastShare is below the rounding error of a row's sum.
const leastShare = 1e-14

// routerOf reads the routing out of a solved flow graph.
func (l *layout) routerOf(result *flowdev.Result) router {
	share := slices.Clone(result.Share)
	beyond := map[*stage][][]target{}
	for _, streams := range l.streams {
		for _, s := range streams {
			for t := range s.stages {
				st := &s.stages[t]
				l.watch.Check()
				st.cancelRoundTrips(result.Flow, share)
				beyond[st] = st.targetsBeyondExits(share)
			}
		}
	}
	return func(d decision) ([]target, error) {
		st := l.stage(d)
		src := st.source(d.from)
		var targets []target
		staying := 0.0
		if src.stay != noArc {
			staying = share[src.stay]
		}
		for _, t := range beyond[st][src.exit] {
			t.share *= share[src.leave]
			if src.stay != noArc && t.host == src.host {
				staying += t.share
			} else if t.share > leastShare {
				targets = append(targets, t)
			}
		}
		if staying > leastShare {
			targets = append(targets, target{src.host, staying})
		}
		return targets, nil
	}
}

// cancelRoundTrips stops a site from both sending and receiving the same work. The
// search is indifferent where a route is free, but work should move only for a gain.
func (s *stage) cancelRoundTrips(flow, share []float64) {
	cancelled := false
	for _, src := range s.sources {
		if src.stay == noArc {
			continue
		}
		hop, enter := s.hop(src.exit, s.entryOf[src.host]), s.enter[src.host]
		if amount := min(flow[src.leave], flow[hop], flow[enter]); amount > 0 {
			cancelled = true
			flow[src.stay] += amount
			flow[src.leave] -= amount
			flow[hop] -= amount
			flow[enter] -= amount
			setShares(share, flow, src.stay, src.leave+1)
		}
	}
	if !cancelled {
		return
	}
	for exit := range s.exits {
		setShares(share, flow, s.hop(exit, 0), s.hop(exit+1, 0))
	}
	for _, members := range s.members {
		setShares(share, flow, s.enter[members[0]], s.enter[members[0]]+len(members))
	}
}

// setShares makes the shares of one node's arcs follow their flows, if they have any.
func setShares(share, flow []float64, from, to int) {
	total := 0.0
	for _, f := range flow[from:to] {
		total += f
	}
	for arc := from; total > 0 && arc < to; arc++ {
		share[arc] = flow[arc] / total
	}
}

func (s *stage) targetsBeyondExits(share []float64) [][]target {
	targets := make([][]target, len(s.exits))
	for exit := range s.exits {
		for entry, members := range s.members {
			hopping := share[s.hop(exit, entry)]
			for i := 0; hopping > 0 && i < len(members); i++ {
				if entering := share[s.enter[members[i]]]; entering > 0 {
					targets[exit] = append(targets[exit], target{members[i], hopping * entering})
				}
			}
		}
	}
	return targets
}

// flowsOf is the inverse of routerOf. What the router cannot answer is left without flow.
func (l *layout) flowsOf(route router) []float64 {
	flow := make([]float64, len(l.problem.Arcs))
	lenient := func(d decision) ([]target, error) {
		targets, _ := route(d)
		return targets, nil
	}
	_ = l.follow(lenient, func(d decision, reach float64, targets []target) {
		st := l.stage(d)
		src := st.source(d.from)
		for _, t := range targets {
			amount := l.classes[d.class].rate * reach * t.share
			if src.stay != noArc && t.host == src.host {
				flow[src.stay] += amount
				continue
			}
			flow[src.leave] += amount
			flow[st.hop(src.exit, st.entryOf[t.host])] += amount
			flow[st.enter[t.host]] += amount
		}
	})
	return flow
}
