package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func newExportCommand() *cobra.Command {
	var flags queryFlags
	command := &cobra.Command{
		Use:     "export",
		Short:   "Print the live model as a file that solve reads",
		Example: "  sluice export > live.yaml && sluice solve live.yaml",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if flags.timeout <= 0 {
				return badInput(fmt.Errorf("--timeout %v: must be positive", flags.timeout))
			}
			server, err := dialWhatIf(flags.server, flags.credentials, nil)
			if err != nil {
				return err
			}
			defer server.close()
			ctx, cancel := context.WithTimeout(command.Context(), flags.timeout)
			defer cancel()
			response, err := server.client.ExportModel(ctx, &sluicev1.ExportModelRequest{})
			if err != nil {
				return server.explain(err)
			}
			printQueryWarnings(command.ErrOrStderr(), response.GetWarnings(), false)
			write := schemafile.YAML
			if flags.json {
				write = schemafile.JSON
			}
			text, err := write(response.GetModel())
			if err == nil {
				_, err = command.OutOrStdout().Write(text)
			}
			return err
		},
	}
	flags.register(command)
	return command
}
