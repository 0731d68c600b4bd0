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

func newRoutesCommand() *cobra.Command {
	var (
		flags   queryFlags
		request sluicev1.GetRoutingRequest
	)
	command := &cobra.Command{
		Use:   "routes",
		Short: "Show the published routing table",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return query(command, flags, func(ctx context.Context, client sluicev1grpc.OptimizerServiceClient) (*sluicev1.Table, error) {
				response, err := client.GetRouting(ctx, &request)
				return response.GetTable(), err
			}, printRoutes)
		},
	}
	flags.register(command)
	command.Flags().StringVar(&request.Origin, "origin", "", "show only the rows of this `site`")
	return command
}

func printRoutes(out io.Writer, table *sluicev1.Table) {
	printGeneration(out, table.GetGeneration(), table.GetPublishedAt(), table.GetReason())
	if len(table.GetRouting()) == 0 {
		fmt.Fprintln(out, "\nThe table has no rows for this origin.")
		return
	}
	routingTable(table.GetRouting()).print(out)
}

// routeShares lists the largest share first.
func routeShares(weights map[string]float64) string {
	sites := slices.SortedFunc(maps.Keys(weights), func(a, b string) int {
		return cmp.Or(cmp.Compare(weights[b], weights[a]), cmp.Compare(a, b))
	})
	for i, site := range sites {
		sites[i] = fmt.Sprintf("%s %.3g%%", termtext.Safe(site), 100*weights[site])
	}
	return strings.Join(sites, ", ")
}
