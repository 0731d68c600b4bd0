package learn

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	defaultMemory = 200.0
	// keptUnlisted is for how many seconds of reports a site, class or origin outlives its last mention.
	keptUnlisted = 3600.0
)

// Options configure a Learner.
type Options struct {
	// Memory is the seconds over which evidence fades, or longer where jobs are long. Zero means 200.
	Memory float64
}

// Work is a class, or one of its tasks. Doors know only of classes.
type Work struct{ Class, Task string }

func compareWork(a, b Work) int {
	return cmp.Or(cmp.Compare(a.Class, b.Class), cmp.Compare(a.Task, b.Task))
}

// Learner holds one belief about a fleet. Observe and Forget may be called at any time, and hold up
// nothing. The other methods are for one caller at a time.
type Learner struct {
	memory float64

	mu        sync.Mutex // guards the fields below
	inbox     map[doorKey]*delivery
	forgotten []string

	advanced time.Time // when reports were last taken in
	// age is the seconds that reports have covered. It stands still while every door is silent.
	age                   float64
	doors                 map[doorKey]*door
	origins               map[string]*origin
	sites                 map[string]*site
	classes               map[string]float64 // the age at each one's last job
	placements, sightings int
	common                commonGround
	population            population
	// begun says that enough jobs have ended to do better than least-connections.
	begun bool
}

type delivery struct {
	at      time.Time
	reports []*sluicev1.ReportDoorRequest
}

// New returns a learner that knows nothing.
func New(options Options) *Learner {
	return &Learner{
		memory: cmp.Or(options.Memory, defaultMemory), inbox: map[doorKey]*delivery{},
		doors: map[doorKey]*door{}, origins: map[string]*origin{}, sites: map[string]*site{}, classes: map[string]float64{},
	}
}

// Observe keeps a door's report for the next Advance, or refuses it whole. It must not be changed afterwards.
func (l *Learner) Observe(now time.Time, report *sluicev1.ReportDoorRequest) error {
	if err := check(report); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	key := doorKey{report.GetOrigin(), report.GetDoor()}
	d := l.inbox[key]
	if d == nil {
		if len(l.inbox) >= maxDoors {
			return fmt.Errorf("at most %d doors may report", maxDoors)
		}
		d = &delivery{}
		l.inbox[key] = d
	}
	d.at, d.reports = now, append(d.reports[max(0, len(d.reports)+1-maxPending):], report)
	return nil
}

// Forget drops all that has been learnt of a site or an origin, at the next Advance.
func (l *Learner) Forget(name string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.forgotten = append(l.forgotten, name)
}

// Advance takes in the reports observed since the last call, and revises the beliefs.
func (l *Learner) Advance(now time.Time) {
	l.mu.Lock()
	inbox, forgotten := l.inbox, l.forgotten
	l.inbox, l.forgotten = make(map[doorKey]*delivery, len(inbox)), nil
	l.mu.Unlock()

	for _, name := range forgotten {
		l.drop(name)
	}
	covered := 0.0
	for _, key := range slices.SortedFunc(maps.Keys(inbox), compareDoors) {
		covered = max(covered, l.admit(key, inbox[key]))
	}
	l.dropLapsedDoors(now)
	elapsed := 0.0
	if covered > 0 {
		// A gap in the reports is no evidence that time has changed anything.
		elapsed, l.advanced = min(max(0, now.Sub(l.advanced).Seconds()), 2*covered), now
		l.age += elapsed
	}
	sites := l.sortedSites()
	for _, s := range sites {
		s.advance(elapsed, l.memory, &l.common)
	}
	l.common = findCommonGround(sites)
	if covered > 0 {
		advanceEbbs(sites, l.population.advance(sites, elapsed), l.age, elapsed)
		l.advanceOrigins(elapsed)
		l.dropUnlisted()
	}
	l.begun = l.begun || hasEnoughJobs(sites)
}

func (l *Learner) sortedSites() []*site {
	return slices.SortedFunc(maps.Values(l.sites), func(a, b *site) int { return cmp.Compare(a.name, b.name) })
}

// site returns nil if there is no room for a new one.
func (l *Learner) site(name string) *site {
	if l.sites[name] == nil && len(l.sites) < maxSites {
		l.sites[name] = newSite(name)
	}
	return l.sites[name]
}

// service returns nil if there is no room for a new one.
func (l *Learner) service(s *site, work Work) *service {
	at, known := slices.BinarySearchFunc(s.services, work, func(v *service, w Work) int { return compareWork(v.work, w) })
	if !known {
		if l.placements >= maxPlacements {
			return nil
		}
		l.placements++
		s.services = slices.Insert(s.services, at, &service{work: work, scv: 1})
	}
	return s.services[at]
}

// noteClass says whether there is room for the class.
func (l *Learner) noteClass(class string) bool {
	if _, known := l.classes[class]; !known && len(l.classes) >= maxClasses {
		return false
	}
	l.classes[class] = l.age
	return true
}

func (l *Learner) drop(name string) {
	for key, d := range l.doors {
		if key.origin == name {
			l.dropDoor(d)
		}
		delete(d.sightings, name)
	}
	if s := l.sites[name]; s != nil {
		l.placements, l.sightings = l.placements-len(s.services), l.sightings-len(s.sightings)
	}
	delete(l.sites, name)
	delete(l.origins, name)
	for _, o := range l.origins {
		delete(o.reach, name)
	}
}

func (l *Learner) dropUnlisted() {
	stale := func(last float64) bool { return l.age-last > max(keptUnlisted, l.memory) }
	for name, o := range l.origins {
		if stale(o.heard) {
			delete(l.origins, name)
		}
	}
	for name, s := range l.sites {
		if len(s.sightings) > 0 {
			s.listed = l.age
		} else if s.seenByDoors && stale(s.listed) {
			l.drop(name)
		}
	}
	for class, last := range l.classes {
		if !stale(last) {
			continue
		}
		delete(l.classes, class)
		for _, o := range l.origins {
			delete(o.rates, class)
		}
		for _, s := range l.sites {
			l.placements -= s.dropWork(Work{Class: class})
		}
	}
}

// jobsToBegin is how many jobs must have ended for each site before doors leave least-connections.
const jobsToBegin = 8

func hasEnoughJobs(sites []*site) bool {
	var jobs, count float64
	for _, s := range sites {
		if len(s.sightings) > 0 {
			jobs, count = jobs+s.ended, count+1
		}
	}
	return count > 0 && jobs >= jobsToBegin*count
}
