package sizing

import (
	"cmp"
	"context"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/model"
	"github.com/sluice-lb/sluice/model/whatif"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// scenario is a copy of the fleet, whole or after a loss, in which candidates are tried.
type scenario struct {
	lost string
	// stranded names a class whose jobs the loss leaves nowhere to run.
	stranded  string
	model     *sluicev1.Model
	resources []*sluicev1.Resource
	// latest is the last plan that carried all the load.
	latest *sluicev1.Plan
}

// lossesOf lists the places whose loss the goal covers, after "" for no loss.
func lossesOf(m *sluicev1.Model, goal *sluicev1.FleetGoal) []string {
	losses, zones := []string{""}, map[string]bool{"": true}
	for _, site := range m.GetSites() {
		if goal.GetSurviveSite() || goal.GetSurviveZone() && site.GetZone() == "" {
			losses = append(losses, site.GetName())
		}
		if goal.GetSurviveZone() && !zones[site.GetZone()] {
			losses, zones[site.GetZone()] = append(losses, site.GetZone()), true
		}
	}
	return losses
}

// checkScenarios refuses more than fit in memory. Each has a copy of the model and some plans.
func checkScenarios(ctx context.Context, m *sluicev1.Model, count int) error {
	const limitGiB = 16
	effort, err := model.EstimateEffort(ctx, m)
	if gib := effort.Bytes * float64(count) / (1 << 30); err == nil && gib > limitGiB {
		return invalid(fmt.Errorf("surviving each of %d losses would take about %.0f GiB of memory, and the limit is %d GiB; survive zones in place of sites",
			count-1, gib, limitGiB))
	}
	return err
}

func newScenario(m *sluicev1.Model, lost string, knobs []knob) (*scenario, error) {
	if lost == "" {
		whole := proto.CloneOf(m)
		return &scenario{model: whole, resources: resourcesOf(whole, knobs)}, nil
	}
	left, stranded, err := whatif.TakeDown(m, lost)
	return &scenario{lost: lost, stranded: cmp.Or(stranded...), model: left, resources: resourcesOf(left, knobs)}, err
}

func (s *scenario) solve(ctx context.Context, counts []int, similar *sluicev1.Plan) (*sluicev1.Plan, error) {
	if s.stranded != "" {
		return &sluicev1.Plan{MaxLoadFactor: proto.Float64(0)}, nil
	}
	for j, resource := range s.resources {
		if resource != nil {
			resource.Servers = proto.Uint32(uint32(counts[j]))
		}
	}
	options := model.Options{Start: cmp.Or(s.latest, similar)}
	if len(counts) > provableKnobs {
		// A rougher routing still shows that a fleet is enough. Only a proof must show that it is not.
		options.Gap = 1e-3
	}
	plan, err := model.Solve(ctx, s.model, options)
	if plan.GetStopReason() == sluicev1.StopReason_STOP_REASON_DEADLINE {
		return nil, context.DeadlineExceeded
	}
	if err == nil && plan.MaxLoadFactor == nil {
		s.latest = plan
	}
	return plan, err
}
