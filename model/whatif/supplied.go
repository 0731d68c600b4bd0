package whatif

import (
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// checkWeights refuses supplied rows that would otherwise be passed over in silence.
func checkWeights(m *sluicev1.Model, rows []*sluicev1.Row) error {
	sites, seen := sitesByName(m), map[rowKey]bool{}
	for i, row := range rows {
		key, err := keyOf(row), checkRow(m, sites, row)
		if holdsAnywhere(m, row) {
			key.from = ""
		}
		if seen[key] {
			err = fmt.Errorf("class %q from %q already has such a row", row.GetClass(), row.GetOrigin())
		}
		if err != nil {
			return fmt.Errorf("row %d of the weights: %w", i+1, err)
		}
		seen[key] = true
	}
	return nil
}

func checkRow(m *sluicev1.Model, sites map[string]*sluicev1.Site, row *sluicev1.Row) error {
	key, class := keyOf(row), find(m.GetClasses(), row.GetClass())
	_, open := class.GetArrivals()[key.origin]
	_, closed := class.GetPopulation()[key.origin]
	task, before := find(fleet.Tasks(class), key.task), taskBefore(class, key.task)
	switch {
	case class == nil:
		return fmt.Errorf("unknown class %q", key.class)
	case !open && !closed:
		return fmt.Errorf("class %q does not arrive at %q", key.class, key.origin)
	case task == nil:
		return fmt.Errorf("class %q has no task %q", key.class, key.task)
	case before == nil && key.from != key.origin, before != nil && row.GetFrom() != "" && !runsAt(before, sites[key.from]):
		return fmt.Errorf("jobs from %q cannot be at %q before this task", key.origin, key.from)
	}
	for _, site := range sortedKeys(row.GetWeights()) {
		weight := row.GetWeights()[site]
		if !(weight >= 0) {
			return fmt.Errorf("the weight of %q is negative or not a number", site)
		}
		if sites[site] == nil {
			return unknown("site", site, slices.Collect(maps.Keys(sites)))
		}
		if weight > 0 && !runsAt(task, sites[site]) {
			return fmt.Errorf("class %q cannot run at %q", key.class, site)
		}
	}
	if total := sum(row.GetWeights()); total == 0 || math.IsInf(total, 0) {
		return fmt.Errorf("its weights sum to %v", total)
	}
	return nil
}

// holdsAnywhere says whether a row is for a later task and does not say where the job is.
func holdsAnywhere(m *sluicev1.Model, row *sluicev1.Row) bool {
	return row.GetFrom() == "" && taskBefore(find(m.GetClasses(), row.GetClass()), row.GetTask()) != nil
}

// taskBefore returns nil for the first task, and for an unknown one.
func taskBefore(class *sluicev1.Class, name string) *sluicev1.Task {
	if i := slices.IndexFunc(class.GetTasks(), func(task *sluicev1.Task) bool { return task.GetName() == name }); i > 0 {
		return class.GetTasks()[i-1]
	}
	return nil
}

// spelledOut repeats for each site the rows that hold anywhere. The others come last, and so win.
func spelledOut(m *sluicev1.Model, rows []*sluicev1.Row) []*sluicev1.Row {
	var repeated, particular []*sluicev1.Row
	for _, row := range rows {
		if !holdsAnywhere(m, row) {
			particular = append(particular, row)
			continue
		}
		for _, site := range m.GetSites() {
			repeated = append(repeated, &sluicev1.Row{Class: row.GetClass(), Origin: row.GetOrigin(), Task: row.GetTask(), From: site.GetName(), Weights: row.GetWeights()})
		}
	}
	return append(repeated, particular...)
}
