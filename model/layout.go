package model

import (
	"slices"

	"github.com/sluice-lb/sluice/flowdev"
)

// limitArcs keeps the search within a few gigabytes.
const limitArcs = 10_000_000

const noArc = -1

// layout is the fleet's work as a flow graph. Each task is a stage:
//
//	source --stay--------------------------> host
//	source --leave--> exit --hop--> entry --enter--> host
//
// Sources in one route group share an exit and hosts share an entry, so the graph
// grows with sources plus hosts and not with their product. One stage's hosts
// are the next one's sources, so a job's path is never spelled out.
type layout struct {
	*compiledFleet
	problem flowdev.Problem
	// streams lists each class's streams.
	streams [][]stream
}

// stream is the part of a class that can be routed as one. Once jobs have left their origin
// only a quota makes it matter, so a class of several tasks has a stream for each quota.
type stream struct {
	quota   int
	origins []origin
	stages  []stage
}

type stage struct {
	task    *task
	sources []source
	// exits and entries hold route groups. The hop from exit x to entry n is arc firstHop + x*len(entries) + n.
	exits, entries []int
	firstHop       int
	// The hosts of entry n are members[n], and the arc into host h is enter[h].
	members [][]int
	entryOf []int
	enter   []int
}

type source struct {
	site, exit int
	// stay is noArc if the site is no host, and host is then meaningless.
	stay, leave, host int
}

func (s *stage) hop(exit, entry int) int { return s.firstHop + exit*len(s.entries) + entry }

func (s *stage) source(site int) *source {
	i, _ := slices.BinarySearchFunc(s.sources, site, func(s source, site int) int { return s.site - site })
	return &s.sources[i]
}

func (l *layout) stage(d decision) *stage {
	streams := l.streams[d.class]
	for i := range streams[1:] {
		if streams[i].quota == l.quotaOf[d.origin] {
			return &streams[i].stages[d.task]
		}
	}
	return &streams[len(streams)-1].stages[d.task]
}

func newLayout(f *compiledFleet) *layout {
	l := &layout{compiledFleet: f, streams: make([][]stream, len(f.classes))}
	arcs := 0
	for i := range f.classes {
		l.streams[i] = f.splitByQuota(&f.classes[i], len(f.classes[i].tasks))
		for k := range l.streams[i] {
			f.watch.Check()
			arcs += l.planStages(&f.classes[i], &l.streams[i][k])

		}
	}
	l.problem.Arcs = make([]flowdev.Arc, 0, arcs)
	for i, streams := range l.streams {
		for k := range streams {
			l.addStream(&f.classes[i], &streams[k])
		}
	}
	l.addResources()
	return l
}

func (f *compiledFleet) splitByQuota(c *class, tasks int) []stream {
	var streams []stream
	for _, o := range c.origins {
		quota := noQuota
		if tasks > 1 {
			quota = f.quotaOf[o.site]
		}
		i := slices.IndexFunc(streams, func(s stream) bool { return s.quota == quota })
		if i < 0 {
			i, streams = len(streams), append(streams, stream{quota: quota})
		}
		streams[i].origins = append(streams[i].origins, o)
	}
	return streams
}

// planStages groups the sources and hosts, and returns a bound on the number of arcs.
func (l *layout) planStages(c *class, s *stream) (arcs int) {
	s.stages = make([]stage, len(c.tasks))
	for t := range s.stages {
		st := &s.stages[t]
		l.watch.Check()
		st.task = &c.tasks[t]
		exits, entries := newNumbering(&l.routes.from), newNumbering(&l.routes.to)
		if t == 0 {
			for _, o := range s.origins {
				st.sources = append(st.sources, source{site: o.site, exit: exits.of(o.site)})
			}
		} else {
			for _, h := range c.tasks[t-1].hosts {
				st.sources = append(st.sources, source{site: h.site, exit: exits.of(h.site)})
			}
		}
		st.entryOf, st.enter = make([]int, len(st.task.hosts)), make([]int, len(st.task.hosts))
		for h, host := range st.task.hosts {
			entry := entries.of(host.site)
			if entry == len(st.members) {
				st.members = append(st.members, nil)
			}
			st.entryOf[h], st.members[entry] = entry, append(st.members[entry], h)
		}
		st.exits, st.entries = exits.groups, entries.groups
		arcs += 2*len(st.sources) + len(st.exits)*len(st.entries) + len(st.enter)
	}
	return arcs
}

