package main

import (
	"context"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/sluice-lb/sluice/internal/proxy"
	"github.com/sluice-lb/sluice/internal/server/metrics"
)

const sitesFileInterval = 250 * time.Millisecond

func newProxyCommand() *cobra.Command {
	var flags reverseProxyFlags
	command := &cobra.Command{
		Use:   "proxy",
		Short: "Balance HTTP and gRPC requests over sites, and learn the sites from them",
		Long: `Take requests, and send each to the site where it will delay all requests least. The proxy
starts as least-connections, and an optimizer learns the sites' concurrency and speed from what it
sees. That optimizer runs in this process, unless --server names one that several proxies share.
The proxy goes on routing while the optimizer is away.`,
		Example: `  sluice proxy --listen :8080 --site small=10.0.0.1:8000 --site large=10.0.0.2:8000
  sluice proxy --listen :8080 --sites-file sites.yaml --class report=/reports --server 10.0.0.9:7470`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error { return flags.run(command) },
	}
	flags.register(command)
	return command
}

func (f *reverseProxyFlags) run(command *cobra.Command) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	log := newLogger(command)
	options, err := f.options(log)
	if err != nil {
		return err
	}
	sites, err := f.readSites()
	if err != nil {
		return err
	}
	guard, err := f.metricsGuard(log)
	if err != nil {
		return err
	}
	if err := f.checkOptimizer(command, log); err != nil {
		return err
	}
	listener, err := net.Listen("tcp", f.listen)
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	balancer, link := proxy.New(options), &optimizerLink{picker: options.Picker, log: log}
	defer balancer.Close()
	balancer.SetTargets(slices.Concat(sites.fixed, sites.listed))

	// The metrics and the optimizer stay until the last request has ended.
	serving, stopped := context.WithCancel(context.WithoutCancel(command.Context()))
	defer stopped()
	group, running := errgroup.WithContext(serving)
	if f.metrics != "" {
		source := metrics.Proxy{Traffic: balancer, Link: link.status, SitesStale: sites.file.Stale}
		url, err := serveHTTP(running, group, guard, f.metrics, metrics.Handler(programVersion(), guard, source))
		if err != nil {
			return err
		}
		log.Info("metrics", "url", url+"/metrics")
	}
	log.Info("proxying", "listen", listener.Addr().String(), "tls", options.ListenerTLS != nil)
	group.Go(func() error {
		defer stopped()
		ctx, drain := context.WithCancel(running)
		defer drain()
		defer context.AfterFunc(command.Context(), drain)()
		return balancer.Serve(ctx, listener)
	})
	group.Go(func() error {
		sites.follow(running, hangups, balancer, log)
		return nil
	})
	group.Go(func() error {
		conn, release, err := f.connect(command, log)
		if err != nil {
			return err
		}
		defer release()
		link.run(running, conn)
		return nil
	})
	return group.Wait()
}

// proxySites are those of the flags, and those that the file, if there is one, listed at the start.
type proxySites struct {
	fixed, listed []proxy.Target
	file          *proxy.SitesFile
}

func (s proxySites) follow(ctx context.Context, hangups <-chan os.Signal, balancer *proxy.Proxy, log *slog.Logger) {
	apply := func(listed []proxy.Target) { balancer.SetTargets(slices.Concat(s.fixed, listed)) }
	if s.file != nil {
		s.file.Follow(ctx, time.Tick(sitesFileInterval), hangups, log, apply)
		return
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-hangups:
			apply(nil)
		}
	}
}
