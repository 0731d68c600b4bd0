package main

import (
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/internal/auth"
	"github.com/sluice-lb/sluice/internal/auth/keyfiles"
	"github.com/sluice-lb/sluice/internal/server"
)

// securityFlags are serve's credentials: for its listeners, for the leader and for etcd.
type securityFlags struct {
	listenerFlags
	etcd server.EtcdCredentials
}

func (f *securityFlags) register(command *cobra.Command) {
	f.listenerFlags.register(command)
	flags := command.Flags()
	flags.Lookup("token-file").Usage = "`file` that holds the token with which a follower passes load reports to the leader"
	addEtcdCredentialFlags(command, &f.etcd)
}

func addEtcdCredentialFlags(command *cobra.Command, etcd *server.EtcdCredentials) {
	flags := command.Flags()
	flags.StringVar(&etcd.TLS.CA, "etcd-ca", "", "PEM `file` of the authorities that sign etcd's certificate")
	flags.StringVar(&etcd.TLS.Cert, "etcd-cert", "", "PEM `file` of the certificate to show etcd")
	flags.StringVar(&etcd.TLS.Key, "etcd-key", "", "PEM `file` of that certificate's key")
	flags.StringVar(&etcd.User, "etcd-user", "", "the `name` by which to log in to etcd")
	flags.StringVar(&etcd.PasswordFile, "etcd-password-file", "", "`file` that holds that user's password")
}

// apply reads the credentials into the options, and checks every address against them.
func (f *securityFlags) apply(options *server.Options, proxy proxyFlags, log *slog.Logger) (err error) {
	options.Metrics = server.MetricsOptions{Listen: f.metrics, Version: programVersion()}
	if options.Guard, err = auth.New(f.guardOptions(log)); err != nil {
		return badInput(err)
	}
	if proxy.haproxy != "" && !keyfiles.IsLoopback(proxy.haproxy) {
		if !f.Insecure {
			return badInput(fmt.Errorf("--haproxy-listen: %q is not a loopback address, and agent checks are plain TCP with no authentication: "+
				"give --insecure to let whoever can connect read the weights", proxy.haproxy))
		}
		log.Warn("agent checks are plain TCP: whoever can connect can read the weights", "address", proxy.haproxy)
	}
	if err := checkListeners(options.Guard, log, listenAddress{"listen", options.Listen}, listenAddress{"dashboard", options.Dashboard.Listen},
		listenAddress{"metrics-listen", f.metrics}, listenAddress{"xds-listen", proxy.xds}); err != nil {
		return err
	}
	f.etcd.Insecure = f.Insecure
	if options.EtcdConfig, err = f.etcd.Load(options.EtcdEndpoints, log); err != nil {
		return badInput(err)
	}
	options.Service.PeerOptions, err = f.load(log)
	return err
}
