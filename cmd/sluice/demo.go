package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/internal/demo"
)

func newDemoCommand() *cobra.Command {
	var asJSON bool
	var options demo.Options
	command := &cobra.Command{
		Use:   "demo",
		Short: "Balance three sites on this machine and measure the gain",
		Long: `Run etcd, the optimizer, three HTTP sites, their agents and their clients on loopback for
about half a minute. It measures response times with all work kept local, and then balanced
by Sluice beside least-connections, which gets the same requests at a second copy of the sites.
Last, it shows traffic leave a site whose background load rises. The sites' work is timed waiting.`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if !(options.Scale >= 0.01 && options.Scale <= 1000) {
				return badInput(fmt.Errorf("--scale %v: must be from 0.01 to 1000", options.Scale))
			}
			out := command.OutOrStdout()
			if !asJSON {
				options.Progress = func(result *demo.Result) { printDemoStep(out, result) }
			}
			result, err := demo.Run(command.Context(), options)
			if err != nil && command.Context().Err() != nil {
				return errors.New("interrupted")
			}
			if err != nil || !asJSON {
				return err
			}
			encoder := json.NewEncoder(out)
			encoder.SetIndent("", "  ")
			return encoder.Encode(result)
		},
	}
	command.Flags().BoolVar(&asJSON, "json", false, "print only the result, as JSON")
	command.Flags().Float64Var(&options.Scale, "scale", 1, "multiply the length of each phase; longer runs have less sampling error")
	return command
}

// printDemoStep prints the newest part of the result, and says what is being measured next.
func printDemoStep(out io.Writer, result *demo.Result) {
	switch {
	case result.Before == nil:
		printDemoFleet(out, result)
		fmt.Fprintln(out, "\n1. Before: every request runs where it arrives.")
	case result.After == nil:
		printDemoPhase(out, "all local", result.Sites, result.Before)
		printDemoPrediction(out, result.Before)
		fmt.Fprintln(out, "\n2. After: clients follow the optimizer's table in etcd.\n   A copy of the sites gets the same requests under least-connections.")
	case result.Shift == nil:
		printDemoPair(out, result.Sites, result.After, result.LeastConnections)
		fmt.Fprintln(out, "\n3. Shift: one site takes on many more batch jobs.")
	default:
		shift, before, after := result.Shift, result.Before, result.After
		printDemoPair(out, result.Sites, shift.Phase, shift.LeastConnections)
		fmt.Fprintf(out, "\nBalancing took the mean from %.0f ms to %.0f ms, and p99 from %.0f ms to %.0f ms.\n",
			1000*before.Mean, 1000*after.Mean, 1000*before.P99, 1000*after.P99)
		fmt.Fprintf(out, "On the same requests, least-connections had a mean of %.0f ms and a p99 of %.0f ms.\n",
			1000*result.LeastConnections.Mean, 1000*result.LeastConnections.P99)
		fmt.Fprintf(out, "When its batch jobs rose to %d, %s's share of the requests went from %.0f%% to %.0f%%.\n",
			shift.BatchJobs, shift.Site, 100*shift.ShareBefore, 100*shift.ShareAfter)
	}
}

func printDemoFleet(out io.Writer, result *demo.Result) {
	fmt.Fprintf(out, "Three HTTP sites, their agents, the optimizer (%s) and etcd (%s).\n", result.Optimizer, result.Etcd)
	fmt.Fprintln(out, "The queues are real; the sites' work is timed waiting, not computation.")
	fmt.Fprintf(out, "Running away from home costs %.0f ms. The agents measure service times, rates and batch load.\n\n", 1000*result.RoundTrip)
	fmt.Fprintln(out, "   site  workers  service time  requests/s  batch jobs")
	for _, site := range result.Sites {
		fmt.Fprintf(out, "   %-4s  %7d  %9.0f ms  %10.0f  %10d\n", site.Name, site.Workers, 1000*site.ServiceTime, site.Arrivals, site.BatchJobs)
	}
}

func printDemoPair(out io.Writer, sites []demo.Site, sluice, rival *demo.Phase) {
	printDemoPhase(out, "least-connections", sites, rival)
	printDemoPhase(out, "Sluice", sites, sluice)
	printDemoPrediction(out, sluice)
}

func printDemoPhase(out io.Writer, routing string, sites []demo.Site, phase *demo.Phase) {
	fmt.Fprintf(out, "   %-17s  mean %4.0f ms   p99 %4.0f ms   ran at", routing, 1000*phase.Mean, 1000*phase.P99)
	for _, site := range sites {
		fmt.Fprintf(out, "  %s %2.0f%%", site.Name, 100*phase.Sites[site.Name].Share)
	}
	fmt.Fprintln(out)
}

func printDemoPrediction(out io.Writer, phase *demo.Phase) {
	if phase.PredictedMean == nil {
		fmt.Fprintf(out, "   %-17s  overload\n", "predicted")
	} else {
		fmt.Fprintf(out, "   %-17s  mean %4.0f ms   (%+.0f%% from what %d requests measured)\n",
			"predicted", 1000**phase.PredictedMean, 100*(*phase.PredictedMean/phase.Mean-1), phase.Requests)
	}
	if phase.ClientLag > phase.Mean/10 {
		fmt.Fprintf(out, "   This machine is short of CPU: requests left %.0f ms late on average.\n", 1000*phase.ClientLag)
	}
}
