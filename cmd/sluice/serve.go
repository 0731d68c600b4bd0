package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/url"
	"os"
	"runtime/debug"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	"github.com/sluice-lb/sluice/internal/server"
	"github.com/sluice-lb/sluice/model"
)

const (
	defaultServer    = "127.0.0.1:7470"
	defaultDashboard = "127.0.0.1:7480"
)

func newServeCommand() *cobra.Command {
	var (
		modelPath string
		options   server.Options
		proxy     proxyFlags
		security  securityFlags
	)
	command := &cobra.Command{
		Use:   "serve",
		Short: "Run the optimizer and publish routing tables",
		Long: `Run the optimizer until interrupted. It lays agents' reports over the model, solves again
every interval, and publishes a table to etcd when that makes a material difference.
It embeds an etcd unless --etcd names one.`,
		Example: `  sluice serve --model fleet.yaml --data-dir /var/lib/sluice
  sluice serve --etcd http://127.0.0.1:2379`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) (err error) {
			if options.Dashboard.Listen == "off" {
				options.Dashboard.Listen = ""
			}
			options.Dashboard.AnyPortIfTaken = !command.Flags().Changed("dashboard")
			if err := checkServeOptions(options, command.Flags().Changed("etcd")); err != nil {
				return badInput(err)
			}
			collectLessOften()
			if command.Flags().Changed("model") {
				if options.Model, err = model.ReadPartialFile(modelPath); err != nil {
					return badInput(err)
				}
			}
			options.Service.Logger = newLogger(command)
			if err := security.apply(&options, proxy, options.Service.Logger); err != nil {
				return err
			}
			return serve(command, options, proxy)
		},
	}
	flags := command.Flags()
	flags.StringVar(&modelPath, "model", "", "`file` that declares the fleet, or as much of it as agents do not report")
	flags.StringVar(&options.Listen, "listen", defaultServer, "gRPC `address`; port 0 takes a free one")
	flags.StringVar(&options.Dashboard.Listen, "dashboard", defaultDashboard, "the dashboard's `address`, or off; the default gives way to a free port if it is taken")
	flags.StringSliceVar(&options.Dashboard.Hosts, "dashboard-host", nil, "`names` by which browsers reach the dashboard, beyond localhost and its own address")
	flags.StringVar(&options.Embedded.Dir, "data-dir", "sluice-data", "`directory` for the embedded etcd's data")
	flags.IntVar(&options.Embedded.Port, "etcd-port", 0, "the embedded etcd's `port` on loopback (default: the last one used, or else a free one)")
	flags.StringSliceVar(&options.EtcdEndpoints, "etcd", nil, "`URLs` of an etcd to use in place of the embedded one")
	flags.StringVar(&options.Service.Prefix, "etcd-prefix", tablestore.DefaultPrefix, "`prefix` of this fleet's keys in etcd")
	flags.DurationVar(&options.Service.Interval, "interval", time.Second, "time between solves")
	flags.Float64Var(&options.Controller.MinGain, "min-gain", 0.01, "`fraction` by which a new table must lower the predicted objective")
	flags.DurationVar(&options.Controller.SilentAfter, "silent-after", 15*time.Second, "time without a report after which a site is called silent")
	flags.DurationVar(&options.Controller.RestartWait, "restart-wait", 0,
		"longest wait for the stored table's sites to report again (default: --silent-after with a complete model, or else no limit)")
	addControlFlags(command, &options.Controller)
	addElectionFlags(command, &options.Service)
	proxy.register(command)
	security.register(command)
	command.MarkFlagsMutuallyExclusive("etcd", "etcd-port")
	return command
}

func checkServeOptions(options server.Options, outsideEtcd bool) error {
	switch gain := options.Controller.MinGain; {
	case options.Service.Interval < 10*time.Millisecond:
		return fmt.Errorf("--interval %v: must be at least 10ms", options.Service.Interval)
	case !(gain > 0 && gain < 1):
		return fmt.Errorf("--min-gain %v: must be above 0 and below 1; write 1%% as 0.01", gain)
	case options.Controller.SilentAfter <= 0:
		return errors.New("--silent-after: must be positive")
	case options.Controller.RestartWait < 0:
		return errors.New("--restart-wait: must not be negative")
	case options.Embedded.Port < 0 || options.Embedded.Port > math.MaxUint16:
		return fmt.Errorf("--etcd-port %d: must be from 0 to %d", options.Embedded.Port, math.MaxUint16)
	case options.Service.Prefix == "":
		return errors.New("--etcd-prefix: must not be empty")
	case !outsideEtcd && options.Embedded.Dir == "":
		return errors.New("--data-dir: must not be empty")
	case outsideEtcd && len(options.EtcdEndpoints) == 0:
		return errors.New("--etcd: needs at least one URL")
	case !isHostPort(options.Listen):
		return fmt.Errorf("--listen %q: want HOST:PORT, such as %s", options.Listen, defaultServer)
	case options.Dashboard.Listen != "" && !isHostPort(options.Dashboard.Listen):
		return fmt.Errorf("--dashboard %q: want HOST:PORT, such as %s, or off", options.Dashboard.Listen, defaultDashboard)
	}
	return cmp.Or(checkEtcdEndpoints(options.EtcdEndpoints), checkElectionFlags(options.Service))
}

func checkEtcdEndpoints(endpoints []string) error {
	for _, endpoint := range endpoints {
		parsed, err := url.Parse(endpoint)
		isURL := err == nil && (parsed.Scheme == "http" || parsed.Scheme == "https") && parsed.User == nil && isHostPort(parsed.Host)
		if !isURL && !isHostPort(endpoint) {
			// The text is not repeated, since it may hold a password.
			return errors.New("--etcd: want URLs such as http://127.0.0.1:2379, with a port and no user")
		}
	}
	return nil
}

func isHostPort(address string) bool {
	host, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	return err == nil && !strings.ContainsAny(host, "/@")
}

func serve(command *cobra.Command, options server.Options, proxy proxyFlags) error {
	ctx, log := command.Context(), options.Service.Logger
	running, err := server.Start(ctx, options)
	if err != nil {
		if errors.Is(err, context.Canceled) {
			return nil // interrupted while starting
		}
		return err
	}
	defer running.Close()
	log.Info("serving", "grpc", running.Addr(), "etcd", strings.Join(running.Etcd.Endpoints(), ","), "prefix", options.Service.Prefix,
		"tls", options.Guard.Encrypts(), "authentication", options.Guard.Authenticates(), "version", programVersion())
	if address := running.DashboardAddr(); address != "" {
		log.Info("dashboard", "url", options.Guard.URL(address)+"/")
	}
	if address := running.MetricsAddr(); address != "" {
		log.Info("metrics", "url", options.Guard.URL(address)+"/metrics")
	}
	err = proxy.serveUntilDone(ctx, running, options)
	log.Info("shutting down")
	return err
}

// collectLessOften trades memory for time, unless GOGC is set. Each round of a large fleet makes
// about as much garbage as the server keeps.
func collectLessOften() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(200)
	}
}
