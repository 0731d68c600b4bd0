package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/internal/format/layeredfile"
)

type analyzeFlags struct {
	json, dot, yaml bool
	fleet           fleetAnalysis
}

func newAnalyzeCommand() *cobra.Command {
	var flags analyzeFlags
	command := &cobra.Command{
		Use:   "analyze MODEL",
		Short: "Find the throughputs, waits and bottleneck of a model",
		Long: "Find the throughputs, waits and bottleneck of a model.\n\n" +
			"A fleet model is evaluated without optimizing: all work stays local, or follows --weights.\n" +
			"A layered model may be in LQNS's .lqn or .lqnx format, or in YAML or JSON.",
		Example: "  sluice analyze examples/layered-shop.yaml\n  sluice analyze examples/layered-shop.yaml --dot | dot -Tsvg > shop.svg",
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			return analyzeFile(command, args[0], flags)
		},
	}
	command.Flags().BoolVar(&flags.json, "json", false, "print one JSON object")
	command.Flags().BoolVar(&flags.dot, "dot", false, "print a layered model's call graph, with its results, for Graphviz")
	command.Flags().BoolVar(&flags.yaml, "yaml", false, "print a layered model as YAML, without solving it")
	flags.fleet.register(command)
	command.MarkFlagsMutuallyExclusive("json", "dot", "yaml")
	return command
}

// analyzeFile chooses the analysis by the kind of file.
func analyzeFile(command *cobra.Command, path string, flags analyzeFlags) error {
	data, err := layeredfile.Load(path)
	if err != nil {
		return badInput(err)
	}
	m, err := layeredfile.Read(path, data)
	switch {
	case errors.Is(err, layeredfile.ErrFleet):
		return flags.fleet.run(command, path, data, flags.json)
	case err != nil:
		return badInput(err)
	}
	if err := refuseFlags(command, "is only for fleet models", fleetAnalysisFlags...); err != nil {
		return err
	}
	return analyzeLayered(command, m, flags)
}
