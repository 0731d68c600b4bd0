package learn

import (
	"maps"
	"math"
	"slices"
)

const (
	// A rate is the mean over rateMemory seconds, or over leastRateJobs if those take longer.
	rateMemory, leastRateJobs = 20.0, 50.0
	// A rate whose last quickMemory seconds differ by stepScore standard errors starts again from those.
	quickMemory, stepScore = 2.0, 4.0
	// peakMemory is the seconds over which a load that has gone is still planned for.
	peakMemory = 120.0
	// peakMargin keeps the peaks that chance makes from counting as load.
	peakMargin = 0.9
)

// origin is a place where jobs enter.
type origin struct {
	heard float64 // the learner's age when it last had a door
	rates map[string]*rate
	// reach lists the classes that may go to each site. Nil means all.
	reach map[string][]string
	// peers is how many equal doors would see as much of the load each.
	peers float64
}

// rate follows a Poisson rate, steadily while it holds and quickly when it steps.
type rate struct {
	slow, quick tally
	peak        float64
}

type tally struct{ jobs, seconds float64 }

func (t *tally) add(rate, elapsed, memory float64) {
	keep := math.Exp(-elapsed / memory)
	t.jobs, t.seconds = keep*t.jobs+rate*elapsed, keep*t.seconds+elapsed
}

func (t tally) mean() float64 { return t.jobs / max(t.seconds, minWindow) }

func (r *rate) add(latest, elapsed float64) {
	r.quick.add(latest, elapsed, quickMemory)
	expected := r.slow.mean() * r.quick.seconds
	r.slow.add(latest, elapsed, min(max(rateMemory, leastRateJobs/r.slow.mean()), keptUnlisted))
	if 2*poissonDeviance(r.quick.jobs, expected+1) > stepScore*stepScore {
		r.slow = r.quick
	}
	r.peak *= math.Exp(-elapsed / peakMemory)
	if r.slow.seconds > 2*quickMemory {
		r.peak = max(r.peak, peakMargin*r.slow.mean())
	}
}

// origin returns nil if there is no room for a new one.
func (l *Learner) origin(name string) *origin {
	if l.origins[name] == nil && len(l.origins) < maxOrigins {
		l.origins[name] = &origin{heard: l.age, rates: map[string]*rate{}}
	}
	return l.origins[name]
}

func (l *Learner) advanceOrigins(elapsed float64) {
	byOrigin := map[string][]*door{}
	var volumes []float64
	for _, key := range slices.SortedFunc(maps.Keys(l.doors), compareDoors) {
		byOrigin[key.origin] = append(byOrigin[key.origin], l.doors[key])
		volumes = append(volumes, l.doors[key].volume)
	}
	for name, o := range l.origins {
		doors := byOrigin[name]
		if len(doors) > 0 {
			o.heard, o.reach = l.age, reachOf(doors)
			o.addRates(doors, median(volumes), elapsed)
		} else if l.age-o.heard > rateMemory {
			// Other origins still report, so these doors have gone, and are not merely slow to find a new leader.
			o.addRates(nil, 0, elapsed)
		}
	}
}

// addRates takes a doubted door for no busier than the middle one.
func (o *origin) addRates(doors []*door, middle, elapsed float64) {
	latest := map[string]float64{}
	var total, squares float64
	for _, d := range doors {
		weight := 1.0
		if d.doubtedAt() != "" {
			weight = min(1, middle/max(d.totalRate(), minWindow))
		}
		for class, jobs := range d.rates {
			latest[class] += weight * jobs
			if o.rates[class] == nil {
				o.rates[class] = new(rate)
			}
		}
		total, squares = total+weight*d.volume, squares+weight*d.volume*weight*d.volume
	}
	if squares > 0 {
		o.peers = total * total / squares
	}
	for class, r := range o.rates {
		r.add(latest[class], elapsed)
	}
}

// reachOf leaves out a site that only one of several doors lists, or that door could draw the others' work to it.
func reachOf(doors []*door) map[string][]string {
	reach, witnesses := map[string][]string{}, map[string]int{}
	for _, d := range doors {
		for site, s := range d.sightings {
			if witnesses[site]++; witnesses[site] == 1 || len(s.classes) == 0 {
				reach[site] = s.classes
			} else if known := reach[site]; len(known) > 0 && !slices.Equal(known, s.classes) {
				reach[site] = slices.Compact(slices.Sorted(slices.Values(slices.Concat(known, s.classes))))
			}
		}
	}
	shared := maps.Clone(reach)
	maps.DeleteFunc(shared, func(site string, _ []string) bool { return witnesses[site] == 1 })
	if len(doors) < quorum || len(shared) == 0 {
		return reach
	}
	return shared
}
