package main

import "github.com/spf13/cobra"

func newAttachCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "attach",
		Short: "Steer a balancer that is already running",
		Args:  cobra.NoArgs,
		// Without a Run, cobra would take an unknown balancer for a request for help, and succeed.
		RunE: func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	command.AddCommand(newAttachHAProxyCommand())
	return command
}