// numbering gives consecutive numbers to the route groups that it meets.
type numbering struct {
	grouping *grouping
	groups   []int
	// next is one more than each group's number.
	next []int
}

func newNumbering(g *grouping) *numbering {
	return &numbering{grouping: g, next: make([]int, len(g.member))}
}

func (n *numbering) of(site int) int {
	group := n.grouping.of[site]
	if n.next[group] == 0 {
		n.groups = append(n.groups, group)
		n.next[group] = len(n.groups)
	}
	return n.next[group] - 1
}

func (l *layout) addArc(arc flowdev.Arc) int {
	l.problem.Arcs = append(l.problem.Arcs, arc)
	return len(l.problem.Arcs) - 1
}

func (l *layout) addStream(c *class, s *stream) {
	for t := range s.stages {
		st := &s.stages[t]
		sources := len(l.problem.Supply)
		exits := sources + len(st.sources)
		entries := exits + len(st.exits)
		hosts := entries + len(st.entries)
		l.problem.Supply = append(l.problem.Supply, make([]float64, hosts-sources)...)
		run := func(from, host int) int {
			to := hosts + host
			if t == len(s.stages)-1 {
				to = flowdev.Sink
			}
			return l.addArc(flowdev.Arc{From: from, To: to, Uses: st.task.hosts[host].uses})
		}
		for i := range st.sources {
			src := &st.sources[i]
			if t == 0 {
				l.problem.Supply[sources+i] = s.origins[i].rate
			}
			src.stay = noArc
			if host, runsHere := st.task.hostIndex(src.site); runsHere {
				src.host, src.stay = host, run(sources+i, host)
			}
			src.leave = l.addArc(flowdev.Arc{From: sources + i, To: exits + src.exit})
		}
		st.firstHop = len(l.problem.Arcs)
		for x, from := range st.exits {
			l.watch.Check()
			for n, to := range st.entries {
				price, uses := l.priceHop(c, s, from, to)
				l.addArc(flowdev.Arc{From: exits + x, To: entries + n, Price: price, Uses: uses})
			}
		}
		for n, members := range st.members {
			for _, host := range members {
				st.enter[host] = run(entries+n, host)
			}
		}
	}
}

func (l *layout) priceHop(c *class, s *stream, from, to int) (float64, []flowdev.Use) {
	r := l.routes.betweenGroups(from, to)
	uses := r.appendUses(nil, c)
	quota := l.quotaOf[l.routes.from.member[from]]
	if quota != noQuota && quota != l.quotaOf[l.routes.to.member[to]] && (len(c.tasks) == 1 || quota == s.quota) {
		uses = append(uses, flowdev.Use{Resource: l.resources + quota, Amount: 1})
	}
	return l.objective.searchOpen() * (r.latency + l.objective.costPrice*c.transfer*r.cost), uses
}

func (l *layout) addResources() {
	p := &l.problem
	p.Resources, p.Blocks = make([]flowdev.Resource, 0, l.resources+len(l.quotas)), make([]flowdev.Block, len(l.stations))
	for i := range l.stations {
		s := &l.stations[i]
		p.Blocks[i] = flowdev.Block{First: s.first, Count: len(s.bounds), Cost: s, Convex: s.convex, Work: s.work}
		p.Resources = append(p.Resources, s.bounds...)
	}
	for j := range p.Resources {
		// The cost of a mere trace stays finite, so the search may rest against it, and must leave room for rounding.
		if l.isTaken(j) {
			p.Resources[j].Capacity -= max(0, p.Resources[j].Capacity-p.Resources[j].Base) / 2
		}
	}
	for quota, rate := range l.quotaRates() {
		allowed := l.quotas[quota].GetMaxLeavingShare() * rate
		p.Resources = append(p.Resources, flowdev.Resource{Capacity: allowed, Bound: flowdev.Quota})
	}
}

// quotaRates returns the arrival rate in each zone that has a quota.
func (f *compiledFleet) quotaRates() []float64 {
	rates := make([]float64, len(f.quotas))
	for _, c := range f.classes {
		for _, o := range c.origins {
			if quota := f.quotaOf[o.site]; quota != noQuota {
				rates[quota] += o.rate
			}
		}
	}
	return rates
}
