package main

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/render/termtext"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// shownLines is how much of a long table is printed unless all of it is asked for.
const shownLines = 60

func printPlan(out io.Writer, plan *sluicev1.Plan, all bool) {
	if plan.MaxLoadFactor != nil {
		fmt.Fprintf(out, "Overloaded: the fleet is full at %.4g%% of the arrivals.\n", 100*plan.GetMaxLoadFactor())
		fmt.Fprintf(out, "Bottlenecks: %s.\n", bottleneckList(plan.GetBottlenecks(), all))
		if plan.GetLoadFactor() == 0 {
			return
		}
		fmt.Fprintf(out, "The plan below is for %.4g%% of the arrivals.\n\n", 100*plan.GetLoadFactor())
	} else if len(plan.GetBottlenecks()) > 0 {
		fmt.Fprintf(out, "Limits broken: %s.\n", bottleneckList(plan.GetBottlenecks(), all))
	}
	printPlanSummary(out, plan)
	for _, table := range []textTable{
		routingTable(plan.GetRouting()), classTable(plan), resourceTable(plan), poolTable(plan), backgroundTable(plan), workTable(plan), zoneTable(plan),
	} {
		if hidden := len(table.lines) - shownLines; hidden > 0 && !all {
			table.lines = table.lines[:shownLines]
			table.note = fmt.Sprintf("... and %d more lines: use --all or --json", hidden)
		}
		table.print(out)
	}
	fmt.Fprintln(out)
	printSearch(out, plan)
}

func printPlanSummary(out io.Writer, plan *sluicev1.Plan) {
	fmt.Fprintf(out, "Delay %s", seconds(plan.GetDelay()))
	switch local := plan.GetLocalDelay(); {
	case plan.LocalDelay == nil:
		fmt.Fprintln(out, ". Keeping all work at its origin is not feasible.")
	case local > plan.GetDelay():
		fmt.Fprintf(out, ", against %s with all work kept local: %.1f%% less.\n", seconds(local), 100*(1-plan.GetDelay()/local))
	default:
		fmt.Fprintf(out, ", against %s with all work kept local.\n", seconds(local))
	}
	if plan.GetCostRate() > 0 {
		fmt.Fprintf(out, "Routes cost %.4g a second; with that priced in, the objective is %s.\n", plan.GetCostRate(), seconds(plan.GetObjective()))
	}
	printLowerBounds(out, plan.GetAtLeast())
	if !plan.GetConverged() {
		fmt.Fprintln(out, "The queueing method did NOT converge: do not rely on these figures.")
	}
}

func printLowerBounds(out io.Writer, sites []string) {
	if len(sites) > 0 {
		fmt.Fprintf(out, "This rests on lower bounds: %s.\n", termtext.Safe(fleet.DescribeLowerBounds(sites)))
	}
}

// printSearch says how the plan was found, and how far to trust it.
func printSearch(out io.Writer, plan *sluicev1.Plan) {
	if plan.Gap != nil {
		claim := "The best plan found; not proven to be the global optimum."
		if plan.GetOptimality() == sluicev1.Optimality_OPTIMALITY_GLOBAL {
			claim = "Proven to be the global optimum."
		}
		fmt.Fprintf(out, "%s at gap %.2g after %d steps. %s\n", stopPhrases[plan.GetStopReason()], plan.GetGap(), plan.GetIterations(), claim)
	} else if phrase := stopPhrases[plan.GetStopReason()]; phrase != "" {
		fmt.Fprintf(out, "%s before the gap could be measured. The best plan found; not proven to be an optimum.\n", phrase)
	}
	printMethod(out, plan.GetMethod(), plan.GetExact(), plan.GetConverged())
}

func printMethod(out io.Writer, method string, exact, converged bool) {
	accuracy := "approximate, converged"
	switch {
	case !converged:
		accuracy = "approximate, and did NOT converge: do not rely on these figures"
	case exact:
		accuracy = "exact"
	}
	fmt.Fprintf(out, "Method: %s (%s).\n", method, accuracy)
}

var stopPhrases = map[sluicev1.StopReason]string{
	sluicev1.StopReason_STOP_REASON_CONVERGED:       "Converged",
	sluicev1.StopReason_STOP_REASON_DEADLINE:        "Stopped by the deadline",
	sluicev1.StopReason_STOP_REASON_ITERATION_LIMIT: "Stopped by the limit on steps",
	sluicev1.StopReason_STOP_REASON_STALLED:         "Stopped by rounding error",
}

