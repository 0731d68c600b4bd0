package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/sluice-lb/sluice/internal/render/termtext"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func printSizingTable(out io.Writer, table textTable, all bool) {
	if hidden := len(table.lines) - shownLines; hidden > 0 && !all {
		table.lines = table.lines[:shownLines]
		table.note = strings.TrimSpace(fmt.Sprintf("... and %d more lines: use --all or --json\n%s", hidden, table.note))
	}
	table.print(out)
}

func printDesign(out io.Writer, problem *sluicev1.SizingProblem, design *sluicev1.Design, all bool) {
	optimum := "cost"
	switch watched := problem.GetMinResponse().GetServer(); {
	case design.GetUnreachable() != nil:
		fmt.Fprintf(out, "Out of reach: %s.\n", termtext.Safe(design.GetUnreachable().GetReason()))
	case watched != "":
		optimum = "response time"
		fmt.Fprintf(out, "Response time %s at %s. ", seconds(design.GetResponseTimes()[watched]), termtext.Safe(watched))
	case problem.GetMaxThroughput() != nil:
		optimum = "throughput"
	}
	if design.GetUnreachable() == nil {
		fmt.Fprintf(out, "Cost %s for a throughput of %s a second.\n", figure(design.GetCost()), figure(design.GetThroughput()))
	}
	if design.GetCheckedBy() != "" {
		fmt.Fprintf(out, "Checked by %s.\n", termtext.Safe(design.GetCheckedBy()))
	}
	if design.GetUnreachable() != nil {
		return
	}
	servers := textTable{header: []string{"SERVER", "RATE", "RESPONSE PER VISIT"}}
	for _, server := range problem.GetServers() {
		name := server.GetName()
		servers.add(name, figure(design.GetRates()[name]), seconds(design.GetResponseTimes()[name]))
	}
	printSizingTable(out, servers, all)
	printSizingTable(out, shadowPriceTable(problem, design, optimum), all)
}

func shadowPriceTable(problem *sluicev1.SizingProblem, design *sluicev1.Design, optimum string) textTable {
	prices := design.GetShadowPrices()
	table := textTable{header: []string{"LIMIT", "SHADOW PRICE"}, note: "A shadow price is the change in " + optimum + " per unit rise in the limit."}
	if prices.GetApproximate() {
		table.note += " These are approximate."
	}
	if prices.Throughput != nil {
		table.add("throughput", figure(prices.GetThroughput()))
	}
	if prices.Budget != nil {
		table.add("budget", figure(prices.GetBudget()))
	}
	for _, server := range problem.GetServers() {
		if price, binds := prices.GetRateBounds()[server.GetName()]; binds {
			bound := "max_rate of "
			if design.GetRates()[server.GetName()] == server.GetMinRate() {
				bound = "min_rate of "
			}
			table.add(bound+server.GetName(), figure(price))
		}
	}
	return table
}

func printFleetDesign(out io.Writer, design *sluicev1.FleetDesign, all bool) {
	if ceiling := design.GetUnreachable(); ceiling != nil {
		fmt.Fprintf(out, "Out of reach: %s.\n", termtext.Safe(ceiling.GetReason()))
		if len(ceiling.GetBottlenecks()) > 0 {
			fmt.Fprintf(out, "Bottlenecks: %s.\n", bottleneckList(ceiling.GetBottlenecks(), all))
		}
		return
	}
	fmt.Fprintf(out, "Cost %s, against %s today. Delay %s.\n", figure(design.GetCost()), figure(design.GetCurrentCost()), seconds(design.GetDelay()))
	if design.GetOptimality() == sluicev1.Optimality_OPTIMALITY_GLOBAL {
		fmt.Fprintln(out, "Proven to be the cheapest.")
	} else {
		fmt.Fprintf(out, "The cheapest found in %d solves; not proven to be the cheapest.\n", design.GetSolves())
	}
	printLowerBounds(out, design.GetAtLeast())
	servers := textTable{header: []string{"SITE", "RESOURCE", "TODAY", "SERVERS", "CHANGE", "COST"}}
	if slices.ContainsFunc(design.GetModel().GetSites(), func(site *sluicev1.Site) bool { return site.GetReplicas() > 1 }) {
		servers.note = "Servers are per replica. Costs cover every replica."
	}
	for _, s := range design.GetServers() {
		change := ""
		if s.GetServers() != s.GetCurrent() {
			change = fmt.Sprintf("%+d", int(s.GetServers())-int(s.GetCurrent()))
		}
		servers.add(cmp.Or(s.GetSite(), "(link)"), s.GetResource(), fmt.Sprint(s.GetCurrent()), fmt.Sprint(s.GetServers()), change, figure(s.GetCost()))
	}
	printSizingTable(out, servers, all)
	losses := textTable{header: []string{"AFTER LOSING", "DELAY"}}
	for _, loss := range design.GetLosses() {
		losses.add(loss.GetLost(), seconds(loss.GetDelay()))
	}
	printSizingTable(out, losses, all)
}
