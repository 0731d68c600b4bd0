package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/sluice-lb/sluice/internal/render/termtext"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// comparedLines is how much of each table a comparison prints unless all of it is asked for.
const comparedLines = 20

func (f *whatIfFlags) printComparison(out io.Writer, c *sluicev1.Comparison) {
	columns := []string{"TODAY", "SAME WEIGHTS", "REBALANCED"}
	if len(f.scenario.GetWeights()) > 0 {
		columns[1] = "GIVEN WEIGHTS"
	}
	plans := []*sluicev1.Plan{c.GetBaseline(), c.GetUnbalanced(), c.GetRebalanced()}
	outcomes := []*sluicev1.Outcome{c.GetBaselineOutcome(), c.GetUnbalancedOutcome(), c.GetRebalancedOutcome()}
	printVerdict(out, c, f.all)
	for _, table := range []textTable{
		outcomeTable(columns, plans, outcomes), comparedClasses(columns, outcomes), comparedResources(columns, plans, outcomes), changedRows(c), remedyTable(c.GetRemedy()),
	} {
		f.shortened(table, comparedLines).print(out)
	}
}

func (f *whatIfFlags) shortened(table textTable, most int) textTable {
	if hidden := len(table.lines) - most; hidden > 0 && !f.all {
		table.lines, table.note = table.lines[:most], fmt.Sprintf("... and %d more lines: use --all or --json", hidden)
	}
	return table
}

func printVerdict(out io.Writer, c *sluicev1.Comparison, all bool) {
	best := c.GetRebalancedOutcome()
	switch {
	case len(best.GetStrandedClasses()) > 0:
		fmt.Fprintf(out, "Infeasible: no site is left that can run %s.\n", nameList(best.GetStrandedClasses()))
		if rest := delayCell(c.GetWithoutStranded(), c.GetWithoutStranded().GetResponseTime()); rest != "" {
			fmt.Fprintf(out, "Response of the other classes, rebalanced: %s.\n", rest)
		}
	case best.MaxLoadFactor == nil:
		fmt.Fprintf(out, "Feasible: rebalanced, the delay is %s.\n", seconds(best.GetDelay()))
		if lost := c.GetUnbalancedOutcome().GetUnroutedRate(); lost > 0 {
			fmt.Fprintf(out, "Until then %s jobs a second have no site in their weights. The middle column leaves them out.\n", figure(lost))
		}
	default:
		fmt.Fprintf(out, "Infeasible: %s of the arrivals fit. Full: %s.\n", percent(best.GetMaxLoadFactor()), bottleneckList(c.GetRebalanced().GetBottlenecks(), all))
		if remedy := c.GetRemedy(); remedy != nil {
			total := 0
			for _, added := range remedy.GetServers() {
				total += serversToBuy(added)
			}
			fmt.Fprintf(out, "Servers to add: %d, listed below. Solved with them, the delay is %s.\n", total, seconds(remedy.GetOutcome().GetDelay()))
		} else {
			fmt.Fprintln(out, "No addition of servers was found that makes it fit.")
		}
	}
}

func nameList(names []string) string {
	safe := make([]string, len(names))
	for i, name := range names {
		safe[i] = termtext.Safe(name)
	}
	return strings.Join(safe, ", ")
}

func delayCell(o *sluicev1.Outcome, time float64) string {
	switch {
	case len(o.GetStrandedClasses()) > 0:
		return "no site for " + nameList(o.GetStrandedClasses())
	case o.MaxLoadFactor != nil:
		return "overloaded: " + percent(o.GetMaxLoadFactor()) + " fits"
	case time == 0:
		return ""
	}
	return seconds(time)
}

func bottleneckCell(o *sluicev1.Outcome) string {
	if o.GetBottleneck() == nil {
		return ""
	}
	name := bottleneckList([]*sluicev1.Bottleneck{o.GetBottleneck()}, true)
	if o.Utilization == nil {
		return name
	}
	return name + ", " + percent(o.GetUtilization())
}

func outcomeTable(columns []string, plans []*sluicev1.Plan, outcomes []*sluicev1.Outcome) textTable {
	table := textTable{header: append([]string{"OVERALL"}, columns...)}
	delay, moved, bottleneck, unrouted, broken := []string{"delay"}, []string{"traffic moved"}, []string{"bottleneck"}, []string{"jobs with no site"}, []string{"limits broken"}
	for i, o := range outcomes {
		delay, bottleneck = append(delay, delayCell(o, o.GetDelay())), append(bottleneck, bottleneckCell(o))
		moved, unrouted, broken = append(moved, ""), append(unrouted, ""), append(broken, "")
		if i > 0 && len(plans[i].GetRouting()) > 0 && len(o.GetStrandedClasses()) == 0 {
			moved[i+1] = fmt.Sprintf("%s/s, %s", figure(o.GetMovedRate()), percent(o.GetMovedShare()))
		}
		if o.GetUnroutedRate() > 0 {
			unrouted[i+1] = figure(o.GetUnroutedRate()) + "/s"
		}
		broken[i+1] = bottleneckList(o.GetBrokenLimits(), false)
	}
	for _, line := range [][]string{delay, unrouted, moved, bottleneck, broken} {
		if cmp.Or(line[1:]...) != "" {
			table.add(line...)
		}
	}
	return table
}

