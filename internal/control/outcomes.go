package control

import (
	"slices"
	"time"
)

const (
	// A site starts failing when its share of errors is this far above the other sites', and has
	// healed when it is within the smaller margin. Errors that all sites make are the class's own.
	failingMargin, healedMargin = 0.25, 0.1
	// A failing site that has ended too few jobs to show a change is tried again after this long:
	// soon if it gets no probes, and otherwise only once they have had time to tell.
	retryUnprobed, retryProbed = time.Minute, 5 * time.Minute
)

// outcomes holds the share of errors in the last two batches of at least minJobs jobs.
type outcomes struct {
	latest, previous float64
	closedAt         time.Time // of the latest batch; zero before the first
	// streak counts the failures since the last success.
	streak       float64
	jobs, errors float64 // of the batch being filled
}

func (o *outcomes) add(now time.Time, jobs, errors float64) {
	if o.streak += errors; errors < jobs {
		o.streak = 0
	}
	if o.jobs, o.errors = o.jobs+jobs, o.errors+errors; o.jobs >= minJobs {
		*o = outcomes{latest: o.errors / o.jobs, previous: o.latest, closedAt: now, streak: o.streak}
	}
}

// failingSites picks out the hosts of some work that fail far more of it than is usual.
// It takes two bad batches to be among them, and one good one to leave.
func failingSites(now time.Time, hosts map[string]outcomes, wasFailing func(site string) bool, retry time.Duration) (failing []string) {
	shares := make([]float64, 0, len(hosts))
	for site, o := range hosts {
		if now.Sub(o.closedAt) > retry {
			o = outcomes{}
			hosts[site] = o
		}
		shares = append(shares, o.latest)
	}
	slices.Sort(shares)
	// The lower quartile holds when most sites fail, and in a large fleet one false zero cannot set it.
	usual := shares[(len(shares)-1)/4]
	for site, o := range hosts {
		if min(o.latest, o.previous) >= usual+failingMargin || wasFailing(site) && o.latest > usual+healedMargin {
			failing = append(failing, site)
		}
	}
	slices.Sort(failing)
	return failing
}
