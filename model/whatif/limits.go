package whatif

import (
	"fmt"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// A few bytes of edits can copy or go through a whole fleet, so these bound what a scenario may cause.
const (
	// limitGrowth bounds the sites, resources, routes and keys of demands that edits derive from those that are there.
	limitGrowth = 500_000
	// limitVisits bounds the parts of the fleet that all the edits go through.
	limitVisits = 50_000_000
	// freeEdits is how many are allowed whatever the size of the fleet.
	freeEdits = 20
)

// scenarioTooLarge is a [model.ErrTooLarge].
type scenarioTooLarge string

func (e scenarioTooLarge) Error() string { return "the scenario is too large: " + string(e) }
func (e scenarioTooLarge) Unwrap() error { return model.ErrTooLarge }

// grow accounts for parts that are about to be added.
func (d *draft) grow(parts int) error {
	if d.grown += parts; d.grown > limitGrowth {
		return scenarioTooLarge(fmt.Sprintf("its edits would add over %d sites, resources, routes and demands", limitGrowth))
	}
	return nil
}

// visit accounts for parts that are about to be gone through.
func (d *draft) visit(parts int) error {
	if d.visited += parts; d.visited > limitVisits {
		return scenarioTooLarge(fmt.Sprintf(`its edits would go through over %d parts of the fleet; edit zones or "*" in place of single sites`, limitVisits))
	}
	return nil
}

// partsOf counts what one edit may go through.
func partsOf(m *sluicev1.Model) int {
	parts := len(m.GetLinks()) + len(m.GetRoutes()) + len(m.GetZones())
	for _, site := range m.GetSites() {
		parts += partsOfSite(site)
	}
	for _, class := range m.GetClasses() {
		parts += len(fleet.Tasks(class)) + len(class.GetArrivals()) + len(class.GetPopulation())
	}
	return parts
}

func partsOfSite(site *sluicev1.Site) int {
	// So many points of a curve take as much memory as a resource.
	const pointsPerPart = 32
	parts := 1 + len(site.GetBackground()) + len(site.GetPools()) + len(site.GetLayered().GetProcessors())
	for _, r := range site.GetResources() {
		parts += 1 + len(r.GetThroughputCurve())/pointsPerPart
	}
	for _, task := range site.GetLayered().GetTasks() {
		parts += 1 + len(task.GetEntries())
	}
	return parts
}
