// Package layeredsim simulates a layered model, event by event, as a check on the solver.
// It shares nothing with the solver but the model and its written-out form.
package layeredsim

import (
	"container/heap"
	"math/rand/v2"

	"github.com/sluice-lb/sluice/mva/layered"
)

// Options set the length of a run.
type Options struct {
	// Events is how many are measured, after a warm-up of a quarter as many.
	Events int
	Seed   uint64
}

// Result holds means over the replicas, by name.
type Result struct {
	Tasks, Entries, Processors map[string]Measured
}

// Measured is what one replica of a task, entry or processor did.
type Measured struct {
	Throughput, Busy float64
	// ResponseTime is set for entries. It ends with the reply, or for a reference task with the last phase.
	ResponseTime float64
}

type simulation struct {
	random *rand.Rand
	now    float64
	agenda agenda
	serial int

	processors []*processor
	tasks      []*task
}

// Run simulates a model that has no faults.
func Run(m *layered.Model, options Options) Result {
	s := &simulation{random: rand.New(rand.NewPCG(options.Seed, 0))}
	s.build(m.WrittenOut())
	s.run(options.Events / 4)
	start := s.now
	for _, p := range s.processors {
		p.busy.restart(start)
	}
	for _, t := range s.tasks {
		t.busy.restart(start)
		for _, e := range t.entries {
			e.replies, e.responseTimes = 0, 0
		}
	}
	s.run(options.Events)
	return s.result(m, s.now-start)
}

func (s *simulation) run(events int) {
	for ; events > 0 && len(s.agenda) > 0; events-- {
		next := heap.Pop(&s.agenda).(event)
		s.now = next.time
		next.do()
	}
}

func (s *simulation) after(delay float64, do func()) {
	s.serial++
	heap.Push(&s.agenda, event{s.now + delay, s.serial, do})
}

// result relies on the written-out model keeping the order of the original.
func (s *simulation) result(m *layered.Model, elapsed float64) Result {
	result := Result{Tasks: map[string]Measured{}, Entries: map[string]Measured{}, Processors: map[string]Measured{}}
	processors, tasks := s.processors, s.tasks
	for _, declared := range m.Processors {
		replicas, busy := max(1, declared.Replicas), 0.0
		for _, p := range processors[:replicas] {
			busy += p.busy.total(s.now)
		}
		result.Processors[declared.Name] = Measured{Busy: busy / elapsed / float64(replicas)}
		processors = processors[replicas:]
	}
	for _, declared := range m.Tasks {
		replicas := max(1, declared.Replicas)
		observed := elapsed * float64(replicas)
		var measured Measured
		for _, t := range tasks[:replicas] {
			measured.Busy += t.busy.total(s.now) / observed
		}
		for i, e := range declared.Entries {
			var replies, times float64
			for _, t := range tasks[:replicas] {
				replies, times = replies+t.entries[i].replies, times+t.entries[i].responseTimes
			}
			result.Entries[e.Name] = Measured{Throughput: replies / observed, ResponseTime: times / max(1, replies)}
			measured.Throughput += replies / observed
		}
		result.Tasks[declared.Name], tasks = measured, tasks[replicas:]
	}
	return result
}

// gauge integrates a level over time.
type gauge struct {
	level       int
	area, since float64
}

func (g *gauge) total(now float64) float64 { return g.area + float64(g.level)*(now-g.since) }

func (g *gauge) set(now float64, level int) { g.area, g.since, g.level = g.total(now), now, level }

func (g *gauge) restart(now float64) { g.area, g.since = 0, now }

type event struct {
	time   float64
	serial int
	do     func()
}

// agenda is a heap of events. Those at the same time keep their order.
type agenda []event

func (a agenda) Len() int      { return len(a) }
func (a agenda) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(e any)   { *a = append(*a, e.(event)) }

func (a agenda) Less(i, j int) bool {
	return a[i].time < a[j].time || a[i].time == a[j].time && a[i].serial < a[j].serial
}

func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}
