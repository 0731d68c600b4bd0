// Sluice finds the best share of work for each site of a fleet and publishes it to schedulers.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

func main() {
	abortOnCrash()
	os.Exit(run())
}

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// A second signal kills the process, should shutting down hang.
	context.AfterFunc(ctx, stop)

	root := newRootCommand()
	started := false
	markStart(root, &started)
	command, err := root.ExecuteContextC(ctx)
	if err == nil {
		return exitDone
	}
	if started && logsJSON(command) {
		newLogger(command).Error("stopped", "error", err)
		return exitStatus(err)
	}
	fmt.Fprintln(os.Stderr, "sluice:", err)
	if !started {
		fmt.Fprintf(os.Stderr, "Run '%s --help' for usage.\n", command.CommandPath())
		return exitBadInput
	}
	return exitStatus(err)
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:               "sluice",
		Short:             "Balance work across sites with a queueing model",
		SilenceErrors:     true,
		SilenceUsage:      true,
		Version:           programVersion(),
		PersistentPreRunE: applySettings,
	}
	root.AddCommand(newSolveCommand())
	root.AddCommand(newAnalyzeCommand())
	root.AddCommand(newWhatIfCommand(), newExportCommand())
	root.AddCommand(newAgentCommand(), newDemoCommand())
	root.AddCommand(newServeCommand(), newRoutesCommand(), newStatusCommand())
	root.AddCommand(newProxyCommand())
	root.AddCommand(newSizeCommand(), newLearnCommand())
	root.AddCommand(newSimulateCommand(), newCompareCommand())
	root.AddCommand(newOverrideCommands()...)
	root.AddCommand(newAttachCommand(), newHAProxyConfigCommand(), newHAProxyReportCommand())
	root.AddCommand(newBackupCommand(), newRestoreCommand())
	root.AddCommand(newVersionCommand())
	groupByTask(root)
	addCompletions(root)
	return root
}

// markStart records that a command began to run. Cobra's usage errors have no type,
// so an error before that point is how they are recognized.
func markStart(root *cobra.Command, started *bool) {
	for _, command := range root.Commands() {
		markStart(command, started)
		runCommand := command.RunE
		if runCommand == nil {
			continue
		}
		command.RunE = func(command *cobra.Command, args []string) error {
			*started = true
			return runCommand(command, args)
		}
	}
}
