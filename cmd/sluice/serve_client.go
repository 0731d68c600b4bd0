package main

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/sluice-lb/sluice/internal/render/termtext"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

// queryFlags are those of every command that asks a running optimizer.
type queryFlags struct {
	server      string
	timeout     time.Duration
	json        bool
	credentials credentialFlags
}

func (f *queryFlags) register(command *cobra.Command) {
	command.Flags().StringVar(&f.server, "server", defaultServer, serverUsage)
	command.Flags().DurationVar(&f.timeout, "timeout", 10*time.Second, "how long to wait for an answer")
	command.Flags().BoolVar(&f.json, "json", false, "print one JSON object")
	f.credentials.register(command)
}

// query asks the optimizer, and prints its answer as JSON or for people.
func query[Answer proto.Message](
	command *cobra.Command, flags queryFlags,
	ask func(context.Context, sluicev1grpc.OptimizerServiceClient) (Answer, error),
	show func(io.Writer, Answer),
) error {
	if flags.timeout <= 0 {
		return badInput(fmt.Errorf("--timeout %v: must be positive", flags.timeout))
	}
	conn, err := flags.credentials.dial(flags.server, nil)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	ctx, cancel := context.WithTimeout(command.Context(), flags.timeout)
	defer cancel()
	answer, err := ask(ctx, sluicev1grpc.NewOptimizerServiceClient(conn))
	if err != nil {
		return fmt.Errorf("optimizer at %s: %s", flags.server, termtext.Safe(status.Convert(err).Message()))
	}
	return printAnswer(command.OutOrStdout(), answer, flags.json, show)
}

func printGeneration(out io.Writer, generation uint64, published *timestamppb.Timestamp, reason string) {
	fmt.Fprintf(out, "Generation %d, published %s: %s\n", generation, published.AsTime().Format(time.RFC3339), termtext.Safe(reason))
}
