package main

import (
	"fmt"
	"strings"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// learntTable lists the sites that doors see.
func learntTable(learnt *sluicev1.Beliefs) textTable {
	table := textTable{header: []string{"SITE", "LEARNT CONCURRENCY (90%)", "CLASS", "SERVICE TIME", "STD ERROR", "JOBS"}}
	for _, site := range learnt.GetSites() {
		if site.GetConcurrency() == nil {
			continue
		}
		name, concurrency := site.GetName(), describeConcurrency(site.GetConcurrency())
		for _, t := range site.GetServiceTimes() {
			table.add(name, concurrency, t.GetClass(), seconds(t.GetSeconds()), seconds(t.GetStandardError()), fmt.Sprintf("%.0f", t.GetJobs()))
			name, concurrency = " ", " "
		}
	}
	return table
}

func describeConcurrency(c *sluicev1.Concurrency) string {
	if c.GetAtLeast() {
		return fmt.Sprintf("at least %d", c.GetJobs())
	}
	return fmt.Sprintf("%d (%d to %d)", c.GetJobs(), c.GetLow(), c.GetHigh())
}

func originTable(learnt *sluicev1.Beliefs) textTable {
	table := textTable{header: []string{"ORIGIN", "DOORS", "SITES"}}
	for _, origin := range learnt.GetOrigins() {
		var sites []string
		for _, reach := range origin.GetSites() {
			sites = append(sites, reach.GetSite())
		}
		reached := strings.Join(sites, ", ")
		if len(sites) > shownSites || len(sites) == 0 {
			reached = fmt.Sprint(len(sites))
		}
		table.add(origin.GetName(), fmt.Sprint(origin.GetDoors()), reached)
	}
	return table
}

// shownSites is how many of an origin's sites are named. More are counted.
const shownSites = 8

func addLearntTrips(table *textTable, learnt *sluicev1.Beliefs) {
	for _, origin := range learnt.GetOrigins() {
		for _, reach := range origin.GetSites() {
			if reach.GetRoundTrip() > 0 && reach.GetStandardError() > 0 {
				table.add(origin.GetName(), reach.GetSite(), seconds(reach.GetRoundTrip())+" ± "+seconds(reach.GetStandardError()))
			}
		}
	}
}
