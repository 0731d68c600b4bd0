package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/flowdev"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

type solveFlags struct {
	gap       float64
	deadline  time.Duration
	method    string
	all, json bool
}

func newSolveCommand() *cobra.Command {
	var flags solveFlags
	command := &cobra.Command{
		Use:     "solve MODEL",
		Short:   "Find the best routing for a model file",
		Example: "  sluice solve examples/regions.yaml",
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			plan, err := solveFile(command.Context(), args[0], flags)
			if err != nil {
				return err
			}
			err = printAnswer(command.OutOrStdout(), plan, flags.json, func(out io.Writer, plan *sluicev1.Plan) {
				printPlan(out, plan, flags.all)
			})
			if err != nil {
				return err
			}
			return overloadError(plan)
		},
	}
	command.Flags().Float64Var(&flags.gap, "gap", flowdev.DefaultGap, "stop once no plan nearby can be better by more than this `share`")
	command.Flags().DurationVar(&flags.deadline, "deadline", 0, "finish within this time, with the best plan so far")
	addMethodFlag(command, &flags.method)
	command.Flags().BoolVar(&flags.all, "all", false, "print every line of long tables")
	command.Flags().BoolVar(&flags.json, "json", false, "print one JSON object")
	return command
}

func solveFile(ctx context.Context, path string, flags solveFlags) (*sluicev1.Plan, error) {
	if !(flags.gap > 0 && flags.gap <= 1) {
		return nil, badInput(fmt.Errorf("--gap %v: must be above 0 and at most 1", flags.gap))
	}
	if flags.deadline < 0 {
		return nil, badInput(fmt.Errorf("--deadline %v: may not be negative", flags.deadline))
	}
	method, err := parseMethodFlag(flags.method)
	if err != nil {
		return nil, err
	}

	if flags.deadline > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, flags.deadline)
		defer cancel()
	}
	m, err := readModelWithin(ctx, path)
	if err != nil {
		return nil, explainDeadline(err, flags.deadline)
	}
	ctx, release := beforePrinting(ctx, m)
	defer release()
	plan, err := model.Solve(ctx, m, model.Options{Gap: flags.gap, Method: method})
	return plan, explainDeadline(modelError(err), flags.deadline)
}

func addMethodFlag(command *cobra.Command, method *string) {
	command.Flags().StringVar(method, "method", "",
		"`solver` for closed chains: auto, mva, schweitzer, linearizer, clustering, marie or class-fcfs (default: the model's, or auto)")
}

func parseMethodFlag(name string) (sluicev1.Method, error) {
	method, err := model.ParseMethod(name)
	if err != nil {
		return method, badInput(fmt.Errorf("--method: %w", err))
	}
	return method, nil
}

// modelError marks the errors that are the fault of a model or a routing as bad input.
func modelError(err error) error {
	_, invalid := errors.AsType[*model.InvalidError](err)
	if invalid || errors.Is(err, model.ErrTooLarge) || errors.Is(err, model.ErrBadRouting) {
		return badInput(err)
	}
	return err
}

// overloadError returns nil for a plan that carries all its load.
func overloadError(plan *sluicev1.Plan) error {
	if plan.MaxLoadFactor == nil {
		return nil
	}
	return infeasible(fmt.Errorf("the fleet is overloaded: it is full at %.4g%% of the arrivals", 100*plan.GetMaxLoadFactor()))
}
