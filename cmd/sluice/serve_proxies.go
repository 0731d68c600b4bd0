package main

import (
	"context"
	"fmt"
	"net"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/sluice-lb/sluice/internal/output"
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
	served := output.Options{
		Table: running.Service.Table, Declared: options.Model, Live: running.Controller.Model, Arrivals: running.Service.ReportArrivals, Logger: log,
		XDSOptions: options.Guard.ServerOptions(), Admit: options.Guard.AdmitArrivals,
	}
	for _, l := range []struct {
		name, address string
		listener      *net.Listener
	}{
		{"haproxy", f.haproxy, &served.HAProxy},
		{"xds", f.xds, &served.XDS},
	} {
		if l.address == "" {
			continue
		}
		listener, err := net.Listen("tcp", l.address)
		if err != nil {
			return fmt.Errorf("--%s-listen: %w", l.name, err)
		}
		defer func() { _ = listener.Close() }()
		*l.listener = listener
		log.Info("serving proxies", l.name, listener.Addr().String())
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return output.Run(ctx, served) })
	group.Go(func() error { return running.Wait(ctx) })
	return group.Wait()
}
