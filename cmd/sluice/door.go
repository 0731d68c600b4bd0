package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"

	"github.com/sluice-lb/sluice/internal/auth/keyfiles"
	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/measure/door"
	"github.com/sluice-lb/sluice/internal/server"
)

const defaultOrigin = "door"

// workFlags say what a balancer's requests are, and where they enter the fleet.
type workFlags struct {
	rules  []string
	origin string
}

func (f *workFlags) register(command *cobra.Command) {
	command.Flags().StringArrayVar(&f.rules, "class", nil, "`NAME=PATH_PREFIX`: requests that are one kind of work; may be repeated, and the longest prefix counts")
	command.Flags().StringVar(&f.origin, "origin", defaultOrigin, "`name` of the place where requests enter; balancers that are equally far from the sites share one")
}

// classes checks the flags.
func (f *workFlags) classes() (door.Classes, error) {
	if err := fleet.CheckName("origin", f.origin); err != nil {
		return door.Classes{}, badInput(fmt.Errorf("--origin: %w", err))
	}
	classes, err := door.ParseClasses(f.rules)
	if err != nil {
		return door.Classes{}, badInput(fmt.Errorf("--class %w", err))
	}
	return classes, nil
}

// doorFlags are those of the commands that balance, and that report to an optimizer or run their own.
type doorFlags struct {
	workFlags
	listenerFlags
	server, dataDir, optimizerListen, dashboard string
}

func (f *doorFlags) register(command *cobra.Command) {
	f.workFlags.register(command)
	f.listenerFlags.register(command)
	flags := command.Flags()
	flags.StringVar(&f.server, "server", "", "the optimizers' `addresses`, separated by commas (default: run one in this process)")
	flags.StringVar(&f.dataDir, "data-dir", "", "`directory` in which this process's own optimizer keeps what it learns (default: nothing is kept)")
	flags.StringVar(&f.optimizerListen, "optimizer-listen", defaultServer, "that optimizer's gRPC `address`, on loopback; the default gives way to a free port if it is taken")
	flags.StringVar(&f.dashboard, "dashboard", defaultDashboard, "that optimizer's dashboard `address`, on loopback, or off; the default gives way likewise")
	for _, own := range []string{"data-dir", "optimizer-listen", "dashboard"} {
		command.MarkFlagsMutuallyExclusive("server", own)
	}
}

// connect does not wait for an optimizer that is named, and starts one if none is. release ends both.
func (f *doorFlags) connect(command *cobra.Command, log *slog.Logger) (conn grpc.ClientConnInterface, release func(), err error) {
	address, credentials, stop := f.server, &f.credentialFlags, func() {}
	if !command.Flags().Changed("server") {
		credentials = &credentialFlags{}
		if address, stop, err = f.startOptimizer(command, log); err != nil {
			return nil, nil, err
		}
	}
	dialled, err := credentials.dial(address, log)
	if err != nil {
		stop()
		return nil, nil, err
	}
	return dialled, func() { _ = dialled.Close(); stop() }, nil
}

func (f *doorFlags) optimizerOptions(command *cobra.Command) (options server.Options, err error) {
	options.Listen, options.Embedded.Dir = f.optimizerListen, f.dataDir
	options.Dashboard.AnyPortIfTaken = !command.Flags().Changed("dashboard")
	if f.dashboard != "off" {
		options.Dashboard.Listen = f.dashboard
	}
	for _, l := range []listenAddress{{"optimizer-listen", options.Listen}, {"dashboard", options.Dashboard.Listen}} {
		if l.address != "" && (!isHostPort(l.address) || !keyfiles.IsLoopback(l.address)) {
			return options, badInput(fmt.Errorf("--%s %q: want HOST:PORT on loopback; to share an optimizer, run 'sluice serve' and give --server", l.flag, l.address))
		}
	}
	if f.authFile != "" {
		// It has no token to show itself, and without one it would be a way round the file's roles.
		return options, badInput(errors.New("--auth-file: this process's own optimizer admits every local user; run 'sluice serve' with the file, and give --server"))
	}
	return options, nil
}

func (f *doorFlags) startOptimizer(command *cobra.Command, log *slog.Logger) (address string, stop func(), err error) {
	options, err := f.optimizerOptions(command)
	if err != nil {
		return "", nil, err
	}
	options.Service.Logger = log
	discard := func() {}
	if f.dataDir == "" {
		if options.Embedded.Dir, err = os.MkdirTemp("", "sluice-"); err != nil {
			return "", nil, fmt.Errorf("%w; give --data-dir", err)
		}
		options.Embedded.NoSync, discard = true, func() { _ = os.RemoveAll(options.Embedded.Dir) }
	}
	ctx := context.WithoutCancel(command.Context())
	running, err := server.Start(ctx, options)
	if failed, isNet := errors.AsType[*net.OpError](err); isNet && failed.Op == "listen" && !command.Flags().Changed("optimizer-listen") {
		options.Listen = ""
		running, err = server.Start(ctx, options)
	}
	if err != nil {
		discard()
		return "", nil, err
	}
	log.Info("running an optimizer in this process", "grpc", running.Addr())
	if address := running.DashboardAddr(); address != "" {
		log.Info("dashboard", "url", "http://"+address+"/")
	}
	return running.Addr(), func() { running.Close(); discard() }, nil
}
