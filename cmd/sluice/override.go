package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/render/termtext"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

type overrideRequest = sluicev1.OverrideRequest

func newOverrideCommands() []*cobra.Command {
	frozen := func(frozen bool) func([]string) (*overrideRequest, error) {
		return func([]string) (*overrideRequest, error) {
			return &overrideRequest{Change: &sluicev1.OverrideRequest_Frozen{Frozen: frozen}}, nil
		}
	}
	return []*cobra.Command{
		newOverrideCommand("drain SITE", "Send no more work to a site", cobra.ExactArgs(1), func(args []string) (*overrideRequest, error) {
			return &overrideRequest{Change: &sluicev1.OverrideRequest_Drain{Drain: args[0]}}, nil
		}),
		newOverrideCommand("undrain SITE", "Let a drained site ramp up again", cobra.ExactArgs(1), func(args []string) (*overrideRequest, error) {
			return &overrideRequest{Change: &sluicev1.OverrideRequest_Undrain{Undrain: args[0]}}, nil
		}),
		newOverrideCommand("forget SITE", "Drop what was reported of a site that has gone for good", cobra.ExactArgs(1), func(args []string) (*overrideRequest, error) {
			return &overrideRequest{Change: &sluicev1.OverrideRequest_Forget{Forget: args[0]}}, nil
		}),
		newPinCommand("pin CLASS SITE=WEIGHT...", "Fix the weights of a class", cobra.MinimumNArgs(2), func(pin *sluicev1.Pin) *overrideRequest {
			return &overrideRequest{Change: &sluicev1.OverrideRequest_Pin{Pin: pin}}
		}),
		newPinCommand("unpin CLASS", "Hand a pinned class back to the optimizer", cobra.ExactArgs(1), func(pin *sluicev1.Pin) *overrideRequest {
			return &overrideRequest{Change: &sluicev1.OverrideRequest_Unpin{Unpin: pin}}
		}),
		newOverrideCommand("freeze", "Keep the table in force, whatever happens", cobra.NoArgs, frozen(true)),
		newOverrideCommand("unfreeze", "Resume publishing after a freeze or a rollback", cobra.NoArgs, frozen(false)),
		newOverrideCommand("rollback [GENERATION]", "Publish an earlier table again, and freeze", cobra.MaximumNArgs(1), parseRollback),
		newOverrideCommand("advise-only on|off", "Work out tables without publishing them", cobra.ExactArgs(1), func(args []string) (*overrideRequest, error) {
			if args[0] != "on" && args[0] != "off" {
				return nil, fmt.Errorf("%q: want on or off", args[0])
			}
			return &overrideRequest{Change: &sluicev1.OverrideRequest_AdviseOnly{AdviseOnly: args[0] == "on"}}, nil
		}),
		newAdviceCommand(),
	}
}

func newOverrideCommand(use, short string, args cobra.PositionalArgs, parse func([]string) (*overrideRequest, error)) *cobra.Command {
	var flags queryFlags
	command := &cobra.Command{
		Use: use, Short: short, Args: args,
		RunE: func(command *cobra.Command, args []string) error {
			request, err := parse(args)
			if err != nil {
				return badInput(err)
			}
			refused := false
			err = query(command, flags, func(ctx context.Context, client sluicev1grpc.OptimizerServiceClient) (*sluicev1.OverrideResponse, error) {
				response, err := client.Override(ctx, request)
				refused = status.Code(err) == codes.InvalidArgument
				return response, err
			}, printOverrideResponse)
			if refused {
				return badInput(err)
			}
			return err
		},
	}
	flags.register(command)
	return command
}

