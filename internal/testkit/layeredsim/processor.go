package layeredsim

import (
	"container/heap"
	"math"

	"github.com/sluice-lb/sluice/mva/layered"
)

type processor struct {
	sharing bool
	cores   int
	speed   float64
	busy    gauge
	// line waits for a core. An event's time is its demand.
	line []event

	// shared is ordered by the attained service at which each slice ends.
	shared            agenda
	attained, updated float64
	// version outdates the completion that was scheduled before the last change.
	version int
}

func newProcessor(declared layered.Processor) *processor {
	p := &processor{sharing: declared.Scheduling == layered.Sharing, cores: max(1, declared.Cores), speed: declared.Speed}
	if p.speed == 0 {
		p.speed = 1
	}
	if declared.Scheduling == layered.Delay {
		p.cores = math.MaxInt
	}
	return p
}

func (s *simulation) compute(p *processor, demand float64, done func()) {
	switch {
	case p.sharing:
		p.advance(s.now)
		heap.Push(&p.shared, event{time: p.attained + demand/p.speed, do: done})
		s.reschedule(p)
	case p.busy.level == p.cores:
		p.line = append(p.line, event{time: demand, do: done})
	default:
		p.busy.set(s.now, p.busy.level+1)
		s.after(demand/p.speed, func() {
			p.busy.set(s.now, p.busy.level-1)
			if len(p.line) > 0 {
				next := p.line[0]
				p.line = p.line[1:]
				s.compute(p, next.time, next.do)
			}
			done()
		})
	}
}

func (p *processor) share() float64 { return min(1, float64(p.cores)/float64(len(p.shared))) }

func (p *processor) advance(now float64) {
	p.attained, p.updated = p.attained+(now-p.updated)*p.share(), now
}

func (s *simulation) reschedule(p *processor) {
	p.version++
	p.busy.set(s.now, min(p.cores, len(p.shared)))
	if len(p.shared) == 0 {
		return
	}
	version := p.version
	s.after(max(0, p.shared[0].time-p.attained)/p.share(), func() {
		if version != p.version {
			return
		}
		p.advance(s.now)
		finished := heap.Pop(&p.shared).(event)
		s.reschedule(p)
		finished.do()
	})
}
