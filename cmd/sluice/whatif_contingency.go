package main

import (
	"context"
	"fmt"
	"io"
	"math"
	"strings"

	"github.com/sluice-lb/sluice/internal/render/plot"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// plottedLosses is how many bars can be labelled.
const plottedLosses = 10

func (f *whatIfFlags) runContingency(ctx context.Context, ask whatIfAsker, out, notes io.Writer) error {
	report, err := ask.rankLosses(ctx, &f.scenario)
	if err != nil {
		return err
	}
	printQueryWarnings(notes, report.GetWarnings(), f.all)
	switch f.format {
	case "svg":
		err = plotLosses(out, notes, report.GetLosses())
	case "csv":
		err = writeLossesCSV(out, report.GetLosses())
	default:
		err = printAnswer(out, report, f.json, f.printContingency)
	}
	if err != nil {
		return err
	}
	return unfinishedError(report.GetUnfinished(), "losses")
}

func lossKind(loss *sluicev1.Loss) string {
	if loss.GetIsZone() {
		return "zone"
	}
	return "site"
}

func (f *whatIfFlags) printContingency(out io.Writer, report *sluicev1.Contingency) {
	response := func(o *sluicev1.Outcome) string {
		cell := delayCell(o, o.GetResponseTime())
		if o.GetUnroutedRate() > 0 {
			cell = figure(o.GetUnroutedRate()) + " jobs/s have no site"
		}
		if broken := o.GetBrokenLimits(); len(broken) > 0 {
			cell += ", breaks a limit: " + bottleneckList(broken[:1], true)
			if len(broken) > 1 {
				cell += fmt.Sprintf(" and %d more", len(broken)-1)
			}
		}
		return cell
	}
	table, fatal := textTable{header: []string{"LOSS", "KIND", "SAME WEIGHTS", "REBALANCED", "MOVED", "BOTTLENECK"}}, 0
	table.add("(none)", "", "", response(report.GetIntact()), "", bottleneckCell(report.GetIntact()))
	for _, loss := range report.GetLosses() {
		best := loss.GetRebalanced()
		moved := percent(best.GetMovedShare())
		if best.MaxLoadFactor != nil {
			moved, fatal = "", fatal+1
		}
		table.add(loss.GetPlace(), lossKind(loss), response(loss.GetUnbalanced()), response(best), moved, bottleneckCell(best))
	}
	fmt.Fprintf(out, "Infeasible after %d of %d losses. Times are the mean response of movable work, worst first.\n", fatal, len(report.GetLosses()))
	f.shortened(table, shownLines).print(out)
}

func writeLossesCSV(out io.Writer, losses []*sluicev1.Loss) error {
	rows := make([][]plot.Cell, len(losses))
	for i, loss := range losses {
		held, best := loss.GetUnbalanced(), loss.GetRebalanced()
		rows[i] = []plot.Cell{
			plot.Text(loss.GetPlace()), plot.Text(lossKind(loss)),
			optionalCell(held.ResponseTime), optionalCell(held.MaxLoadFactor), plot.Number(held.GetUnroutedRate()),
			optionalCell(best.ResponseTime), optionalCell(best.Delay), optionalCell(best.MaxLoadFactor), plot.Number(best.GetMovedShare()),
			plot.Text(bottleneckCell(&sluicev1.Outcome{Bottleneck: best.GetBottleneck()})), optionalCell(best.Utilization),
			plot.Text(strings.Join(best.GetStrandedClasses(), ", ")), plot.Text(bottleneckList(held.GetBrokenLimits(), true)),
		}
	}
	return plot.CSV(out, []string{
		"place", "kind", "unbalanced_response_time", "unbalanced_max_load_factor", "unrouted_rate",
		"response_time", "delay", "max_load_factor", "moved_share", "bottleneck", "utilization", "stranded_classes", "unbalanced_broken_limits",
	}, rows)
}

func plotLosses(out, notes io.Writer, losses []*sluicev1.Loss) error {
	var places, breaking []string
	series := []plot.Series{{Name: sameWeights}, {Name: "rebalanced"}}
	for _, loss := range losses[:min(len(losses), plottedLosses)] {
		places = append(places, loss.GetPlace())
		if len(loss.GetUnbalanced().GetBrokenLimits()) > 0 {
			breaking = append(breaking, loss.GetPlace())
		}
		for i, o := range []*sluicev1.Outcome{loss.GetUnbalanced(), loss.GetRebalanced()} {
			response := o.GetResponseTime()
			if o.MaxLoadFactor != nil || o.GetUnroutedRate() > 0 {
				response = math.NaN()
			}
			series[i].Values = append(series[i].Values, response)
		}
	}
	if len(breaking) > 0 {
		fmt.Fprintf(notes, "warning: the same weights break limits after losing %s\n", nameList(breaking))
	}
	return plot.Bars(out, places, plot.Chart{
		Title: "Response time after the worst losses", XLabel: "site or zone lost; a missing bar means that the load is not carried", YLabel: "seconds", Series: series,
	})
}
