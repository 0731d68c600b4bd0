package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/internal/render/termtext"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

func newStatusCommand() *cobra.Command {
	var (
		flags   queryFlags
		demands bool
	)
	command := &cobra.Command{
		Use:   "status",
		Short: "Show the fleet as the optimizer sees it",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return query(command, flags, func(ctx context.Context, client sluicev1grpc.OptimizerServiceClient) (*sluicev1.GetStatusResponse, error) {
				return client.GetStatus(ctx, &sluicev1.GetStatusRequest{})
			}, func(out io.Writer, status *sluicev1.GetStatusResponse) { printStatus(out, status, demands) })
		},
	}
	flags.register(command)
	command.Flags().BoolVar(&demands, "demands", false, "also list the demands in use at each site, their source, and the measured round trips")
	return command
}

func printStatus(out io.Writer, status *sluicev1.GetStatusResponse, demands bool) {
	if status.GetGeneration() == 0 {
		fmt.Fprintln(out, "No table has been published yet.")
	} else {
		printGeneration(out, status.GetGeneration(), status.GetPublishedAt(), status.GetReason())
	}
	fmt.Fprintln(out, "Last round:", termtext.Safe(status.GetDecision()))
	if status.Delay != nil {
		fmt.Fprintf(out, "Predicted delay: %.4g s\n", status.GetDelay())
	}
	printLeadership(out, status.GetLeadership())
	etcd := status.GetEtcd()
	fmt.Fprintf(out, "etcd: %s, prefix %s\n", termtext.Safe(strings.Join(etcd.GetEndpoints(), ",")), termtext.Safe(etcd.GetPrefix()))

	printFilled(out, 7, siteStatusLines(status.GetSites()), "SITE", "ZONE", "STATE", "LAST REPORT", "RESOURCE", "MEASURED", "PREDICTED", "SCV", "MODEL ERROR")
	printFilled(out, 4, classStatusLines(status.GetClasses()), "CLASS", "JOBS/S", "STATE", "PREDICTED RESPONSE", "SHED")
	learntTable(status.GetLearnt()).print(out)
	originTable(status.GetLearnt()).print(out)
	if demands {
		printFilled(out, 5, demandStatusLines(status.GetSites()), "SITE", "CLASS", "TASK", "SOURCE", "DEMANDS", "ERRORS", "RAMP")
		trips := textTable{header: []string{"FROM", "TO", "ROUND TRIP"}}
		for _, trip := range status.GetRoundTrips() {
			trips.add(trip.GetFrom(), trip.GetTo(), seconds(trip.GetLatency()))
		}
		addLearntTrips(&trips, status.GetLearnt())
		trips.print(out)
	}
	overrideTable(status.GetOverrides()).print(out)
	var warnings [][]string
	for _, warning := range status.GetWarnings() {
		warnings = append(warnings, []string{warning.GetCode(), warning.GetMessage()})
	}
	textTable{header: []string{"WARNING", "DETAIL"}, lines: warnings}.print(out)
}

// printFilled prints a table's first columns always, and each later one only if it has a figure.
func printFilled(out io.Writer, always int, lines [][]string, header ...string) {
	table := textTable{header: header, lines: lines}
	for column := len(header) - 1; column >= always; column-- {
		if !slices.ContainsFunc(table.lines, func(line []string) bool { return strings.Trim(line[column], "- ") != "" }) {
			table.dropColumns(column, column+1)
		}
	}
	table.print(out)
}

func siteStatusLines(sites []*sluicev1.SiteStatus) (lines [][]string) {
	for _, site := range sites {
		first := []string{site.GetName(), cmp.Or(site.GetZone(), "-"), enumWord(site.GetState()), figureOrDash("%.1f s ago", 1, site.ReportAge)}
		if site.GetDown() {
			first[2] += ", down"
		}
		modelError := figureOrDash("%+.0f%%", 100, site.ModelError)
		if len(site.GetResources()) == 0 {
			lines = append(lines, append(first, "-", "-", "-", "-", modelError))
		}
		for _, resource := range site.GetResources() {
			lines = append(lines, append(first, resource.GetName(),
				figureOrDash("%.1f%%", 100, resource.MeasuredUtilization), figureOrDash("%.1f%%", 100, resource.PredictedUtilization),
				figureOrDash("%.2f", 1, resource.MeasuredScv), modelError))
			first, modelError = slices.Repeat([]string{" "}, len(first)), " "
		}
	}
	return lines
}

func classStatusLines(classes []*sluicev1.ClassStatus) (lines [][]string) {
	for _, class := range classes {
		state := "incomplete"
		if class.GetComplete() {
			state = "complete"
		}
		shed := "-"
		if class.GetShed() > 0 {
			shed = percent(class.GetShed())
		}
		lines = append(lines, []string{class.GetName(), fmt.Sprintf("%.2f", class.GetRate()), state, figureOrDash("%.4g s", 1, class.ResponseTime), shed})
	}
	return lines
}

func demandStatusLines(sites []*sluicev1.SiteStatus) (lines [][]string) {
	for _, site := range sites {
		for _, work := range site.GetWork() {
			var demands []string
			for _, resource := range slices.Sorted(maps.Keys(work.GetDemands())) {
				demand := fmt.Sprintf("%s %.4g s", resource, work.GetDemands()[resource])
				if standardError, estimated := work.GetStandardErrors()[resource]; estimated {
					demand += fmt.Sprintf(" ± %.2g", standardError)
				}
				demands = append(demands, demand)
			}
			lines = append(lines, []string{
				site.GetName(), work.GetClass(), cmp.Or(work.GetTask(), "-"), enumWord(work.GetSource()), strings.Join(demands, ", "),
				figureOrDash("%.1f%%", 100, work.ErrorShare), figureOrDash("%.0f%%", 100, work.Ramp),
			})
		}
	}
	return lines
}

func figureOrDash(format string, scale float64, value *float64) string {
	if value == nil {
		return "-"
	}
	return fmt.Sprintf(format, scale**value)
}

// enumWord turns SITE_STATE_SILENT into "silent".
func enumWord(value fmt.Stringer) string {
	name := value.String()
	return strings.ToLower(name[strings.LastIndex(name, "_")+1:])
}