// comparedLine is a line of a table that has a cell for each of three plans.
type comparedLine struct {
	cells []string
	// low and high are the extremes of its shares.
	low, high float64
}

func (l *comparedLine) weight() float64 {
	if l.high-l.low > 0.0005 {
		return 1 + l.high
	}
	return l.high
}

// comparedTable gathers lines by their names, and lists those that change first, and then the highest.
type comparedTable struct {
	index map[[2]string]*comparedLine
	lines []*comparedLine
}

func (t *comparedTable) set(names [2]string, plan int, cell string, share float64) {
	line := t.index[names]
	if line == nil {
		line = &comparedLine{cells: []string{names[0], names[1], "", "", ""}, low: share}
		t.index[names], t.lines = line, append(t.lines, line)
	}
	line.cells[2+plan], line.low, line.high = cell, min(line.low, share), max(line.high, share)
}

func (t *comparedTable) table(header ...string) textTable {
	slices.SortStableFunc(t.lines, func(a, b *comparedLine) int { return cmp.Compare(b.weight(), a.weight()) })
	table := textTable{header: header}
	for _, line := range t.lines {
		table.add(line.cells...)
	}
	return table
}

func comparedClasses(columns []string, outcomes []*sluicev1.Outcome) textTable {
	lines := comparedTable{index: map[[2]string]*comparedLine{}}
	for i, o := range outcomes {
		for _, class := range o.GetClasses() {
			if class.GetRate() > 0 {
				lines.set([2]string{class.GetName()}, i, seconds(class.GetResponseTime()), 0)
			}
		}
	}
	table := lines.table(append([]string{"RESPONSE OF", ""}, columns...)...)
	table.dropColumns(1, 2)
	return table
}

// comparedResources leaves an overloaded plan's figures out, since they are for another load.
func comparedResources(columns []string, plans []*sluicev1.Plan, outcomes []*sluicev1.Outcome) textTable {
	lines := comparedTable{index: map[[2]string]*comparedLine{}}
	for i, plan := range plans {
		if plan.MaxLoadFactor != nil {
			cell := "full"
			if len(outcomes[i].GetStrandedClasses()) > 0 {
				cell = "lost"
			}
			for _, full := range plan.GetBottlenecks() {
				if full.GetZone() == "" {
					lines.set([2]string{cmp.Or(full.GetSite(), "(link)"), full.GetResource()}, i, cell, 1)
				}
			}
			continue
		}
		for _, site := range append(slices.Clip(plan.GetSites()), &sluicev1.SiteResult{Name: "(link)", Resources: plan.GetLinks()}) {
			for _, resource := range site.GetResources() {
				lines.set([2]string{site.GetName(), resource.GetName()}, i, percent(resource.GetUtilization()), resource.GetUtilization())
			}
		}
	}
	return lines.table(append([]string{"UTILIZATION AT", "RESOURCE"}, columns...)...)
}

// changedRows is the rebalanced rows that read differently from today's.
func changedRows(c *sluicev1.Comparison) textTable {
	keyOf := func(row *sluicev1.Row) [4]string {
		return [4]string{row.GetClass(), row.GetOrigin(), row.GetTask(), row.GetFrom()}
	}
	today := map[[4]string]string{}
	for _, row := range c.GetBaseline().GetRouting() {
		today[keyOf(row)] = routeShares(row.GetWeights())
	}
	table := routingTable(slices.DeleteFunc(slices.Clone(c.GetRebalanced().GetRouting()), func(row *sluicev1.Row) bool {
		return today[keyOf(row)] == routeShares(row.GetWeights())
	}))
	table.header[len(table.header)-1] = "NEW SHARES"
	return table
}

func remedyTable(remedy *sluicev1.Remedy) textTable {
	table := textTable{header: []string{"ADD AT", "RESOURCE", "SERVERS", "MAKING"}}
	for _, added := range remedy.GetServers() {
		servers, making := fmt.Sprint("+", serversToBuy(added)), strconv.Itoa(int(added.GetTotal()))
		if added.GetReplicas() > 1 {
			servers, making = fmt.Sprintf("%s (%d per replica)", servers, added.GetAdd()), making+" per replica"
		}
		table.add(cmp.Or(added.GetSite(), "(link)"), added.GetResource(), servers, making)
	}
	return table
}

func serversToBuy(added *sluicev1.AddedServers) int {
	return int(added.GetAdd()) * int(max(1, added.GetReplicas()))
}

func printQueryWarnings(out io.Writer, warnings []*sluicev1.Warning, all bool) {
	for i, warning := range warnings {
		if i == comparedLines && !all {
			fmt.Fprintf(out, "warning: and %d more, which 'sluice status' lists\n", len(warnings)-i)
			return
		}
		fmt.Fprintln(out, "warning:", termtext.Safe(warning.GetMessage()))
	}
}
