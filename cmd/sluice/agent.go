package main

import (
	"cmp"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/sluice-lb/sluice/agent"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/internal/measure/observe"
	"github.com/sluice-lb/sluice/internal/measure/sitefile"
	"github.com/sluice-lb/sluice/internal/server/metrics"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

type agentFlags struct {
	listenerFlags
	server, listen string
	interval       time.Duration
	check          bool
}

func newAgentCommand() *cobra.Command {
	var flags agentFlags
	command := &cobra.Command{
		Use:   "agent FILE",
		Short: "Report a site to the optimizer",
		Long: `Report the site that FILE describes to the optimizer, until interrupted. The file is read
again when it changes. Its measure section says where to read the service's CPU time, disks
and request counters, from which the agent learns the demands. With --listen, a service can
also post what it has measured, as JSON, to /v1/measurements. What is measured takes the
place of what the file declares.`,
		Example: "  sluice agent examples/site.yaml --server 127.0.0.1:7470 --listen 127.0.0.1:7471",
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			return runAgent(command, args[0], flags)
		},
	}
	command.Flags().StringVar(&flags.server, "server", "127.0.0.1:7470", serverUsage)
	command.Flags().StringVar(&flags.listen, "listen", "", "`address` at which to take measurements over HTTP")
	command.Flags().DurationVar(&flags.interval, "interval", time.Second, "time between reports")
	command.Flags().BoolVar(&flags.check, "check", false, "check the file, print it as JSON and exit")
	flags.register(command)
	return command
}

func runAgent(command *cobra.Command, path string, flags agentFlags) error {
	if flags.interval < 10*time.Millisecond {
		return badInput(fmt.Errorf("--interval %v: must be at least 10ms", flags.interval))
	}
	if !isServerList(flags.server) {
		return badInput(fmt.Errorf("--server %q: want HOST:PORT", flags.server))
	}
	file, err := sitefile.Read(path)
	if err != nil {
		return badInput(err)
	}
	if flags.check {
		text, err := schemafile.JSON(file)
		fmt.Fprint(command.OutOrStdout(), string(text))
		return err
	}
	log := newLogger(command)
	dial, err := flags.dialOptions(flags.server, log)
	if err != nil {
		return err
	}
	guard, err := flags.newGuard(log)
	if err != nil {
		return err
	}
	observer := observe.New(observe.Options{Logger: log})
	site, err := agent.New(file, agent.Options{Interval: flags.interval, Logger: log, Amend: observer.Amend})
	if err := cmp.Or(err, observer.Declare(file)); err != nil {
		return badInput(err)
	}

	group, ctx := errgroup.WithContext(command.Context())
	var declared atomic.Pointer[sluicev1.SiteFile]
	declared.Store(file)
	if flags.listen != "" {
		intake := guard.RequireAgent(func() string { return declared.Load().GetSite().GetName() }, site.Intake())
		url, err := serveHTTP(ctx, group, guard, flags.listen, intake)
		if err != nil {
			return err
		}
		log.Info("taking measurements", "url", url+"/v1/measurements")
	}
	if flags.metrics != "" {
		source := new(metrics.Agent)
		dial = append(dial, source.DialOption())
		url, err := serveHTTP(ctx, group, guard, flags.metrics, metrics.Handler(programVersion(), guard, source))
		if err != nil {
			return err
		}
		log.Info("metrics", "url", url+"/metrics")
	}
	group.Go(func() error {
		sitefile.Follow(ctx, path, file, time.Tick(min(flags.interval, time.Second)), log, func(file *sluicev1.SiteFile) error {
			declared.Store(file)
			return cmp.Or(site.Declare(file), observer.Declare(file))
		})
		return nil
	})
	group.Go(func() error {
		observer.Run(ctx, flags.interval)
		return nil
	})
	group.Go(func() error {
		if err := site.Run(ctx, flags.server, dial...); err != nil {
			return badInput(err)
		}
		return nil
	})
	return group.Wait()
}
