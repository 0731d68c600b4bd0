package learn

import (
	"maps"
	"math"
	"slices"
)

const (
	// quorum is the fewest doors among which one can be outvoted.
	quorum = 3
	// recordMemory is the seconds over which a door's record at a site fades, and leastRecord the jobs that give it a vote.
	recordMemory, leastRecord = 20.0, 3.0
	// Doors may differ by this factor with no suspicion, since the model is only roughly right for each.
	honestSpread = 2.0
	// chanceDeviance is how far beyond that chance may take an honest door. It is five standard errors.
	chanceDeviance = 12.5
	// errorMargin is how far a door's share of failures may exceed the middle door's, beyond chance.
	errorMargin = 0.1
	// A door's arrivals are believed up to this many times the jobs that it shows at its sites, plus spareRate a second.
	arrivalsPerJob, spareRate = 3.0, 10.0
	// Below this weight a door is called doubted.
	doubtedTrust = 0.05
)

// record is how a door's account of a site has compared with the belief. Doors of the same site see the
// same queue, so one whose account is far from the middle one is given little weight.
type record struct {
	// done and expected are in jobs' worth of work.
	done, expected float64
	ended, errors  float64
	trust          float64
}

func (r *record) fade(elapsed float64) {
	keep := math.Exp(-elapsed / recordMemory)
	r.done, r.expected, r.ended, r.errors = keep*r.done, keep*r.expected, keep*r.ended, keep*r.errors
}

// weighDoors revises the trust in each door, given the window's observations.
func (s *site) weighDoors(window []observation, elapsed float64) {
	if len(s.sightings) < quorum || !s.fit.made() {
		for _, seen := range s.sightings {
			seen.trust = 1
		}
		return
	}
	size, unit := s.change.size(s), s.workUnit()
	for _, seen := range s.sightings {
		seen.fade(elapsed)
	}
	for i := range window {
		o := &window[i]
		o.by.done += o.done * o.service.seconds / unit
		o.by.expected += o.busy(size, s.change.slowdown()) / unit
	}
	var paces []float64
	for _, seen := range s.sightings {
		if max(seen.done, seen.expected) >= leastRecord {
			paces = append(paces, (seen.done+1)/(seen.expected+1))
		}
	}
	if len(paces) < quorum {
		return // Whoever was doubted stays so.
	}
	pace := median(paces)
	for _, seen := range s.sightings {
		fair := min(max(seen.done, pace*seen.expected/honestSpread), pace*(seen.expected+1)*honestSpread)
		seen.trust = min(1, math.Pow(chanceDeviance/max(poissonDeviance(seen.done, fair), 1), 2))
	}
}

// poissonDeviance is the log-likelihood that a count loses under a mean other than itself.
func poissonDeviance(count, mean float64) float64 {
	if count == 0 {
		return mean
	}
	return mean - count + count*math.Log(count/mean)
}

// Outcome counts the jobs of one class that ended at one site in the latest Advance.
type Outcome struct {
	Site, Class  string
	Jobs, Errors float64
}

// countOutcomes leaves out the doors that see far more failures than the middle one does.
func (s *site) countOutcomes() {
	var shares []float64
	for _, seen := range s.sightings {
		for _, work := range seen.fresh {
			errors := float64(work.GetErrors())
			seen.ended, seen.errors = seen.ended+work.completions()+errors, seen.errors+errors
		}
		if len(s.sightings) >= quorum && seen.ended >= leastRecord {
			shares = append(shares, seen.errors/seen.ended)
		}
	}
	allowed := 1.0
	if len(shares) >= quorum {
		allowed = median(shares) + errorMargin
	}
	s.outcomes = nil
	for _, seen := range s.sightings {
		if fair := allowed * seen.ended; seen.errors > fair && poissonDeviance(seen.errors, fair) > chanceDeviance {
			continue
		}
		for _, work := range seen.fresh {
			if errors := float64(work.GetErrors()); work.completions()+errors > 0 {
				s.outcomes = append(s.outcomes, Outcome{s.name, work.GetClass(), seen.trust * (work.completions() + errors), seen.trust * errors})
			}
		}
	}
}

func (w freshWork) completions() (jobs float64) {
	for _, level := range w.GetLevels() {
		jobs += float64(level.GetCompletions())
	}
	return jobs
}

// Outcomes returns what the latest Advance took in. A site and class may be listed once for each door.
func (l *Learner) Outcomes() (all []Outcome) {
	for _, s := range l.sortedSites() {
		all = append(all, s.outcomes...)
	}
	return all
}

// limitRates holds a door's arrivals to what its own account of the sites bears out.
func (d *door) limitRates(handled float64) {
	total := d.totalRate()
	if most := arrivalsPerJob*handled + spareRate; total > most {
		for class := range d.rates {
			d.rates[class] *= most / total
		}
		total = most
	}
	d.volume += usualGain * (total - d.volume)
}

func (d *door) totalRate() (total float64) {
	for _, class := range slices.Sorted(maps.Keys(d.rates)) {
		total += d.rates[class]
	}
	return total
}

// doubtedAt names a site of which the door's account is not believed, or returns "".
func (d *door) doubtedAt() (site string) {
	for name, s := range d.sightings {
		if s.trust < doubtedTrust && (site == "" || name < site) {
			site = name
		}
	}
	return site
}

// Doubt is a door whose account of a site disagrees with the other doors'.
type Doubt struct{ Origin, Door, Site string }

// Doubts lists the doors that are not believed just now.
func (l *Learner) Doubts() (all []Doubt) {
	for _, key := range slices.SortedFunc(maps.Keys(l.doors), compareDoors) {
		if site := l.doors[key].doubtedAt(); site != "" {
			all = append(all, Doubt{key.origin, key.name, site})
		}
	}
	return all
}

// median sorts the values, of which there must be some.
func median(values []float64) float64 {
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}
