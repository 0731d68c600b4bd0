package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// fleetAnalysis holds the flags of analyze that are for fleet models.
type fleetAnalysis struct {
	weights, method string
	all             bool
	aggregate       model.AggregateOptions
}

var fleetAnalysisFlags = []string{"weights", "method", "all", "aggregate", "class", "jobs"}

func (a *fleetAnalysis) register(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&a.weights, "weights", "", "evaluate a fleet under the routing in this `file`, and not with all work kept local")
	addMethodFlag(command, &a.method)
	flags.BoolVar(&a.all, "all", false, "print every line of a fleet's long tables")
	flags.StringVar(&a.aggregate.Site, "aggregate", "", "print the throughput curve of one resource that can stand for this `site`")
	flags.StringVar(&a.aggregate.Class, "class", "", "the `class` to aggregate for, if several can run at the site")
	flags.IntVar(&a.aggregate.Jobs, "jobs", 32, "the `number` of points on the throughput curve")
	command.MarkFlagsMutuallyExclusive("weights", "aggregate")
}

// refuseFlags is for the flags that do not apply to a kind of model or analysis.
func refuseFlags(command *cobra.Command, why string, names ...string) error {
	for _, name := range names {
		if command.Flags().Changed(name) {
			return badInput(fmt.Errorf("--%s: %s", name, why))
		}
	}
	return nil
}

func (a *fleetAnalysis) run(command *cobra.Command, path string, data []byte, json bool) (err error) {
	if err := refuseFlags(command, "is only for layered models", "dot", "yaml"); err != nil {
		return err
	}
	if a.aggregate.Method, err = parseMethodFlag(a.method); err != nil {
		return err
	}
	m, err := model.Read(path, data)
	if err != nil {
		return badInput(err)
	}
	if command.Flags().Changed("aggregate") {
		equivalent, err := model.AggregateContext(command.Context(), m, a.aggregate)
		if err != nil {
			return modelError(err)
		}
		return printAnswer(command.OutOrStdout(), equivalent, json, printFlowEquivalent)
	}
	if err := refuseFlags(command, "needs --aggregate", "class", "jobs"); err != nil {
		return err
	}
	return a.evaluate(command, m, json)
}

func (a *fleetAnalysis) evaluate(command *cobra.Command, m *sluicev1.Model, json bool) (err error) {
	options := model.AnalyzeOptions{Method: a.aggregate.Method}
	if command.Flags().Changed("weights") {
		if options.Routing, err = readWeights(a.weights); err != nil {
			return badInput(fmt.Errorf("--weights: %w", err))
		}
	}
	plan, err := model.AnalyzeContext(command.Context(), m, options)
	if errors.Is(err, model.ErrBadRouting) && options.Routing == nil {
		err = fmt.Errorf("%w; give a routing with --weights, or use sluice solve", err)
	}
	if err != nil {
		return modelError(err)
	}
	if err := printAnswer(command.OutOrStdout(), plan, json, func(out io.Writer, plan *sluicev1.Plan) { printPlan(out, plan, a.all) }); err != nil {
		return err
	}
	return overloadError(plan)
}

func printFlowEquivalent(out io.Writer, e *sluicev1.FlowEquivalent) {
	points := make([]string, len(e.GetThroughputCurve()))
	for i, rate := range e.GetThroughputCurve() {
		points[i] = fmt.Sprintf("%.6g", rate)
	}
	printMethod(out, e.GetMethod(), e.GetExact(), e.GetConverged())
	fmt.Fprintf(out, "Give the class a demand of %.6gs on a resource with\n  throughput_curve: [%s]\n", e.GetDemand(), strings.Join(points, ", "))
}
