package layered

import (
	"cmp"
	"slices"

	"github.com/sluice-lb/sluice/internal/contain"
)

// graph is a model with its names resolved, and the working values of one solution.
// Every figure in it is for one replica.
type graph struct {
	// tasks has callers before their callees. Processors follow them in stations.
	tasks, stations []*station
	// declared has the tasks in the model's order.
	declared []*station
	entries  []*entry
	// queued are the visits that can wait.
	queued []*visit
	// outside are the visits from outside the model. Their rates are multiplied by factor.
	outside []*visit
	factor  float64
	// flooded makes the factor as high as the model can serve.
	flooded bool
	// lopsided says that it matters which replicas are wired together.
	lopsided bool
	watch    *contain.Watch
}

// station is a task or a processor.
type station struct {
	name  string
	watch *contain.Watch
	// rank is the index in graph.stations.
	rank int
	// servers is 0 if there is one for every request.
	servers, replicas  float64
	reference, sharing bool
	thinkTime          float64
	entries            []*entry
	visits             []*visit
	// above lists the tasks whose calls lead here, callers first.
	above []ancestor
	// gates are those of which every request here holds a thread.
	gates []*station
	// ample says that a gate lets through no more requests than there are servers.
	ample bool

	// busy is the number of servers held. Until the iteration settles it may exceed servers.
	busy float64
	// binding, from 0 to 1, is how far the number of threads limits the requests below.
	binding float64
	// fed and steady, from 0 to 1, describe the station as a source.
	fed, steady float64
	// knee is what limits a pool from below, and votes accumulates its next value.
	knee  knee
	votes kneeVotes
	pace  pace
	// outsideWait is that of a request from outside the model.
	outsideWait float64
	// leastWaiting is the fewest requests that the next waits may leave waiting.
	leastWaiting float64
	// The intensities start the next searches in queue.solve and queue.openAt.
	intensity, closedIntensity, openIntensity float64
}

func (s *station) queues() bool { return s.servers > 0 && !s.reference }

// admitted is the share of its requests that a pool passes on: no more than
// its threads can do, whatever an unsettled iteration offers it.
func (s *station) admitted() float64 {
	if s.queues() && s.busy > s.servers {
		return s.servers / s.busy
	}
	return 1
}

type entry struct {
	name string
	// index is that among the task's entries.
	index  int
	task   *station
	phases []*phase
	// callers include the visit from outside, if there is one.
	callers []*visit
	outside *visit

	throughput float64
	// reply is the first phase, and after the rest.
	reply, after span
	// mine is, for each entry of the task, the part of its requests that come from the same user
	// or thread as a request to this entry. Those cannot be present when that request arrives.
	mine []float64
}

func (e *entry) holding() span { return e.reply.plus(e.after) }

type phase struct {
	entry     *entry
	first     bool
	exact     bool
	thinkTime float64
	// slices is the visit to the processor, or nil if there is no demand.
	slices *visit
	calls  []*visit

	time span
	// lost is the part of its time that the user or thread behind this phase spends in queues.
	lost float64
	// source is what limits the requests that this phase makes.
	source source
	// binding is the share of those that one user or thread of the source stands for.
	binding float64
	// below and own are the working values of station.ownTraffic.
	below, own traffic
}

// visit is a stream of calls to an entry, or of slices to a processor.
type visit struct {
	// from is nil for requests from outside, whose rate is count.
	from *phase
	at   *station
	// to is nil at a processor, where slice is the service time.
	to    *entry
	slice span
	// count is the number of visits to each of fanOut replicas in one run of the phase.
	count, fanOut, fanIn float64

	wait, nextWait float64
	// scale is a typical wait, to judge changes by.
	scale float64
	// rate is the arrival rate at one replica.
	rate float64
	// overlap is the wait, at a single thread, for the later phases of the caller's own last request.
	overlap float64
	// relief is the number of the station's threads that wait, further down, for this visit's caller.
	relief   float64
	all, own traffic
}

