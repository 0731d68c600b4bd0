package learn

import (
	"cmp"
	"slices"
	"time"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// A door lapses after this many of its windows, and at least leastDoorLife.
	doorLifeWindows, leastDoorLife = 3, 3 * time.Second
	// usualGain is the weight of one report in a door's usual count at a site.
	usualGain = 0.1
)

type doorKey struct{ origin, name string }

func compareDoors(a, b doorKey) int {
	return cmp.Or(cmp.Compare(a.origin, b.origin), cmp.Compare(a.name, b.name))
}

// door is one balancer that is reporting.
type door struct {
	doorKey
	heard  time.Time
	window float64
	// rates are those of its latest reports, by class, and volume is their running total.
	rates     map[string]float64
	volume    float64
	sightings map[string]*sighting // by site
}

// sighting is one site as one door sees it.
type sighting struct {
	door    *door
	site    *site
	classes []string
	// mean and variance are of the door's jobs in flight there in its latest reports, and usual is a running mean.
	mean, variance, usual float64
	// fresh is the work that has not yet been taken in.
	fresh []freshWork
	record
}

type freshWork struct {
	service *service
	*sluicev1.DoorWork
}

// admit takes in a door's reports, and returns the seconds that they cover.
func (l *Learner) admit(key doorKey, delivered *delivery) (covered float64) {
	d := l.doors[key]
	if d == nil {
		if len(l.doors) >= maxDoors || l.origin(key.origin) == nil {
			return 0
		}
		d = &door{doorKey: key, sightings: map[string]*sighting{}}
		l.doors[key] = d
	}
	latest := delivered.reports[len(delivered.reports)-1]
	l.list(d, latest.GetSites())
	d.heard, d.window, d.rates = delivered.at, latest.GetWindow(), map[string]float64{}
	for _, report := range delivered.reports {
		covered += report.GetWindow()
	}
	handled := 0.0
	for _, report := range delivered.reports {
		for class, jobs := range report.GetArrivals() {
			if jobs > 0 && l.noteClass(class) {
				d.rates[class] += jobs / covered
			}
		}
		for _, site := range report.GetSites() {
			if s := d.sightings[site.GetName()]; s != nil {
				handled += l.take(s, site, covered)
			}
		}
	}
	for _, s := range d.sightings {
		s.variance = max(0, s.variance-s.mean*s.mean)
		s.usual += usualGain * (s.mean - s.usual)
	}
	d.limitRates(handled / covered)
	return covered
}

// list makes a door's sightings those of its latest report, with nothing in them yet.
func (l *Learner) list(d *door, listed []*sluicev1.DoorSite) {
	before := d.sightings
	d.sightings = make(map[string]*sighting, len(listed))
	for _, entry := range listed {
		s := before[entry.GetName()]
		delete(before, entry.GetName())
		if s == nil {
			at := l.site(entry.GetName())
			if at == nil || l.sightings >= maxSightings {
				continue
			}
			s = &sighting{door: d, site: at, record: record{trust: 1}}
			at.join(s)
			l.sightings++
		}
		s.classes, s.mean, s.variance = entry.GetClasses(), 0, 0
		d.sightings[entry.GetName()] = s
	}
	for _, s := range before {
		l.dropSighting(s)
	}
}

// take adds one report's part to a sighting, and returns the jobs that it accounts for.
func (l *Learner) take(s *sighting, site *sluicev1.DoorSite, covered float64) (jobs float64) {
	s.variance += site.GetSquareJobSeconds() / covered
	for _, work := range site.GetWork() {
		most := 0.0
		for _, level := range work.GetLevels() {
			s.mean += level.GetJobSeconds() / covered
			jobs, most = jobs+float64(level.GetCompletions()), max(most, float64(level.GetInFlight()))
		}
		jobs += most + float64(work.GetErrors())
		if l.noteClass(work.GetClass()) {
			if v := l.service(s.site, Work{Class: work.GetClass()}); v != nil {
				s.fresh = append(s.fresh, freshWork{v, work})
			}
		}
	}
	return jobs
}

func (l *Learner) dropLapsedDoors(now time.Time) {
	for _, d := range l.doors {
		if now.Sub(d.heard) > max(time.Duration(doorLifeWindows*d.window*float64(time.Second)), leastDoorLife) {
			l.dropDoor(d)
		}
	}
}

func (l *Learner) dropDoor(d *door) {
	for _, s := range d.sightings {
		l.dropSighting(s)
	}
	d.sightings = nil
	delete(l.doors, d.doorKey)
}

func (l *Learner) dropSighting(s *sighting) {
	s.site.sightings = slices.DeleteFunc(s.site.sightings, func(other *sighting) bool { return other == s })
	l.sightings--
}
