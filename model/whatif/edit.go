package whatif

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// ErrBadScenario reports a query that names what the fleet lacks, or that leaves an invalid model.
var ErrBadScenario = errors.New("bad scenario")

func badScenario(err error) error { return fmt.Errorf("%w: %w", ErrBadScenario, err) }

// memoryError is [model.ErrTooLarge] for a scenario beyond [Options.MaxBytes].
type memoryError struct{ needed, limit float64 }

func (memoryError) Unwrap() error { return model.ErrTooLarge }

func (e memoryError) Error() string {
	return fmt.Sprintf("the scenario is too large: it would take about %.0f MiB, and this query may have %.0f MiB; export the model, and ask with --model",
		e.needed/(1<<20), e.limit/(1<<20))
}

// draft is a copy of a model that edits are applied to.
type draft struct {
	model *sluicev1.Model
	// fleet is what it was copied from.
	fleet Fleet
	// closed and down hold names of sites. They take effect last, so that edits can come in any order.
	closed, down map[string]bool
	added        []*sluicev1.Site
	// stranded names the classes with work that no open site can run.
	stranded []string
	// missed is the resources at closed sites that those classes need.
	missed []*sluicev1.Bottleneck
	// These count towards the limits on edits.
	grown, merged, visited int
}

func draftOf(fleet Fleet) *draft {
	return &draft{model: proto.CloneOf(fleet.Model), fleet: fleet, closed: map[string]bool{}, down: map[string]bool{}}
}

func (s *study) newDraft(ctx context.Context, more ...*sluicev1.Edit) (*draft, error) {
	d, scenario := draftOf(s.fleet), s.scenario
	edits := slices.Concat(scenario.GetEdits(), more)
	if err := d.visit(max(0, len(edits)-freeEdits) * partsOf(d.model)); err != nil {
		return nil, badScenario(err)
	}
	for i, edit := range edits {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		before := d.grown + d.merged
		err := d.apply(edit)
		if err == nil {
			// What this edit added, the later ones go through too.
			err = d.visit((d.grown + d.merged - before) * max(0, len(edits)-i-freeEdits))
		}
		if err != nil {
			return nil, badScenario(err)
		}
	}
	// The size is checked now, since closing a site spells out every task's demands at all the others.
	effort, err := model.EstimateEffort(ctx, d.model)
	if _, invalid := errors.AsType[*model.InvalidError](err); invalid {
		return nil, badScenario(fmt.Errorf("the edited model is not valid:\n%w", err))
	} else if err != nil {
		return nil, err
	}
	if s.MaxBytes > 0 && effort.Bytes > s.MaxBytes {
		return nil, memoryError{effort.Bytes, s.MaxBytes}
	}
	if err := checkWeights(d.model, scenario.GetWeights()); err != nil {
		return nil, badScenario(err)
	}
	return d, d.closeSites(ctx)
}

func (d *draft) apply(edit *sluicev1.Edit) error {
	switch change := edit.GetChange().(type) {
	case *sluicev1.Edit_Down:
		return d.mark(change.Down, d.closed, d.down)
	case *sluicev1.Edit_Drain:
		return d.mark(change.Drain, d.closed)
	case *sluicev1.Edit_Copy:
		return d.copyPlace(change.Copy.GetName(), change.Copy.GetLike())
	case *sluicev1.Edit_Add:
		d.merged += partsOf(change.Add)
		return d.merge(proto.CloneOf(change.Add))
	case *sluicev1.Edit_Set:
		return d.set(change.Set)
	}
	return errors.New("an edit is empty, or of a kind that this version does not know")
}

func (d *draft) mark(place string, sets ...map[string]bool) error {
	sites, err := d.sitesAt(place)
	for _, site := range sites {
		for _, set := range sets {
			set[site.GetName()] = true
		}
	}
	return err
}

// sitesAt returns the sites that a site's name, a zone's name or "*" covers.
func (d *draft) sitesAt(place string) ([]*sluicev1.Site, error) {
	var sites []*sluicev1.Site
	for _, site := range d.model.GetSites() {
		if fleet.Matches(place, site) {
			sites = append(sites, site)
		}
	}
	if len(sites) == 0 {
		places := map[string]bool{}
		for _, site := range d.model.GetSites() {
			places[site.GetName()], places[site.GetZone()] = true, true
		}
		delete(places, "")
		return nil, unknown("site or zone", place, slices.Collect(maps.Keys(places)))
	}
	return sites, nil
}

// demandsBySite returns a task's demands at those of the sites that can run it.
func demandsBySite(task *sluicev1.Task, sites []*sluicev1.Site) map[string]*sluicev1.Demands {
	bySite := map[string]*sluicev1.Demands{}
	for _, site := range sites {
		if _, runs := fleet.DemandsAt(task.GetDemands(), site); runs {
			bySite[site.GetName()], _ = fleet.MostSpecific(task.GetDemands(), site)
		}
	}
	return bySite
}

type named interface{ GetName() string }

// find returns the item of that name, or nil.
func find[T named](items []T, name string) (found T) {
	if i := slices.IndexFunc(items, func(item T) bool { return item.GetName() == name }); i >= 0 {
		return items[i]
	}
	return found
}

// pick returns the items of that name, or all of them for "*".
func pick[T named](kind string, items []T, name string) ([]T, error) {
	var picked []T
	for _, item := range items {
		if name == "*" || name == item.GetName() {
			picked = append(picked, item)
		}
	}
	if len(picked) == 0 {
		names := map[string]bool{}
		for _, item := range items {
			names[item.GetName()] = true
		}
		return nil, unknown(kind, name, slices.Collect(maps.Keys(names)))
	}
	return picked, nil
}

func unknown(kind, name string, known []string) error {
	return schemafile.Check(func(mistakes *schemafile.Mistakes) {
		mistakes.Unknown(schemafile.Root(), kind, name, slices.Values(known))
	})
}
