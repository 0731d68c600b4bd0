package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/internal/format/editspec"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

type whatIfFlags struct {
	model, server          string
	timeout                time.Duration
	scenario               sluicev1.Scenario
	sweep, measure, format string
	contingency, all, json bool
	credentials            credentialFlags
}

func newWhatIfCommand() *cobra.Command {
	var f whatIfFlags
	command := &cobra.Command{
		Use:   "whatif",
		Short: "Predict what a change would do, before and after rebalancing",
		Long: `Compare today with an edited fleet, under today's weights and rebalanced. Nothing is published.
Edits can be repeated and combined, and apply in order. A PLACE is a site, a zone or "*".
A value sets a number; +4 and -4 add to it, and x2 multiplies it. A FACTOR takes no sign.`,
		Example: `  sluice whatif --down fra --scale search=1.3
  sluice whatif --model examples/regions.yaml --contingency
  sluice whatif --model examples/thesis.yaml --sweep background:site2/c2=0..20 --measure gain --format svg`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error { return f.run(command) },
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.model, "model", "", "ask about this model `file`, and not a running optimizer")
	flags.StringVar(&f.server, "server", defaultServer, serverUsage)
	for _, kind := range editspec.Kinds {
		flags.Func(kind.Name, kind.Help+" (`"+kind.Form+"`)", func(text string) error {
			edit, err := editspec.Parse(kind.Name, text)
			f.scenario.Edits = append(f.scenario.Edits, edit)
			return err
		})
	}
	flags.Func("add", "add the sites, links, routes and classes in this partial model `file`", func(path string) error {
		part, err := model.ReadPartialFile(path)
		f.scenario.Edits = append(f.scenario.Edits, &sluicev1.Edit{Change: &sluicev1.Edit_Add{Add: part}})
		return err
	})
	flags.Func("weights", "evaluate the routing in this `file` in place of today's", func(path string) error {
		rows, err := readWeights(path)
		f.scenario.Weights = append(f.scenario.Weights, rows...)
		return err
	})
	flags.Func("sweep", "vary one number: `KIND:TARGET=FROM..TO[:STEP]`, or a list of values with commas", func(text string) error {
		if flags.Changed("sweep") {
			return errors.New("a sweep varies one number, so give --sweep once")
		}
		f.sweep = text
		return nil
	})
	flags.StringVar(&f.measure, "measure", "delay", "`what` a sweep shows: delay, response, utilization, moved, gain or share:PLACE")
	flags.BoolVar(&f.contingency, "contingency", false, "rank the loss of each site and each zone")
	flags.StringVar(&f.format, "format", "table", "`form` of a sweep or contingency report: table, csv or svg")
	flags.BoolVar(&f.all, "all", false, "print every line of long tables")
	flags.BoolVar(&f.json, "json", false, "print one JSON object")
	flags.DurationVar(&f.timeout, "timeout", 10*time.Minute, "how long to work; a sweep or contingency report then prints what it has")
	f.credentials.register(command)
	command.MarkFlagsMutuallyExclusive("model", "server")
	command.MarkFlagsMutuallyExclusive("sweep", "contingency")
	command.MarkFlagsMutuallyExclusive("format", "json")
	return command
}

// readWeights takes the rows from what routes or solve prints as JSON, or from a file with nothing else.
func readWeights(path string) ([]*sluicev1.Row, error) {
	table, plan := &sluicev1.Table{}, &sluicev1.Plan{}
	err := schemafile.ReadFile(path, table, nil)
	rows := table.GetRouting()
	if err != nil && schemafile.ReadFile(path, plan, nil) == nil {
		rows, err = plan.GetRouting(), nil
	}
	if err == nil && len(rows) == 0 {
		err = errors.New("the file has no rows under routing")
	}
	return rows, err
}

func (f *whatIfFlags) run(command *cobra.Command) error {
	changed := command.Flags().Changed
	switch {
	case f.timeout <= 0:
		return badInput(fmt.Errorf("--timeout %v: must be positive", f.timeout))
	case f.format != "table" && f.format != "csv" && f.format != "svg":
		return badInput(fmt.Errorf("--format %q: want table, csv or svg", f.format))
	case f.format != "table" && !changed("sweep") && !f.contingency:
		return badInput(fmt.Errorf("--format %s: needs --sweep or --contingency", f.format))
	case changed("measure") && !changed("sweep"):
		return badInput(errors.New("--measure: needs --sweep"))
	}
	ask, err := newWhatIfAsker(f, changed("model"), newProgressLine(command.ErrOrStderr()))
	if err != nil {
		return err
	}
	defer ask.close()
	ctx, cancel := context.WithTimeout(command.Context(), f.timeout)
	defer cancel()
	switch out, notes := command.OutOrStdout(), command.ErrOrStderr(); {
	case changed("sweep"):
		return f.runSweep(ctx, ask, out, notes)
	case f.contingency:
		return f.runContingency(ctx, ask, out, notes)
	default:
		return f.runComparison(ctx, ask, out, notes)
	}
}

func (f *whatIfFlags) runComparison(ctx context.Context, ask whatIfAsker, out, notes io.Writer) error {
	comparison, err := ask.compare(ctx, &f.scenario)
	if err != nil {
		return err
	}
	printQueryWarnings(notes, comparison.GetWarnings(), f.all)
	if err := printAnswer(out, comparison, f.json, f.printComparison); err != nil {
		return err
	}
	if stranded := comparison.GetRebalancedOutcome().GetStrandedClasses(); len(stranded) > 0 {
		return infeasible(fmt.Errorf("no site is left that can run %s", nameList(stranded)))
	}
	return overloadError(comparison.GetRebalanced())
}

func unfinishedError(left uint32, what string) error {
	if left == 0 {
		return nil
	}
	return fmt.Errorf("time ran out with %d %s unsolved; ask for less, raise --timeout, or export the model and use --model", left, what)
}
