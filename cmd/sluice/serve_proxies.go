package main

import (
	"context"
	"fmt"
	"net"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/sluice-lb/sluice/internal/output"
	"github.com/sluice-lb/sluice/internal/output/haproxy"
	"github.com/sluice-lb/sluice/internal/output/xds"
	"github.com/sluice-lb/sluice/internal/server"
)

// proxyFlags are the addresses at which serve answers proxies. Empty means off.
type proxyFlags struct{ haproxy, xds string }

func (f *proxyFlags) register(command *cobra.Command) {
	address := func(into *string, example string) func(string) error {
		return func(text string) error {
			if *into = text; text != "" && !isHostPort(text) {
				return fmt.Errorf("want HOST:PORT, such as %s", example)
			}
			return nil
		}
	}
	command.Flags().Func("haproxy-listen", "`address` at which to answer HAProxy's agent checks (default off)", address(&f.haproxy, "127.0.0.1:7472"))
	command.Flags().Func("xds-listen", "`address` at which to serve xDS to Envoy and gRPC clients (default off)", address(&f.xds, "127.0.0.1:7473"))
}

// serveUntilDone is running.Wait, with the proxies served meanwhile.
func (f *proxyFlags) serveUntilDone(ctx context.Context, running *server.Server, options server.Options) error {
	log := options.Service.Logger
	source := output.Source{Table: running.Service.Table, Declared: options.Model, Live: running.Controller.Model, Logger: log}
	checks := new(haproxy.Checks)
	clients := xds.New(xds.Options{Arrivals: running.Service.ReportArrivals, Admit: options.Guard.AdmitArrivals, Logger: log})
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	for _, l := range []struct {
		name, address string
		output        output.Output
		serve         func(context.Context, net.Listener) error
	}{
		{"haproxy", f.haproxy, checks, checks.Serve},
		{"xds", f.xds, clients, func(ctx context.Context, listener net.Listener) error {
			return clients.Serve(ctx, listener, options.Guard.ServerOptions()...)
		}},
	} {
		if l.address == "" {
			continue
		}
		listener, err := net.Listen("tcp", l.address)
		if err != nil {
			cancel()
			_ = group.Wait()
			return fmt.Errorf("--%s-listen: %w", l.name, err)
		}
		log.Info("serving proxies", l.name, listener.Addr().String())
		group.Go(func() error { return l.serve(ctx, listener) })
		group.Go(func() error { source.Follow(ctx, l.output); return nil })
	}
	group.Go(func() error { return running.Wait(ctx) })
	return group.Wait()
}
