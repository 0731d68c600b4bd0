package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/sim/compare"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

type comparePoliciesFlags struct {
	simulatedFleetFlags
	dispatchers []int
	grid        bool
	plot        string
}

func newCompareCommand() *cobra.Command {
	var f comparePoliciesFlags
	command := &cobra.Command{
		Use:     "compare (MODEL | --grid)",
		Short:   "Show what Sluice gains over the usual balancers, in simulation",
		Example: "  sluice compare examples/regions.yaml --dispatchers 8 --plot gain.svg",
		Args:    cobra.MaximumNArgs(1),
		RunE:    f.run,
	}
	f.register(command, compare.DefaultJobs)
	command.Flags().IntSliceVar(&f.dispatchers, "dispatchers", compare.GridDispatchers, "numbers of dispatchers at each origin to try")
	command.Flags().BoolVar(&f.grid, "grid", false, "run the built-in benchmark grid in place of a model")
	command.Flags().StringVar(&f.plot, "plot", "", "also draw a bar chart in this SVG `file`")
	return command
}

func (f *comparePoliciesFlags) check(args []string) error {
	if f.grid == (len(args) == 1) {
		return errors.New("give either a model file or --grid")
	}
	if f.plot != "" {
		// Found out now, and not after minutes of simulation.
		folder, err := os.Stat(filepath.Dir(f.plot))
		if err != nil || !folder.IsDir() {
			return fmt.Errorf("--plot %q: there is no such folder", f.plot)
		}
		if filepath.Ext(f.plot) != ".svg" {
			return fmt.Errorf("--plot %q: the name must end in .svg", f.plot)
		}
	}
	return checkDispatchers(f.dispatchers...)
}

func (f *comparePoliciesFlags) run(command *cobra.Command, args []string) error {
	if err := f.check(args); err != nil {
		return badInput(err)
	}
	progress := newRunProgress(f.progress)
	result, err := f.compare(command, args, compare.Options{Dispatchers: slices.Compact(f.dispatchers), Jobs: f.jobs, Seed: f.seed, Progress: progress.show})
	if progress.clear(); err != nil {
		return f.explain(command.OutOrStdout(), err)
	}
	show := printPolicyComparison
	if f.grid {
		show = printPolicyGrid
	}
	if err := printAnswer(command.OutOrStdout(), result, f.json, show); err != nil || f.plot == "" {
		return err
	}
	var svg bytes.Buffer
	if err := plotPolicies(&svg, result, f.grid); err != nil {
		return err
	}
	return os.WriteFile(f.plot, svg.Bytes(), 0o644)
}

func (f *comparePoliciesFlags) compare(command *cobra.Command, args []string, options compare.Options) (*sluicev1.PolicyComparison, error) {
	if f.grid {
		drift, err := f.drift()
		if err != nil {
			return nil, badInput(err)
		}
		return compare.Grid(command.Context(), drift, options)
	}
	m, scenario, err := f.prepare(command.Context(), args[0])
	if err != nil {
		return nil, err
	}
	if weighsMoreThanMovableJobs(m) {
		fmt.Fprintln(command.ErrOrStderr(), "Note: Sluice heeds this model's background work, limits or costs. The rivals and these figures do not.")
	}
	return compare.Scenario(command.Context(), scenario, options)
}

func weighsMoreThanMovableJobs(m *sluicev1.Model) bool {
	_, closedWeight := fleet.Weights(m.GetObjective())
	limited := func(r *sluicev1.Resource) bool { return r.MaxUtilization != nil }
	counts := func(b *sluicev1.Background) bool { return b.GetRate() > 0 || closedWeight > 0 && b.GetPopulation() > 0 }
	return m.GetObjective().GetCostPrice() > 0 || slices.ContainsFunc(m.GetLinks(), limited) ||
		slices.ContainsFunc(m.GetZones(), func(z *sluicev1.Zone) bool { return z.MaxLeavingShare != nil }) ||
		slices.ContainsFunc(m.GetSites(), func(s *sluicev1.Site) bool {
			return slices.ContainsFunc(s.GetResources(), limited) || slices.ContainsFunc(s.GetBackground(), counts)
		})
}
