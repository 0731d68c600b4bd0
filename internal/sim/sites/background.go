package sites

import (
	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/sim/event"
)

func (s *Site) startBackground() {
	replicas := fleet.Replicas(s.declared)
	for k, declared := range s.declared.GetBackground() {
		for replica := 0; declared.GetRate() > 0 && replica < replicas; replica++ {
			s.fleet.startStream(s.Background[k], replica, declared.GetRate(), fleet.StreamSCV(declared))
		}
		for job := range replicas * int(declared.GetPopulation()) {
			s.fleet.startClosedJob(s.Background[k], job%replicas, declared.GetThinkTime())
		}
	}
}

func (f *Fleet) startStream(work *Work, replica int, rate, scv float64) {
	random := f.random.Split()
	var idle []*Visit
	newVisit := func() (v *Visit) {
		v = NewVisit(func() { idle, f.openBackground = append(idle, v), f.openBackground-1 })
		return v
	}
	next := &event.Timer{}
	next.Value = func() {
		f.calendar.Set(next, varied(1/rate, scv, &random))
		if len(idle) == 0 {
			idle = append(idle, newVisit())
		}
		v := idle[len(idle)-1]
		idle, f.openBackground = idle[:len(idle)-1], f.openBackground+1
		v.startAt(work, replica, random.Split())
	}
	f.calendar.Set(next, random.Exponential(1/rate))
}

func (f *Fleet) startClosedJob(work *Work, replica int, thinkTime float64) {
	random := f.random.Split()
	wake := &event.Timer{}
	think := func() { f.calendar.Set(wake, random.Exponential(thinkTime)) }
	v := NewVisit(think)
	wake.Value = func() { v.startAt(work, replica, random.Split()) }
	think()
}