func newPinCommand(use, short string, args cobra.PositionalArgs, request func(*sluicev1.Pin) *overrideRequest) *cobra.Command {
	pin := &sluicev1.Pin{Weights: map[string]float64{}}
	command := newOverrideCommand(use, short, args, func(args []string) (*overrideRequest, error) {
		pin.Class = args[0]
		for _, arg := range args[1:] {
			// A site's name may hold "=", and a number cannot.
			at := strings.LastIndex(arg, "=")
			weight, err := strconv.ParseFloat(arg[at+1:], 64)
			if at < 1 || err != nil {
				return nil, fmt.Errorf("%q: want SITE=WEIGHT, such as fra=70", arg)
			}
			if _, twice := pin.GetWeights()[arg[:at]]; twice {
				return nil, fmt.Errorf("site %q is given twice", arg[:at])
			}
			pin.Weights[arg[:at]] = weight
		}
		return request(pin), nil
	})
	command.Flags().StringVar(&pin.Origin, "origin", "", "only the jobs that arrive at this `site` (default: every origin with no pin of its own)")
	command.Flags().StringVar(&pin.Task, "task", "", "the `task`, for a class that has tasks")
	return command
}

func parseRollback(args []string) (*overrideRequest, error) {
	change := &sluicev1.OverrideRequest_Rollback{}
	if len(args) > 0 {
		var err error
		if change.Rollback, err = strconv.ParseUint(args[0], 10, 64); err != nil || change.Rollback == 0 {
			return nil, errors.New("a generation is a whole number from 1, as 'sluice routes' shows it")
		}
	}
	return &overrideRequest{Change: change}, nil
}

func printOverrideResponse(out io.Writer, response *sluicev1.OverrideResponse) {
	overrides := response.GetOverrides()
	switch generation := response.GetGeneration(); {
	case overrides.GetAdviseOnly():
		fmt.Fprintln(out, "Stored. Nothing is published in advise-only mode, not even drains and pins.")
	case overrides.GetFrozen():
		fmt.Fprintf(out, "Stored. Generation %d stays in force until 'sluice unfreeze'; drains and pins wait too.\n", generation)
	case response.GetNotice() != "":
		fmt.Fprintf(out, "Stored, but %s.\n", termtext.Safe(response.GetNotice()))
	default:
		fmt.Fprintf(out, "Stored. The next round will replace generation %d if it needs to.\n", generation)
	}
	overrideTable(overrides).print(out)
}

func overrideTable(overrides *sluicev1.Overrides) textTable {
	table := textTable{header: []string{"OVERRIDE", "DETAIL"}}
	if overrides.GetAdviseOnly() {
		table.add("advise-only", "")
	}
	if generation := overrides.GetRolledBackTo(); generation > 0 {
		table.add("frozen", fmt.Sprint("after a rollback to generation ", generation))
	} else if overrides.GetFrozen() {
		table.add("frozen", "")
	}
	for _, site := range overrides.GetDrained() {
		table.add("drained", site)
	}
	for _, pin := range overrides.GetPins() {
		what := termtext.Safe(pin.GetClass())
		if pin.GetTask() != "" {
			what += ", task " + termtext.Safe(pin.GetTask())
		}
		if pin.GetOrigin() != "" {
			what += ", from " + termtext.Safe(pin.GetOrigin())
		}
		table.add("pinned", what+": "+routeShares(pin.GetWeights()))
	}
	return table
}

func newAdviceCommand() *cobra.Command {
	var flags queryFlags
	command := &cobra.Command{
		Use:   "advice",
		Short: "Show the table that a freeze or advise-only mode holds back",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return query(command, flags, func(ctx context.Context, client sluicev1grpc.OptimizerServiceClient) (*sluicev1.GetAdviceResponse, error) {
				return client.GetAdvice(ctx, &sluicev1.GetAdviceRequest{})
			}, func(out io.Writer, advice *sluicev1.GetAdviceResponse) {
				fmt.Fprintln(out, "Last round:", termtext.Safe(advice.GetDecision()))
				if advice.GetTable() != nil {
					routingTable(advice.GetTable().GetRouting()).print(out)
				}
			})
		},
	}
	flags.register(command)
	return command
}
