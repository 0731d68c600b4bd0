package main

import (
	"context"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/sluice-lb/sluice/internal/format/editspec"
	"github.com/sluice-lb/sluice/internal/render/plot"
	"github.com/sluice-lb/sluice/internal/render/termtext"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// sameWeights names the series from before rebalancing.
const sameWeights = "same weights"

// sweepMeasure is something to show of each point of a sweep.
type sweepMeasure struct {
	title, unit string
	// at gives a point's values by series. Those that it lacks are gaps.
	at func(*sluicev1.SweepPoint) map[string]*float64
}

func inPercent(share *float64) *float64 {
	if share == nil {
		return nil
	}
	return new(100 * *share)
}

var sweepMeasures = map[string]sweepMeasure{
	"delay": {"Delay", "seconds", func(p *sluicev1.SweepPoint) map[string]*float64 {
		values := map[string]*float64{"rebalanced": p.GetRebalanced().Delay, "all local": p.LocalDelay, sameWeights: nil}
		// Weights that lose jobs would look fast.
		if p.GetUnbalanced().GetUnroutedRate() == 0 {
			values[sameWeights] = p.GetUnbalanced().Delay
		}
		return values
	}},
	"response": {"Response time after rebalancing", "seconds", func(p *sluicev1.SweepPoint) map[string]*float64 {
		values := map[string]*float64{}
		for _, class := range p.GetRebalanced().GetClasses() {
			if class.GetRate() > 0 {
				values[class.GetName()] = new(class.GetResponseTime())
			}
		}
		return values
	}},
	"utilization": {"Utilization of the busiest resource", "percent", func(p *sluicev1.SweepPoint) map[string]*float64 {
		return map[string]*float64{"rebalanced": inPercent(p.GetRebalanced().Utilization), sameWeights: inPercent(p.GetUnbalanced().Utilization)}
	}},
	"moved": {"Traffic moved by rebalancing", "percent", func(p *sluicev1.SweepPoint) map[string]*float64 {
		if p.GetRebalanced().MaxLoadFactor != nil {
			return nil
		}
		return map[string]*float64{"moved": new(100 * p.GetRebalanced().GetMovedShare())}
	}},
	"gain": {"Extra delay with all work kept local", "percent", func(p *sluicev1.SweepPoint) map[string]*float64 {
		if p.LocalDelay == nil {
			return map[string]*float64{"gain": nil}
		}
		return map[string]*float64{"gain": new(100 * (p.GetLocalDelay()/p.GetRebalanced().GetDelay() - 1))}
	}},
}

func sweepMeasureNamed(name string) (measure sweepMeasure, shareAt string, err error) {
	if place, isShare := strings.CutPrefix(name, "share:"); isShare && place != "" {
		return sweepMeasure{"Share of each class run at " + place, "percent", func(p *sluicev1.SweepPoint) map[string]*float64 {
			values := map[string]*float64{}
			for class, share := range p.GetShares() {
				values[class] = new(100 * share)
			}
			return values
		}}, place, nil
	}
	measure, known := sweepMeasures[name]
	if !known {
		err = fmt.Errorf("--measure %q: want delay, response, utilization, moved, gain or share:PLACE", name)
	}
	return measure, "", err
}

func (m sweepMeasure) chart(points []*sluicev1.SweepPoint, parameter string) plot.Chart {
	series := map[string][]float64{}
	for i, point := range points {
		for name, value := range m.at(point) {
			if series[name] == nil {
				series[name] = slices.Repeat([]float64{math.NaN()}, len(points))
			}
			if value != nil {
				series[name][i] = *value
			}
		}
	}
	chart := plot.Chart{Title: m.title, XLabel: parameter, YLabel: m.unit}
	for _, name := range slices.Sorted(maps.Keys(series)) {
		chart.Series = append(chart.Series, plot.Series{Name: name, Values: series[name]})
	}
	return chart
}

func (f *whatIfFlags) runSweep(ctx context.Context, ask whatIfAsker, out, notes io.Writer) error {
	request, err := editspec.ParseSweep(f.sweep)
	if err != nil {
		return badInput(fmt.Errorf("--sweep %q: %w", f.sweep, err))
	}
	measure, shareAt, err := sweepMeasureNamed(f.measure)
	if err != nil {
		return badInput(err)
	}
	request.Scenario, request.ShareAt = &f.scenario, shareAt
	sweep, err := ask.sweep(ctx, request)
	if err != nil {
		return err
	}
	printQueryWarnings(notes, sweep.GetWarnings(), f.all)
	points := sweep.GetPoints()
	chart := measure.chart(points, f.sweep[:strings.LastIndex(f.sweep, "=")])
	switch f.format {
	case "svg":
		err = plotSweep(out, notes, points, chart)
	case "csv":
		err = writeSweepCSV(out, points, chart)
	default:
		err = printAnswer(out, sweep, f.json, func(out io.Writer, _ *sluicev1.Sweep) { printSweep(out, points, chart) })
	}
	if err != nil {
		return err
	}
	return unfinishedError(sweep.GetUnfinished(), "values")
}

// showsSameWeights says whether a chart has figures from before rebalancing, which may break limits.
func showsSameWeights(chart plot.Chart) bool {
	return slices.ContainsFunc(chart.Series, func(series plot.Series) bool { return series.Name == sameWeights })
}

func breaksLimits(point *sluicev1.SweepPoint) bool {
	return len(point.GetUnbalanced().GetBrokenLimits()) > 0
}

func plotSweep(out, notes io.Writer, points []*sluicev1.SweepPoint, chart plot.Chart) error {
	var values []float64
	var breaking []string
	for _, point := range points {
		values = append(values, point.GetValue())
		if breaksLimits(point) {
			breaking = append(breaking, fmt.Sprint(point.GetValue()))
		}
	}
	if len(breaking) > 0 && showsSameWeights(chart) {
		fmt.Fprintf(notes, "warning: the same weights break limits at %s\n", strings.Join(breaking, ", "))
	}
	return plot.Lines(out, values, chart)
}

func optionalCell(x *float64) plot.Cell {
	if x == nil {
		return plot.Cell{}
	}
	return plot.Number(*x)
}

func writeSweepCSV(out io.Writer, points []*sluicev1.SweepPoint, chart plot.Chart) error {
	header := []string{chart.XLabel}
	for _, series := range chart.Series {
		header = append(header, series.Name)
	}
	header = append(header, "max_load_factor")
	if showsSameWeights(chart) {
		header = append(header, "unbalanced_broken_limits")
	}
	rows := make([][]plot.Cell, len(points))
	for i, point := range points {
		rows[i] = []plot.Cell{plot.Number(point.GetValue())}
		for _, series := range chart.Series {
			rows[i] = append(rows[i], plot.Number(series.Values[i]))
		}
		rows[i] = append(rows[i], optionalCell(point.GetRebalanced().MaxLoadFactor))
		if showsSameWeights(chart) {
			rows[i] = append(rows[i], plot.Text(bottleneckList(point.GetUnbalanced().GetBrokenLimits(), true)))
		}
	}
	return plot.CSV(out, header, rows)
}

func printSweep(out io.Writer, points []*sluicev1.SweepPoint, chart plot.Chart) {
	fmt.Fprintf(out, "%s, in %s.\n", termtext.Safe(chart.Title), chart.YLabel)
	table := textTable{header: []string{termtext.Safe(chart.XLabel)}}
	for _, series := range chart.Series {
		table.header = append(table.header, termtext.Safe(series.Name))
	}
	table.header = append(table.header, "bottleneck")
	showsLimits := showsSameWeights(chart) && slices.ContainsFunc(points, breaksLimits)
	if showsLimits {
		table.header = append(table.header, "limits broken by same weights")
	}
	for i, point := range points {
		line, best := []string{fmt.Sprint(point.GetValue())}, point.GetRebalanced()
		for _, series := range chart.Series {
			cell := ""
			if !math.IsNaN(series.Values[i]) {
				cell = figure(series.Values[i])
			}
			line = append(line, cell)
		}
		bottleneck := bottleneckCell(best)
		if best.MaxLoadFactor != nil {
			bottleneck = strings.TrimPrefix(bottleneck+", "+delayCell(best, 0), ", ")
		}
		if line = append(line, bottleneck); showsLimits {
			line = append(line, bottleneckList(point.GetUnbalanced().GetBrokenLimits(), false))
		}
		table.add(line...)
	}
	table.print(out)
}