func (v *visit) reply() span {
	if v.to == nil {
		return v.slice
	}
	return v.to.reply
}

func (v *visit) after() span {
	if v.to == nil {
		return span{}
	}
	return v.to.after
}

// newGraph resolves a model without faults. The entries named in open get a visit from outside, whatever their rate.
func newGraph(watch *contain.Watch, c *checker, open []string) *graph {
	g := &graph{watch: watch, declared: make([]*station, len(c.Tasks))}
	for _, t := range c.order {
		g.declared[t] = g.addTask(c.Tasks[t], open)
	}
	g.tasks = g.stations[:len(c.Tasks):len(c.Tasks)]
	for _, processor := range c.Processors {
		s := g.addStation(processor.Name, processor.Cores, processor.Replicas)
		s.sharing = processor.Scheduling == Sharing
		if processor.Scheduling == Delay {
			s.servers = 0
		}
	}
	for t, task := range c.Tasks {
		for e, declared := range task.Entries {
			for p, work := range declared.Phases {
				g.addPhase(c, task, g.declared[t].entries[e], work, p == 0)
			}
		}
	}
	for _, s := range g.stations {
		watch.Check()
		g.lopsided = !s.findAncestors() || g.lopsided
		if s.findGates(); s.queues() {
			g.queued = append(g.queued, s.visits...)
		}
	}
	return g
}

func (g *graph) addStation(name string, servers, replicas int) *station {
	s := &station{name: name, watch: g.watch, rank: len(g.stations), servers: float64(max(0, orOne(servers))), replicas: float64(orOne(replicas))}
	g.stations = append(g.stations, s)
	return s
}

func (g *graph) addTask(task Task, open []string) *station {
	s := g.addStation(task.Name, task.Threads, task.Replicas)
	s.reference, s.thinkTime = task.Reference, task.ThinkTime
	for i, declared := range task.Entries {
		g.watch.Check()
		e := &entry{name: declared.Name, index: i, task: s, mine: make([]float64, len(task.Entries))}
		if declared.Rate > 0 || slices.Contains(open, e.name) {
			e.outside = &visit{at: s, to: e, count: declared.Rate}
			e.callers, s.visits = append(e.callers, e.outside), append(s.visits, e.outside)
			g.outside = append(g.outside, e.outside)
		}
		s.entries, g.entries = append(s.entries, e), append(g.entries, e)
	}
	return s
}

func (g *graph) addPhase(c *checker, task Task, e *entry, work Phase, first bool) {
	p := &phase{entry: e, first: first, exact: work.ExactCalls, thinkTime: work.ThinkTime}
	e.phases = append(e.phases, p)
	slices := 1.0
	for _, call := range work.Calls {
		if call.Mean == 0 {
			continue
		}
		index := c.entries[call.Entry]
		to := g.declared[index.task].entries[index.entry]
		v := &visit{
			from: p, at: to.task, to: to, count: call.Mean,
			fanOut: float64(orOne(task.FanOut[to.task.name])), fanIn: float64(orOne(c.Tasks[index.task].FanIn[task.Name])),
		}
		p.calls, to.callers, v.at.visits = append(p.calls, v), append(to.callers, v), append(v.at.visits, v)
		slices += v.count * v.fanOut
	}
	if work.Demand == 0 {
		return
	}
	index := c.processors[task.Processor]
	host := g.stations[len(g.tasks)+index]
	mean, scv := work.Demand/cmp.Or(c.Processors[index].Speed, 1)/slices, 1.0
	if work.SCV != nil {
		scv = *work.SCV
	}
	p.slices = &visit{
		from: p, at: host, slice: span{mean: mean, variance: scv * mean * mean},
		count: slices, fanOut: 1, fanIn: e.task.replicas / host.replicas,
	}
	host.visits = append(host.visits, p.slices)
}
