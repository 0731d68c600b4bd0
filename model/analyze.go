package model

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/mva"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// AnalyzeOptions adjust Analyze.
type AnalyzeOptions struct {
	// Routing is the routing to evaluate. With none, all work stays at its origin.
	Routing []*sluicev1.Row
	// Method, unless it is unspecified, replaces the model's.
	Method sluicev1.Method
}

// Analyze is [Evaluate] with more options, and with the queues' moments up to the third wherever they are exact.
func Analyze(m *sluicev1.Model, options AnalyzeOptions) (*sluicev1.Plan, error) {
	return AnalyzeContext(context.Background(), m, options)
}

// AnalyzeContext is [Analyze], but returns the context's error once that is done.
func AnalyzeContext(ctx context.Context, m *sluicev1.Model, options AnalyzeOptions) (*sluicev1.Plan, error) {
	return contain.Value("analyzing the model", func() (*sluicev1.Plan, error) { return analyze(contain.NewWatch(ctx, 0), m, options) })
}

func analyze(watch *contain.Watch, m *sluicev1.Model, options AnalyzeOptions) (*sluicev1.Plan, error) {
	f, err := newFleet(watch, m, options.Method)
	if err != nil {
		return nil, err
	}
	f.wantsMoments = true
	if len(options.Routing) > 0 {
		return f.evaluate(f.routerOfRows(options.Routing))
	}
	return f.evaluate(func(d decision) ([]target, error) {
		targets, err := f.stayLocal(d)
		if errors.Is(err, ErrBadRouting) {
			err = fmt.Errorf("%w: %s cannot stay where it is", err, f.keyOf(d))
		}
		return targets, err
	})
}

// setMoments does nothing if the moments are not known.
func setMoments(resources []*sluicev1.ResourceResult, moments []mva.Moments, withThird bool) {
	for j := 0; moments != nil && j < len(resources); j++ {
		if resources[j].QueueStdDev = new(math.Sqrt(moments[j].Variance)); withThird {
			resources[j].QueueThirdMoment = new(moments[j].Third)
		}
	}
}
