package learn

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Bounds on one report, and on what all of them may bring. docs/reference/limits.md lists them.
const (
	minWindow, maxWindow = 1e-6, 3600
	maxAmount            = 1e11
	maxLevel             = 1_000_000
	maxListedSites       = 5_000
	maxClasses           = 1_000
	maxDoors             = 10_000
	maxOrigins           = 1_000
	maxSites             = 20_000
	// maxPlacements bounds sites times classes, and maxSightings doors times the sites that they list.
	maxPlacements, maxSightings = 200_000, 1_000_000
	// maxPending is how many of a door's reports wait for a round. Older ones are dropped.
	maxPending = 16
)

func check(report *sluicev1.ReportDoorRequest) error {
	if window := report.GetWindow(); !(window >= minWindow && window <= maxWindow) {
		return fmt.Errorf("window is %v; it must be from %v to %v seconds", window, minWindow, maxWindow)
	}
	if len(report.GetSites()) > maxListedSites || len(report.GetArrivals()) > maxClasses {
		return fmt.Errorf("a door may list at most %d sites and %d classes", maxListedSites, maxClasses)
	}
	err := cmp.Or(fleet.CheckName("door", report.GetDoor()), fleet.CheckName("origin", report.GetOrigin()))
	for class, jobs := range report.GetArrivals() {
		err = cmp.Or(err, fleet.CheckName("class", class), checkAmounts(jobs, jobs/report.GetWindow()))
	}
	listed := make(map[string]bool, len(report.GetSites()))
	for _, site := range report.GetSites() {
		if err = cmp.Or(err, fleet.CheckName("site", site.GetName())); err != nil {
			return err
		}
		if listed[site.GetName()] {
			return fmt.Errorf("site %q is listed twice", site.GetName())
		}
		listed[site.GetName()] = true
		if err := checkSite(site); err != nil {
			return fmt.Errorf("site %q: %w", site.GetName(), err)
		}
	}
	return err
}

func checkSite(site *sluicev1.DoorSite) error {
	if max(len(site.GetClasses()), len(site.GetWork())) > maxClasses {
		return fmt.Errorf("it may list at most %d classes", maxClasses)
	}
	err := checkAmounts(site.GetSquareJobSeconds() / maxLevel)
	for _, class := range site.GetClasses() {
		err = cmp.Or(err, fleet.CheckName("class", class))
	}
	for _, work := range site.GetWork() {
		err = cmp.Or(err, fleet.CheckName("class", work.GetClass()), checkAmounts(float64(work.GetErrors()), work.GetLeastLatency()))
		for _, level := range work.GetLevels() {
			if level.GetInFlight() < 1 || level.GetInFlight() > maxLevel {
				return fmt.Errorf("a level has %d jobs in flight; it must have from 1 to %d", level.GetInFlight(), maxLevel)
			}
			err = cmp.Or(err, checkAmounts(level.GetJobSeconds(), float64(level.GetCompletions()), float64(level.GetSent()),
				level.GetSentSeconds(), level.GetSentSquareSeconds()/maxAmount))
		}
	}
	return err
}

var errOutOfRange = errors.New("a count or time is negative, not a number, or beyond 1e11")

func checkAmounts(values ...float64) error {
	for _, value := range values {
		if !(value >= 0 && value <= maxAmount) {
			return errOutOfRange
		}
	}
	return nil
}
