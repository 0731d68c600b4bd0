package main

import (
	"cmp"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/sluice-lb/sluice/internal/format/settings"
)

// connectionSettings are all that a command which runs once takes from its surroundings. Were it
// to take more, an optimizer's SLUICE_MODEL would turn a question about the live fleet into one about a file.
var connectionSettings = []string{"server", "tls-ca", "tls-cert", "tls-key", "token-file", "insecure"}

func addConfigFlag(command *cobra.Command) {
	command.Flags().String("config", "", "YAML `file` of settings, named as the flags are; flags and SLUICE_* variables come first")
}

// applySettings fills in the flags of a command that has --config.
func applySettings(command *cobra.Command, args []string) error {
	config := command.Flags().Lookup("config")
	if config == nil {
		return nil
	}
	open := pflag.NewFlagSet("", pflag.ContinueOnError)
	command.Flags().VisitAll(func(flag *pflag.Flag) {
		if isSetting(command, args, flag.Name) {
			open.AddFlag(flag)
		}
	})
	if err := settings.FromEnvironment(open, os.Getenv); err != nil {
		return err
	}
	path := config.Value.String()
	if !config.Changed {
		path = cmp.Or(path, os.Getenv(settings.Variable("config")))
	}
	if path == "" {
		return nil
	}
	// A command that runs once may share the file of one that keeps running.
	belongsElsewhere := func(name string) bool {
		return !keepsRunning(command) && slices.ContainsFunc(allCommands(command.Root()), func(other *cobra.Command) bool {
			return keepsRunning(other) && other.Flags().Lookup(name) != nil && isSetting(other, nil, name)
		})
	}
	if err := settings.FromFile(open, path, belongsElsewhere); err != nil {
		return fmt.Errorf("--config: %w", err)
	}
	return nil
}

func allCommands(parent *cobra.Command) (all []*cobra.Command) {
	for _, command := range parent.Commands() {
		all = append(append(all, command), allCommands(command)...)
	}
	return all
}

func isSetting(command *cobra.Command, args []string, name string) bool {
	if keepsRunning(command) {
		return name != "config" && name != "help" && name != "check"
	}
	asksAboutFile := command.Flags().Changed("model") || command.Name() == "size" && len(args) > 0
	goesToStore := command.Flags().Changed("data-dir") || command.Flags().Changed("etcd")
	return slices.Contains(connectionSettings, name) && (name != "server" || !asksAboutFile && !goesToStore)
}

func keepsRunning(command *cobra.Command) bool { return command.Flags().Lookup("log-format") != nil }
