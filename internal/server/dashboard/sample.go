package dashboard

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/model/whatif"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	samplePeriod   = 2 * time.Second
	predictionTime = 10 * time.Second
	sampling       = "sampling for the dashboard"
	// restFactor keeps sampling a large fleet to a twentieth of the time.
	restFactor  = 20
	keptMoments = 450
	keptChanges = 6
	// keptWarnings bounds the page when a whole fleet falls silent.
	keptWarnings = 50
)

// sample is the fleet at one moment, as the page reads it. Times are seconds.
type sample struct {
	At time.Time `json:"at,omitzero"`
	// Waiting says why there is no prediction.
	Waiting       string   `json:"waiting"`
	Decision      string   `json:"decision"`
	Delay         *float64 `json:"delay"`
	MaxLoadFactor *float64 `json:"max_load_factor"`
	Rate          float64  `json:"rate"`
	Classes       []string `json:"classes,omitempty"`
	Sites         []site   `json:"sites,omitempty"`
	Warnings      []string `json:"warnings,omitempty"`
	WarningCount  int      `json:"warning_count"`
	History       []moment `json:"history,omitempty"`
	// Changes are the latest tables, newest first.
	Changes []change `json:"changes,omitempty"`

	flows []whatif.Flow
}

// site gives the utilization of a site's busiest resource.
type site struct {
	Name      string   `json:"name"`
	Zone      string   `json:"zone"`
	Rate      float64  `json:"rate"`
	Resource  string   `json:"resource"`
	Predicted *float64 `json:"predicted"`
	Measured  *float64 `json:"measured"`
	Agent     string   `json:"agent"`
	Down      bool     `json:"down"`
	Age       *float64 `json:"age"`
}

type change struct {
	Generation uint64    `json:"generation"`
	At         time.Time `json:"at"`
	Reason     string    `json:"reason"`
}

// Run samples the fleet until ctx ends. Call it once.
func (d *Dashboard) Run(ctx context.Context) {
	for {
		start := time.Now()
		d.sampleSafely(ctx, start)
		select {
		case <-ctx.Done():
			return
		case <-time.After(max(samplePeriod, restFactor*time.Since(start))):
		}
	}
}

// sampleSafely leaves the last figures on the page if there can be no new ones, and says why.
func (d *Dashboard) sampleSafely(ctx context.Context, now time.Time) {
	err := d.options.Contain(sampling, func() error { d.takeSample(ctx, now); return nil })
	if err == nil {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	stale := *d.latest
	stale.Waiting = err.Error()
	d.latest, d.timed = &stale, map[workKey]timing{}
}

func (d *Dashboard) takeSample(ctx context.Context, now time.Time) {
	ctx, cancel := context.WithTimeout(ctx, predictionTime)
	defer cancel()
	live, last := d.options.Live(), d.current()
	s := &sample{At: now, Decision: live.Status.GetDecision(), Changes: last.Changes, WarningCount: len(live.Status.GetWarnings())}
	var plan *sluicev1.Plan
	err := live.Ready()
	if err == nil && len(live.Routing) > 0 {
		err = d.options.Contain(sampling, func() (err error) {
			plan, s.flows, err = whatif.Today(ctx, live.Fleet)
			return err
		})
	}
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		s.Waiting = fmt.Sprintf("a prediction for this fleet takes over %v", predictionTime)
	case err != nil:
		s.Waiting = status.Convert(err).Message()
	case plan == nil:
		s.Waiting = "no table has been published yet"
	case plan.MaxLoadFactor != nil:
		// Its figures are for a load that the sites do not have.
		s.MaxLoadFactor, plan = plan.MaxLoadFactor, nil
	default:
		s.Delay = new(plan.GetDelay())
	}
	s.addStatus(live.Status, plan)

	d.mu.Lock()
	defer d.mu.Unlock()
	s.History = append(slices.Clone(last.History[max(0, len(last.History)+1-keptMoments):]), newMoment(now, plan, d.timed))
	d.latest, d.timed = s, map[workKey]timing{}
}

func (s *sample) addStatus(live *sluicev1.GetStatusResponse, plan *sluicev1.Plan) {
	if generation := live.GetGeneration(); generation != 0 && (len(s.Changes) == 0 || s.Changes[0].Generation != generation) {
		newest := change{generation, live.GetPublishedAt().AsTime(), live.GetReason()}
		s.Changes = append([]change{newest}, s.Changes[:min(len(s.Changes), keptChanges-1)]...)
	}
	for _, class := range live.GetClasses() {
		s.Classes, s.Rate = append(s.Classes, class.GetName()), s.Rate+class.GetRate()
	}
	for _, warning := range live.GetWarnings()[:min(s.WarningCount, keptWarnings)] {
		s.Warnings = append(s.Warnings, warning.GetMessage())
	}
	rates, predicted := map[string]float64{}, map[[2]string]*float64{}
	for _, flow := range s.flows {
		rates[flow.Site] += flow.Rate
	}
	for _, result := range plan.GetSites() {
		for _, resource := range result.GetResources() {
			predicted[[2]string{result.GetName(), resource.GetName()}] = new(resource.GetUtilization())
		}
	}
	for _, known := range live.GetSites() {
		row := site{
			Name: known.GetName(), Zone: known.GetZone(), Rate: rates[known.GetName()], Age: known.ReportAge, Down: known.GetDown(),
			Agent: strings.ToLower(strings.TrimPrefix(known.GetState().String(), "SITE_STATE_")),
		}
		busiest := -1.0
		for _, resource := range known.GetResources() {
			prediction, load := predicted[[2]string{row.Name, resource.GetName()}], resource.GetMeasuredUtilization()
			if prediction != nil {
				load = max(load, *prediction)
			}
			if load > busiest {
				busiest, row.Resource, row.Predicted, row.Measured = load, resource.GetName(), prediction, resource.MeasuredUtilization
			}
		}
		s.Sites = append(s.Sites, row)
	}
}
