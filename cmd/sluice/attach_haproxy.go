package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/sluice-lb/sluice/internal/auth/keyfiles"
	"github.com/sluice-lb/sluice/internal/output/haproxy/attach"
	"github.com/sluice-lb/sluice/internal/server/metrics"
)

// leastTrialBlock leaves a round for the wash-out, and some to measure.
const leastTrialBlock = 4 * attach.Round

type attachHAProxyFlags struct {
	doorFlags
	options                  attach.Options
	logListen                string
	trial, restore, watchdog bool
	trialBlock               time.Duration
}

func newAttachHAProxyCommand() *cobra.Command {
	var f attachHAProxyFlags
	command := &cobra.Command{
		Use:   "haproxy",
		Short: "Learn an HAProxy's servers from its log, and set their weights and limits",
		Long: `Steer a running HAProxy, until interrupted, and then restore its settings. Sluice finds the
servers through the stats socket, learns their sizes and speeds from the log, and sets each
one's weight and maxconn. HAProxy needs 'option httplog', 'log global', and in its global section:

  stats socket /run/haproxy/admin.sock mode 660 level admin
  log 127.0.0.1:5140 local0`,
		Example: "  sluice attach haproxy --socket /run/haproxy/admin.sock --backend web --log-listen 127.0.0.1:5140 --trial",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			err := f.run(command)
			if errors.As(err, new(attach.Unsuitable)) {
				return badInput(err)
			}
			return err
		},
	}
	flags := command.Flags()
	flags.StringVar(&f.options.Socket, "socket", "", "HAProxy's stats socket, at level admin: a `path`, or HOST:PORT")
	flags.StringArrayVar(&f.options.Backends, "backend", nil, "`name` of a backend to steer; may be repeated")
	flags.StringVar(&f.logListen, "log-listen", "", "the UDP `address` to which HAProxy sends its log")
	flags.BoolVar(&f.options.AdviseOnly, "advise-only", false, "change nothing, and log what would be set")
	flags.BoolVar(&f.trial, "trial", false, "alternate Sluice's settings with the original ones, and measure the gain")
	flags.DurationVar(&f.trialBlock, "trial-block", 20*time.Second, "the time for which each applies in a trial")
	flags.BoolVar(&f.options.NameByAddress, "name-by-address", false, "name sites by their addresses, for HAProxys that share an optimizer but not their servers' names")
	flags.StringVar(&f.options.StateDir, "state-dir", "", "`directory` in which to record the original settings (default: the socket's, or the user's for state)")
	flags.BoolVar(&f.restore, "restore", false, "only put back what an attachment that crashed has left, and exit")
	flags.BoolVar(&f.watchdog, watchdogFlag, false, "restore when standard input ends")
	_ = flags.MarkHidden(watchdogFlag)
	f.register(command)
	return command
}

func (f *attachHAProxyFlags) check(command *cobra.Command) (err error) {
	switch {
	case len(f.options.Backends) == 0:
		return badInput(errors.New("--backend: name the backend to steer"))
	case !isHostPort(f.logListen):
		return badInput(fmt.Errorf("--log-listen %q: want the HOST:PORT of a 'log' line in HAProxy's configuration, such as 127.0.0.1:5140", f.logListen))
	case !keyfiles.IsLoopback(f.logListen) && !f.Insecure:
		return badInput(fmt.Errorf("--log-listen %q: the log is plain UDP with no authentication, so any address but loopback needs --insecure", f.logListen))
	case f.trial && f.options.AdviseOnly:
		return badInput(errors.New("--trial changes settings, and --advise-only forbids that; give one of them"))
	case command.Flags().Changed("trial-block") && !f.trial:
		return badInput(errors.New("--trial-block: give --trial too"))
	case f.trialBlock < leastTrialBlock:
		return badInput(fmt.Errorf("--trial-block %v: must be at least %v", f.trialBlock, leastTrialBlock))
	case f.trial:
		f.options.TrialBlock = f.trialBlock
	}
	if f.options.StateDir != "" && !f.options.AdviseOnly {
		if err := os.MkdirAll(f.options.StateDir, 0o700); err != nil {
			return badInput(fmt.Errorf("--state-dir: %w", err))
		}
	}
	f.options.Origin = f.origin
	f.options.Classes, err = f.classes()
	return err
}

