package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/internal/auth"
	"github.com/sluice-lb/sluice/internal/auth/keyfiles"
	"github.com/sluice-lb/sluice/internal/proxy"
	"github.com/sluice-lb/sluice/routing"
)

const minResolveInterval = 100 * time.Millisecond

type reverseProxyFlags struct {
	doorFlags
	listen, sitesFile, siteServerName string
	sites, trusted                    []string
	listenerTLS, siteTLS              keyfiles.TLSFiles
	timeouts                          proxy.Timeouts
	resolveInterval                   time.Duration
}

type timeoutFlag struct {
	name  string
	value *time.Duration
	usage string
}

func (f *reverseProxyFlags) timeoutFlags() []timeoutFlag {
	t := &f.timeouts
	return []timeoutFlag{
		{"header-timeout", &t.Header, "time for a caller's TLS handshake, and for a request's headers; 0 is no limit"},
		{"client-timeout", &t.Client, "time for a caller to send or take the next piece of a body, gRPC aside; 0 is no limit"},
		{"idle-timeout", &t.Idle, "time for which a caller's connection is kept between requests; 0 is no limit"},
		{"connect-timeout", &t.Connect, "time to connect to an endpoint, TLS included, before another is tried"},
		{"response-timeout", &t.Response, "time for a site to begin its answer, after which the caller gets 504 (default: no limit)"},
		{"site-idle-timeout", &t.SiteIdle, "time for which a connection to a site is kept between requests; keep it below the site's own; 0 is no limit"},
		{"drain-delay", &t.DrainDelay, "time after SIGTERM for which /readyz fails but new connections are still taken"},
		{"drain-timeout", &t.Drain, "time that requests and websockets then have to end"},
	}
}

func (f *reverseProxyFlags) register(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&f.listen, "listen", "127.0.0.1:8080", "`address` at which to take requests")
	flags.StringArrayVar(&f.sites, "site", nil, "`NAME=HOST:PORT` of a site, with https:// or h2c:// before the host if need be; may be repeated, and a name given twice is a site with two endpoints")
	flags.StringVar(&f.sitesFile, "sites-file", "", "YAML `file` of further sites, each NAME: HOST:PORT or a list; changes apply without a restart")
	flags.DurationVar(&f.resolveInterval, "resolve-interval", proxy.DefaultResolveInterval, "time between look-ups of each site's host name")
	flags.StringSliceVar(&f.trusted, "trust-forwarded", nil, "`networks`, such as 10.0.0.0/8, of balancers in front whose forwarding headers are believed")
	flags.StringVar(&f.listenerTLS.Cert, "listen-cert", "", "PEM `file` of the certificate to show callers, which turns TLS on at --listen")
	flags.StringVar(&f.listenerTLS.Key, "listen-key", "", "PEM `file` of that certificate's key")
	flags.StringVar(&f.siteTLS.CA, "site-ca", "", "PEM `file` of the authorities that sign https sites' certificates (default: the system's)")
	flags.StringVar(&f.siteTLS.Cert, "site-cert", "", "PEM `file` of the client certificate to show https sites")
	flags.StringVar(&f.siteTLS.Key, "site-key", "", "PEM `file` of that certificate's key")
	flags.StringVar(&f.siteServerName, "site-server-name", "", "`name` to ask https sites for, and to expect in their certificates (default: each one's host)")
	f.timeouts = proxy.DefaultTimeouts()
	for _, t := range f.timeoutFlags() {
		flags.DurationVar(t.value, t.name, *t.value, t.usage)
	}
	f.doorFlags.register(command)
}

func (f *reverseProxyFlags) options(log *slog.Logger) (options proxy.Options, err error) {
	options = proxy.Options{SiteServerName: f.siteServerName, Timeouts: f.timeouts, ResolveInterval: f.resolveInterval, Logger: log}
	if !isHostPort(f.listen) {
		return options, badInput(fmt.Errorf("--listen %q: want HOST:PORT, or :PORT for every address", f.listen))
	}
	if err := f.checkTimes(); err != nil {
		return options, badInput(err)
	}
	if options.Classes, err = f.classes(); err != nil {
		return options, err
	}
	for _, text := range f.trusted {
		network, err := parseNetwork(strings.TrimSpace(text))
		if err != nil {
			return options, badInput(fmt.Errorf("--trust-forwarded %q: want an IP address, or a network such as 10.0.0.0/8", text))
		}
		options.Trusted = append(options.Trusted, network)
	}
	if f.listenerTLS != (keyfiles.TLSFiles{}) {
		if options.ListenerTLS, err = keyfiles.LoadTLS(f.listenerTLS, keyfiles.Options{Logger: log}); err != nil {
			return options, badInput(fmt.Errorf("--listen-cert, --listen-key: %w", err))
		}
	} else if f.CertFile != "" && f.server == "" {
		log.Warn("callers are served in plain text: --tls-cert is for the optimizer and the metrics; see --listen-cert")
	}
	if options.SiteTLS, err = keyfiles.LoadTLS(f.siteTLS, keyfiles.Options{Logger: log}); err != nil {
		return options, badInput(fmt.Errorf("--site-ca, --site-cert, --site-key: %w", err))
	}
	options.Picker = routing.NewPicker(f.origin, routing.PickerOptions{})
	return options, nil
}

