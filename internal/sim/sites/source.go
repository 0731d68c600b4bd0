package sites

import (
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/sim/event"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Source is where the jobs of one class enter the fleet at one origin: a stream, or clients that wait for their answers.
type Source struct {
	// Class and Origin are indices into the model, and Index is one into Fleet.Sources.
	Class, Origin, Index int

	rate     float64
	calendar *event.Calendar
	random   event.Random
	next     event.Timer
	// A class whose arrivals are not Poisson has one stream. Its first source deals the jobs to all.
	scv    float64
	shares []*Source

	population int
	thinkTime  float64
	// awake holds the timers of the clients that are not thinking.
	awake []*event.Timer
}

func (f *Fleet) addSources(m *sluicev1.Model) {
	random := f.random.Split()
	for c, class := range m.GetClasses() {
		first := len(f.Sources)
		for origin, site := range m.GetSites() {
			if rate, clients := class.GetArrivals()[site.GetName()], class.GetPopulation()[site.GetName()]; rate > 0 || clients > 0 {
				f.Sources = append(f.Sources, &Source{
					Class: c, Origin: origin, Index: len(f.Sources), rate: rate, calendar: f.calendar, random: random.Split(),
					scv: fleet.ArrivalSCV(class), population: int(clients), thinkTime: class.GetThinkTime(),
				})
			}
		}
		if fleet.ArrivalSCV(class) != 1 && first < len(f.Sources) {
			f.Sources[first].shares = f.Sources[first:]
		}
	}
}

func (s *Source) start(arrive func(*Source, event.Random)) {
	switch {
	case s.population > 0:
		s.startClients(arrive)
	case s.scv == 1:
		s.startStream(s.rate, func() { arrive(s, s.random.Split()) })
	case s.shares != nil:
		s.startDealing(arrive)
	}
}

func (s *Source) startStream(rate float64, arrive func()) {
	s.next.Value = func() {
		s.calendar.Set(&s.next, varied(1/rate, s.scv, &s.random))
		arrive()
	}
	s.calendar.Set(&s.next, s.random.Exponential(1/rate))
}

func (s *Source) startDealing(arrive func(*Source, event.Random)) {
	total, upTo := 0.0, make([]float64, len(s.shares))
	for i, share := range s.shares {
		total += share.rate
		upTo[i] = total
	}
	s.startStream(total, func() {
		i, _ := slices.BinarySearch(upTo, total*s.random.Uniform())
		arrive(s.shares[i], s.random.Split())
	})
}

func (s *Source) startClients(arrive func(*Source, event.Random)) {
	for range s.population {
		timer := &event.Timer{}
		timer.Value = func() {
			s.awake = append(s.awake, timer)
			arrive(s, s.random.Split())
		}
		s.calendar.Set(timer, s.random.Exponential(s.thinkTime))
	}
}

// Finished tells the source that one of its jobs has left the fleet. An open stream takes no notice.
func (s *Source) Finished() {
	if last := len(s.awake) - 1; last >= 0 {
		s.calendar.Set(s.awake[last], s.random.Exponential(s.thinkTime))
		s.awake = s.awake[:last]
	}
}
