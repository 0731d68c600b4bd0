package main

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/internal/fleet/layereddef"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/internal/render/termtext"
	"github.com/sluice-lb/sluice/mva/layered"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func analyzeLayered(command *cobra.Command, declared *sluicev1.LayeredModel, flags analyzeFlags) error {
	out := command.OutOrStdout()
	if flags.yaml {
		text, err := schemafile.YAML(declared)
		if err == nil {
			_, err = out.Write(text)
		}
		return err
	}
	m := layereddef.Model(declared)
	solution, err := layered.Solve(command.Context(), m, layered.Options{})
	if overload, ok := errors.AsType[*layered.OverloadError](err); ok {
		if flags.json {
			_ = printAnswer(out, layereddef.Overload(overload), true, nil)
		}
		return infeasible(err)
	}
	if _, invalid := errors.AsType[*layered.InvalidError](err); invalid {
		return badInput(err)
	}
	if err != nil {
		return err
	}
	analysis := layereddef.Analysis(m, solution)
	if flags.dot {
		_, err = io.WriteString(out, layereddef.Dot(m, analysis))
	} else {
		err = printAnswer(out, analysis, flags.json, func(out io.Writer, analysis *sluicev1.LayeredAnalysis) {
			printLayered(out, m, analysis)
		})
	}
	if err == nil && !solution.Converged {
		return fmt.Errorf("the figures had not settled after %d iterations; do not rely on them", solution.Iterations)
	}
	return err
}

func printLayered(out io.Writer, m *layered.Model, analysis *sluicev1.LayeredAnalysis) {
	fmt.Fprintln(out, termtext.Safe(layeredVerdict(analysis.GetBottleneck())))
	tasks := textTable{header: []string{"TASK", "REPLICAS", "THREADS", "THROUGHPUT", "BUSY", "UTILIZATION", "WAIT"}}
	entries := textTable{header: []string{"ENTRY", "TASK", "THROUGHPUT", "UTILIZATION", "WAIT", "HOLDING", "RESPONSE"}}
	for _, task := range m.Tasks {
		r := analysis.GetTasks()[task.Name]
		tasks.add(task.Name, strconv.Itoa(max(1, task.Replicas)), layereddef.Threads(task),
			figure(r.GetThroughput()), figure(r.GetBusy()), percentIfLimited(r.Utilization), figure(r.GetWaitingTime()))
		for _, entry := range task.Entries {
			r := analysis.GetEntries()[entry.Name]
			entries.add(entry.Name, task.Name, figure(r.GetThroughput()), percentIfLimited(r.Utilization),
				figure(r.GetWaitingTime()), figure(r.GetHoldingTime()), figure(r.GetResponseTime()))
		}
	}
	processors := textTable{header: []string{"PROCESSOR", "REPLICAS", "CORES", "THROUGHPUT", "BUSY", "UTILIZATION", "WAIT"}}
	for _, processor := range m.Processors {
		r := analysis.GetProcessors()[processor.Name]
		processors.add(processor.Name, strconv.Itoa(max(1, processor.Replicas)), layereddef.Cores(processor),
			figure(r.GetThroughput()), figure(r.GetBusy()), percentIfLimited(r.Utilization), figure(r.GetWaitingTime()))
	}
	tasks.print(out)
	entries.print(out)
	processors.print(out)
	fmt.Fprintln(out, "\nFigures are for one replica, in the model's unit of time (seconds in YAML). The layered method is approximate.")
}

func percentIfLimited(utilization *float64) string {
	if utilization == nil {
		return ""
	}
	return percent(*utilization)
}

func layeredVerdict(b *sluicev1.LayeredBottleneck) string {
	if b == nil {
		return "No bottleneck: no thread pool or processor limits the work."
	}
	what := fmt.Sprintf("processor %s (hardware)", b.GetName())
	if b.GetKind() == sluicev1.LayeredBottleneck_KIND_SOFTWARE {
		what = fmt.Sprintf("the thread pool of task %s (software)", b.GetName())
	}
	verdict := fmt.Sprintf("Bottleneck: %s, %s busy.", what, percent(b.GetUtilization()))
	if !b.GetSaturated() {
		verdict = fmt.Sprintf("No bottleneck yet. Nearest its limit: %s, %s busy.", what, percent(b.GetUtilization()))
	}
	if len(b.GetHeldUp()) > 0 {
		verdict += " Saturated by waiting for it: " + strings.Join(b.GetHeldUp(), ", ") + "."
	}
	return verdict
}