func (f *reverseProxyFlags) checkTimes() error {
	for _, t := range f.timeoutFlags() {
		if *t.value < 0 {
			return fmt.Errorf("--%s %v: must not be negative", t.name, *t.value)
		}
	}
	if f.timeouts.Connect == 0 {
		return errors.New("--connect-timeout: must be more than 0")
	}
	if f.resolveInterval < minResolveInterval {
		return fmt.Errorf("--resolve-interval %v: must be at least %v", f.resolveInterval, minResolveInterval)
	}
	return nil
}

func parseNetwork(text string) (netip.Prefix, error) {
	if address, err := netip.ParseAddr(text); err == nil {
		return address.Unmap().Prefix(address.Unmap().BitLen())
	}
	return netip.ParsePrefix(text)
}

func (f *reverseProxyFlags) readSites() (sites proxySites, err error) {
	for _, text := range f.sites {
		target, err := proxy.ParseTarget(text)
		if err != nil {
			return sites, badInput(fmt.Errorf("--site %q: %w", text, err))
		}
		sites.fixed = append(sites.fixed, target)
	}
	if f.sitesFile != "" {
		if sites.file, sites.listed, err = proxy.OpenSitesFile(f.sitesFile); err != nil {
			return sites, badInput(fmt.Errorf("--sites-file: %w", err))
		}
	}
	all := slices.Concat(sites.fixed, sites.listed)
	if len(all) == 0 {
		return sites, badInput(errors.New("name the sites, with --site NAME=HOST:PORT or --sites-file"))
	}
	if i := slices.IndexFunc(all, f.isOwnAddress); i >= 0 {
		return sites, badInput(fmt.Errorf("site %q is the proxy's own address, so requests would go round for ever", all[i].Site))
	}
	isSecure := func(t proxy.Target) bool { return t.Scheme == proxy.HTTPS }
	if (f.siteTLS != keyfiles.TLSFiles{} || f.siteServerName != "") && sites.file == nil && !slices.ContainsFunc(all, isSecure) {
		return sites, badInput(errors.New("TLS to the sites is set up, but none would use it; write --site NAME=https://HOST:PORT"))
	}
	return sites, nil
}

func (f *reverseProxyFlags) isOwnAddress(target proxy.Target) bool {
	host, port, _ := net.SplitHostPort(f.listen)
	everywhere := host == "" || net.ParseIP(host).IsUnspecified()
	return target.Address() == f.listen || everywhere && port == strconv.Itoa(int(target.Port)) && keyfiles.IsLoopback(target.Address())
}

// checkOptimizer finds bad flags before anything listens, since the optimizer is started only after that.
func (f *reverseProxyFlags) checkOptimizer(command *cobra.Command, log *slog.Logger) (err error) {
	if command.Flags().Changed("server") {
		_, err = f.dialOptions(f.server, log)
	} else {
		_, err = f.optimizerOptions(command)
	}
	return err
}

// metricsGuard follows an agent's rule: the TLS files are first of all for the optimizer, and their authority
// signs others too, so the metrics use them only once an auth file says who may call.
func (f *doorFlags) metricsGuard(log *slog.Logger) (*auth.Guard, error) {
	options := f.guardOptions(log)
	if f.authFile == "" || f.CertFile == "" {
		options.TLS = keyfiles.TLSFiles{}
	}
	guard, err := auth.New(options)
	if err != nil {
		return nil, badInput(err)
	}
	if isHostPort(f.metrics) && guard.CheckAddress(f.metrics) != nil {
		return nil, badInput(fmt.Errorf("--metrics-listen %q: must be a loopback address, unless --tls-cert, --tls-key and --auth-file protect it, or --insecure is given", f.metrics))
	}
	return guard, checkListeners(guard, log, listenAddress{"metrics-listen", f.metrics})
}
