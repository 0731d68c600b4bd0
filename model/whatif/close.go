package whatif

import (
	"context"
	"maps"
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// TakeDown returns a copy of a valid model in which a site or zone runs nothing, though its users still send jobs.
// It also names the classes that this leaves nowhere to run. The copy has none of their arrivals.
func TakeDown(m *sluicev1.Model, place string) (after *sluicev1.Model, stranded []string, err error) {
	d := draftOf(Fleet{Model: m})
	if err := d.mark(place, d.closed, d.down); err != nil {
		return nil, nil, badScenario(err)
	}
	err = d.closeSites(context.Background())
	return d.model, d.stranded, err
}

// closeSites keeps work from the closed sites, and from those that refuse it.
func (d *draft) closeSites(ctx context.Context) error {
	for _, site := range d.model.GetSites() {
		if d.down[site.GetName()] {
			site.Background, site.Pools = nil, nil
		}
	}
	for _, class := range d.model.GetClasses() {
		hasWork, stranded := len(originWeights(class)) > 0, false
		for _, task := range fleet.Tasks(class) {
			if err := ctx.Err(); err != nil {
				return err
			}
			barred := d.refusers(class, task)
			maps.Copy(barred, d.closed)
			if !keepFrom(task, barred, d.model.GetSites()) {
				if stranded = true; hasWork {
					d.noteMissed(task)
				}
			}
		}
		if stranded {
			if hasWork {
				d.stranded = append(d.stranded, class.GetName())
			}
			class.Arrivals, class.Population, class.ThinkTime = nil, nil, nil
		}
	}
	return nil
}

// keepFrom bars a task from some sites, or reports false if no other can run it.
// A model cannot say "everywhere but here", so the demands are spelled out for the other sites.
func keepFrom(task *sluicev1.Task, barred map[string]bool, sites []*sluicev1.Site) bool {
	if len(barred) == 0 || !slices.ContainsFunc(sites, func(site *sluicev1.Site) bool { return barred[site.GetName()] && runsAt(task, site) }) {
		return true
	}
	left := demandsBySite(task, sites)
	maps.DeleteFunc(left, func(site string, _ *sluicev1.Demands) bool { return barred[site] })
	if len(left) == 0 {
		return false
	}
	clear(task.Demands)
	maps.Copy(task.Demands, left)
	return true
}

// noteMissed records the resources on which a stranded task used to run.
func (d *draft) noteMissed(task *sluicev1.Task) {
	noted := map[[2]string]bool{}
	for _, missed := range d.missed {
		noted[[2]string{missed.GetSite(), missed.GetResource()}] = true
	}
	for _, site := range d.model.GetSites() {
		demands, _ := fleet.DemandsAt(task.GetDemands(), site)
		for _, resource := range sortedKeys(demands) {
			if !noted[[2]string{site.GetName(), resource}] {
				d.missed = append(d.missed, &sluicev1.Bottleneck{Site: site.GetName(), Resource: resource})
			}
		}
	}
}
