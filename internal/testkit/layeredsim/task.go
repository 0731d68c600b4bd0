package layeredsim

import (
	"math"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/sluice-lb/sluice/mva/layered"
)

type task struct {
	host      *processor
	reference bool
	threads   int
	entries   []*entry
	busy      gauge
	line      []*request
}

type entry struct {
	task                   *task
	phases                 []phase
	replies, responseTimes float64
}

type phase struct {
	layered.Phase
	// targets are the entries of Calls, and calls is their total mean.
	targets []*entry
	calls   float64
}

type request struct {
	entry   *entry
	arrived float64
	reply   func()
	phase   int
	// left is the calls still to make, if their number is exact.
	left []*entry
}

func (s *simulation) build(m *layered.Model) {
	hosts, entries := map[string]*processor{}, map[string]*entry{}
	for _, declared := range m.Processors {
		hosts[declared.Name] = newProcessor(declared)
		s.processors = append(s.processors, hosts[declared.Name])
	}
	for _, declared := range m.Tasks {
		t := &task{host: hosts[declared.Processor], reference: declared.Reference, threads: max(1, declared.Threads)}
		if declared.Threads == layered.Unlimited {
			t.threads = math.MaxInt
		}
		for _, e := range declared.Entries {
			entries[e.Name] = &entry{task: t}
			t.entries = append(t.entries, entries[e.Name])
		}
		s.tasks = append(s.tasks, t)
	}
	for i, declared := range m.Tasks {
		for _, e := range declared.Entries {
			entries[e.Name].link(e.Phases, entries)
			if e.Rate > 0 {
				s.stream(entries[e.Name], e.Rate)
			}
		}
		if t := s.tasks[i]; t.reference {
			for range t.threads {
				s.think(t.entries[0], declared.ThinkTime)
			}
		}
	}
}

func (e *entry) link(phases []layered.Phase, entries map[string]*entry) {
	e.phases = make([]phase, max(1, len(phases)))
	for i, declared := range phases {
		p := &e.phases[i]
		p.Phase = declared
		for _, call := range declared.Calls {
			p.targets, p.calls = append(p.targets, entries[call.Entry]), p.calls+call.Mean
		}
	}
}

func (s *simulation) stream(e *entry, rate float64) {
	s.after(s.random.ExpFloat64()/rate, func() {
		s.stream(e, rate)
		s.call(e, func() {})
	})
}

func (s *simulation) think(e *entry, mean float64) {
	s.after(mean*s.random.ExpFloat64(), func() { s.call(e, func() { s.think(e, mean) }) })
}

func (s *simulation) call(e *entry, reply func()) {
	r, t := &request{entry: e, arrived: s.now, reply: reply}, e.task
	if t.busy.level == t.threads {
		t.line = append(t.line, r)
		return
	}
	t.busy.set(s.now, t.busy.level+1)
	s.beginPhase(r)
}

func (s *simulation) beginPhase(r *request) {
	p := &r.entry.phases[r.phase]
	if p.ExactCalls {
		for i, call := range p.Calls {
			for range int(call.Mean) {
				r.left = append(r.left, p.targets[i])
			}
		}
	}
	if p.ThinkTime > 0 {
		s.after(p.ThinkTime*s.random.ExpFloat64(), func() { s.slice(r) })
	} else {
		s.slice(r)
	}
}

func (s *simulation) slice(r *request) {
	p := &r.entry.phases[r.phase]
	next := func() {
		if target := s.nextCall(r, p); target != nil {
			s.call(target, func() { s.slice(r) })
		} else {
			s.endPhase(r)
		}
	}
	demand := p.Demand / (1 + p.calls)
	switch {
	case demand == 0:
		next()
		return
	case p.SCV == nil:
		demand *= s.random.ExpFloat64()
	case *p.SCV > 0:
		demand *= distuv.Gamma{Alpha: 1 / *p.SCV, Beta: 1 / *p.SCV, Src: s.random}.Rand()
	}
	s.compute(r.entry.task.host, demand, next)
}

func (s *simulation) nextCall(r *request, p *phase) *entry {
	if p.ExactCalls {
		if len(r.left) == 0 {
			return nil
		}
		i, last := s.random.IntN(len(r.left)), len(r.left)-1
		target := r.left[i]
		r.left[i], r.left = r.left[last], r.left[:last]
		return target
	}
	draw := s.random.Float64() * (1 + p.calls)
	for i, call := range p.Calls {
		if draw -= call.Mean; draw < 0 {
			return p.targets[i]
		}
	}
	return nil
}

// endPhase sends a reply as an event of its own, so that the next phase reaches the processor before the caller.
func (s *simulation) endPhase(r *request) {
	e, t := r.entry, r.entry.task
	r.phase++
	last := r.phase == len(e.phases)
	if t.reference && last || !t.reference && r.phase == 1 {
		e.replies, e.responseTimes = e.replies+1, e.responseTimes+s.now-r.arrived
		s.after(0, r.reply)
	}
	switch {
	case !last:
		s.beginPhase(r)
	case len(t.line) > 0:
		next := t.line[0]
		t.line = t.line[1:]
		s.after(0, func() { s.beginPhase(next) })
	default:
		t.busy.set(s.now, t.busy.level-1)
	}
}