func bottleneckList(bottlenecks []*sluicev1.Bottleneck, all bool) string {
	const shown = 12
	var names []string
	for _, b := range bottlenecks {
		switch {
		case b.GetZone() != "":
			names = append(names, "the leaving share of "+termtext.Safe(b.GetZone()))
		case b.GetSite() == "":
			names = append(names, "link "+termtext.Safe(b.GetResource()))
		default:
			names = append(names, termtext.Safe(b.GetResource())+" at "+termtext.Safe(b.GetSite()))
		}
	}
	if len(names) > shown && !all {
		names = append(names[:shown], fmt.Sprintf("and %d more", len(names)-shown))
	}
	return strings.Join(names, ", ")
}

func routingTable(rows []*sluicev1.Row) textTable {
	table := textTable{header: []string{"CLASS", "ORIGIN", "TASK", "FROM", "SHARES"}}
	for _, row := range rows {
		table.add(row.GetClass(), row.GetOrigin(), row.GetTask(), row.GetFrom(), routeShares(row.GetWeights()))
	}
	if !slices.ContainsFunc(rows, func(row *sluicev1.Row) bool { return row.GetTask() != "" }) {
		table.dropColumns(2, 4)
	}
	return table
}

func classTable(plan *sluicev1.Plan) textTable {
	table := textTable{header: []string{"CLASS", "JOBS/S", "RESPONSE"}}
	for _, class := range plan.GetClasses() {
		table.add(class.GetName(), figure(class.GetRate()), seconds(class.GetResponseTime()))
	}
	return table
}

func resourceTable(plan *sluicev1.Plan) textTable {
	table := textTable{header: []string{"SITE", "RESOURCE", "UTILIZATION", "QUEUE MEAN", "QUEUE STD DEV", "THIRD CENTRAL MOMENT"}}
	add := func(site string, resources []*sluicev1.ResourceResult) {
		for _, r := range resources {
			table.add(site, r.GetName(), percent(r.GetUtilization()), figure(r.GetQueueMean()), figureIfKnown(r.QueueStdDev), figureIfKnown(r.QueueThirdMoment))
		}
	}
	add("(link)", plan.GetLinks())
	for _, site := range plan.GetSites() {
		add(site.GetName(), site.GetResources())
	}
	if !slices.ContainsFunc(table.lines, func(line []string) bool { return line[5] != "" }) {
		table.dropColumns(5, 6)
	}
	return table
}

func poolTable(plan *sluicev1.Plan) textTable {
	table := textTable{header: []string{"SITE", "POOL", "UTILIZATION", "WAIT"}}
	for _, site := range plan.GetSites() {
		for _, pool := range site.GetPools() {
			table.add(site.GetName(), pool.GetName(), percent(pool.GetUtilization()), seconds(pool.GetWaitTime()))
		}
	}
	return table
}

func figureIfKnown(x *float64) string {
	if x == nil {
		return ""
	}
	return figure(*x)
}

func backgroundTable(plan *sluicev1.Plan) textTable {
	table := textTable{header: []string{"SITE", "BACKGROUND", "JOBS/S", "RESPONSE"}}
	for _, site := range plan.GetSites() {
		for _, work := range site.GetBackground() {
			table.add(site.GetName(), work.GetName(), figure(work.GetThroughput()), seconds(work.GetResponseTime()))
		}
	}
	return table
}

func workTable(plan *sluicev1.Plan) textTable {
	table, hasTasks := textTable{header: []string{"SITE", "CLASS", "TASK", "JOBS/S", "RESPONSE", "MARGINAL DELAY"}}, false
	for _, site := range plan.GetSites() {
		for _, work := range site.GetWork() {
			hasTasks = hasTasks || work.GetTask() != ""
			table.add(site.GetName(), work.GetClass(), work.GetTask(), figure(work.GetRate()), seconds(work.GetResponseTime()), seconds(work.GetMarginalDelay()))
		}
	}
	if !hasTasks {
		table.dropColumns(2, 3)
	}
	return table
}

func zoneTable(plan *sluicev1.Plan) textTable {
	table := textTable{header: []string{"ZONE", "LEAVING"}}
	for _, zone := range plan.GetZones() {
		table.add(zone.GetName(), percent(zone.GetLeavingShare()))
	}
	return table
}