func (f *attachHAProxyFlags) run(command *cobra.Command) error {
	log := newLogger(command)
	f.options.Logger = log
	switch {
	case f.options.Socket == "":
		return badInput(errors.New("--socket: give the path of HAProxy's stats socket"))
	case f.watchdog:
		return runWatchdog(command, f.options)
	case f.restore && f.options.AdviseOnly:
		return badInput(errors.New("--restore changes settings, and --advise-only forbids that; give one of them"))
	case f.restore:
		return attach.Restore(command.Context(), f.options)
	}
	if err := f.check(command); err != nil {
		return err
	}
	attachment, err := attach.New(f.options)
	if err != nil {
		return badInput(fmt.Errorf("--backend %w", err))
	}
	ctx, cancel := context.WithCancel(command.Context())
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	if err := f.serveMetrics(ctx, group, attachment, log); err != nil {
		return err
	}
	lines, err := net.ListenPacket("udp", f.logListen)
	if err != nil {
		return fmt.Errorf("--log-listen: %w", err)
	}
	defer func() { _ = lines.Close() }()
	if !keyfiles.IsLoopback(f.logListen) {
		log.Warn("taking the log with no authentication beyond loopback: whoever can send to it can sway the weights", "address", f.logListen)
	}
	conn, release, err := f.connect(command, log)
	if err != nil {
		return err
	}
	defer release()
	link := attach.NewLink(conn, f.origin)
	defer link.Close()
	if !f.options.AdviseOnly {
		defer startWatchdog(command, f.options)()
	}
	group.Go(func() error { return attachment.Run(ctx, lines, link) })
	err = group.Wait()
	if result := attachment.Status().Trial; result != nil {
		printTrial(command.OutOrStdout(), result)
	}
	return err
}

func (f *attachHAProxyFlags) serveMetrics(ctx context.Context, group *errgroup.Group, attachment *attach.Attachment, log *slog.Logger) error {
	if f.metrics == "" {
		return nil
	}
	guard, err := f.metricsGuard(log)
	if err != nil {
		return err
	}
	url, err := serveHTTP(ctx, group, guard, f.metrics, metrics.Handler(programVersion(), guard, metrics.Attachment(attachment.Status)))
	if err != nil {
		return fmt.Errorf("--metrics-listen: %w", err)
	}
	log.Info("metrics", "url", url+"/metrics")
	return nil
}

func printTrial(out io.Writer, r *attach.TrialResult) {
	fmt.Fprintf(out, "Trial: %s.\n", r.Verdict())
	if r.Pairs == 0 {
		return
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nSETTINGS\tREQUESTS\tFAILED\tMEAN")
	fmt.Fprintf(table, "original\t%.0f\t%.0f\t%.1f ms\n", r.Original.Requests, r.Original.Failures, 1000*r.Original.Mean())
	fmt.Fprintf(table, "Sluice's\t%.0f\t%.0f\t%.1f ms\n", r.Sluice.Requests, r.Sluice.Failures, 1000*r.Sluice.Mean())
	_ = table.Flush()
	fmt.Fprintf(out, "\nPairs of blocks: %d\nGain in mean latency: %.1f%%", r.Pairs, 100*r.Gain.Estimate)
	if r.Bounded {
		fmt.Fprintf(out, " (95%% confidence interval %.1f%% to %.1f%%)", 100*r.Gain.Low, 100*r.Gain.High)
		fmt.Fprintf(out, "\nChange in the share that fails: %+.2f points (%+.2f to %+.2f)", 100*r.ExtraFailures.Estimate, 100*r.ExtraFailures.Low, 100*r.ExtraFailures.High)
	}
	fmt.Fprintln(out)
}
