//go:build linux

package main

import (
	"math"
	"testing"
)

func TestDoorsSeeTheSitesTrueFigures(t *testing.T) {
	const seconds = 20
	f := newFleet(settings{agents: 200, watchers: 10, doors: 78})
	doors := 0
	for _, z := range f.zones {
		doors += len(z.doors)
	}
	if doors != 78 {
		t.Errorf("%d doors", doors)
	}
	z := f.zones[0]
	cores, jobs, inFlight := 0.0, map[string]float64{}, map[string]float64{}
	for _, q := range z.queues {
		cores += float64(q.site.cores)
	}
	for _, d := range z.doors {
		for _, site := range z.report(d, seconds).GetSites() {
			for _, work := range site.GetWork() {
				for _, level := range work.GetLevels() {
					jobs[work.GetClass()] += float64(level.GetCompletions())
					inFlight[work.GetClass()] += level.GetJobSeconds()
				}
			}
		}
	}
	for class, demand := range map[string]float64{"search": 0.02, "render": 0.1} {
		// Each class keeps 30% of the cores busy, and a third of it comes through doors.
		if busy := jobs[class] * demand / seconds / cores; math.Abs(busy/0.1-1) > 0.06 {
			t.Errorf("%s: the doors' jobs keep %v of the cores busy", class, busy)
		}
		// Allen and Cunneen's formula puts the wait at about 1 ms with 12 cores, and 11 ms with 4.
		if wait := inFlight[class]/jobs[class] - demand - 0.001; wait < -0.04*demand || wait > 0.011 {
			t.Errorf("%s: jobs wait %v s", class, wait)
		}
	}
}
