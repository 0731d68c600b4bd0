package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/internal/output/haproxy"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

func newHAProxyConfigCommand() *cobra.Command {
	var options haproxy.ConfigOptions
	command := &cobra.Command{
		Use:   "haproxy-config MODEL",
		Short: "Print an HAProxy configuration that follows the routing table",
		Long: `Print a configuration for the HAProxy at one origin. It has a backend for each class, whose
servers are the sites' endpoints and get their weights from 'sluice serve --haproxy-listen'.
The model needs only the sites' names and endpoints, and the classes' names.`,
		Example: "  sluice haproxy-config examples/proxied.yaml --origin fra > haproxy.cfg",
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			if options.Origin == "" {
				return badInput(errors.New("--origin: name the site at which this HAProxy takes requests in"))
			}
			fleet, err := model.ReadPartialFile(args[0])
			if err != nil {
				return badInput(err)
			}
			config, err := haproxy.Config(fleet, options)
			if err != nil {
				return badInput(err)
			}
			fmt.Fprint(command.OutOrStdout(), config)
			return nil
		},
	}
	flags := command.Flags()
	flags.StringVar(&options.Origin, "origin", "", "the `site` at which this HAProxy takes requests in")
	flags.StringVar(&options.Agent, "agent", "127.0.0.1:7472", "the `address` given to serve's --haproxy-listen")
	flags.StringVar(&options.Bind, "bind", "127.0.0.1:8080", "the frontend's `address`")
	flags.StringVar(&options.Balance, "balance", "roundrobin", "the `algorithm`: roundrobin or leastconn")
	flags.StringVar(&options.StatsSocket, "stats-socket", "", "`path` of a stats socket to open, for haproxy-report")
	flags.BoolVar(&options.BackendsOnly, "backends-only", false, "print only the backends, to add to a configuration of your own")
	command.MarkFlagsMutuallyExclusive("backends-only", "bind")
	command.MarkFlagsMutuallyExclusive("backends-only", "stats-socket")
	return command
}

func newHAProxyReportCommand() *cobra.Command {
	var (
		arrivals    haproxy.Arrivals
		server      string
		interval    time.Duration
		credentials credentialFlags
	)
	command := &cobra.Command{
		Use:   "haproxy-report SOCKET",
		Short: "Report the requests that an HAProxy takes in as arrivals",
		Long: `Read HAProxy's counters from its stats socket, a path or HOST:PORT, and report them to the
optimizer as the arrivals at an origin, until interrupted. Run one beside each HAProxy.`,
		Example: "  sluice haproxy-report /run/haproxy/admin.sock --origin fra --backend web=search",
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			switch {
			case arrivals.Origin == "":
				return badInput(errors.New("--origin: name the site at which this HAProxy takes requests in"))
			case interval < 10*time.Millisecond:
				return badInput(fmt.Errorf("--interval %v: must be at least 10ms", interval))
			}
			log := newLogger(command)
			conn, err := credentials.dial(server, log)
			if err != nil {
				return err
			}
			defer func() { _ = conn.Close() }()
			arrivals.Socket = args[0]
			arrivals.Run(command.Context(), time.Tick(interval), log, func(ctx context.Context, report *sluicev1.ReportArrivalsRequest) error {
				_, err := sluicev1grpc.NewOptimizerServiceClient(conn).ReportArrivals(ctx, report)
				return err
			})
			return nil
		},
	}
	flags := command.Flags()
	flags.StringVar(&arrivals.Origin, "origin", "", "the `site` at which this HAProxy takes requests in")
	flags.StringToStringVar(&arrivals.Classes, "backend", nil, "`BACKEND=CLASS` for a backend that is not named sluice.CLASS")
	flags.StringVar(&server, "server", defaultServer, serverUsage)
	flags.DurationVar(&interval, "interval", time.Second, "time between reports")
	credentials.register(command)
	addLogFlags(command)
	return command
}
