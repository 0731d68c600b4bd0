package main

import (
	"fmt"
	"log/slog"
	"math"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"

	"github.com/sluice-lb/sluice/clientauth"
	"github.com/sluice-lb/sluice/internal/auth"
	"github.com/sluice-lb/sluice/internal/auth/keyfiles"
	"github.com/sluice-lb/sluice/internal/cluster/leaderconn"
)

// credentialFlags are those of every command that connects to an optimizer, or is one.
type credentialFlags struct{ clientauth.Options }

func (f *credentialFlags) register(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&f.CAFile, "tls-ca", "", "PEM `file` of the authorities that sign the other side's certificate")
	flags.StringVar(&f.CertFile, "tls-cert", "", "PEM `file` of this side's certificate")
	flags.StringVar(&f.KeyFile, "tls-key", "", "PEM `file` of that certificate's key")
	flags.StringVar(&f.TokenFile, "token-file", "", "`file` that holds the token to show an optimizer")
	flags.BoolVar(&f.Insecure, "insecure", false, "allow listeners and secrets in plain text beyond loopback")
	addConfigFlag(command)
}

// dialOptions are for connections to a --server list.
func (f *credentialFlags) dialOptions(servers string, log *slog.Logger) ([]grpc.DialOption, error) {
	if !isServerList(servers) {
		return nil, badInput(fmt.Errorf("--server %q: want HOST:PORT, such as %s", servers, defaultServer))
	}
	for _, address := range leaderconn.Split(servers) {
		if f.TokenFile != "" && f.CAFile == "" && f.CertFile == "" && !f.Insecure && !keyfiles.IsLoopback(address) {
			return nil, badInput(fmt.Errorf("--server %q: the token would go in plain text beyond loopback; give --tls-ca, or --insecure", address))
		}
	}
	return f.load(log)
}

func (f *credentialFlags) load(log *slog.Logger) ([]grpc.DialOption, error) {
	f.Logger = log
	options, err := clientauth.DialOptions(f.Options)
	if err != nil {
		return nil, badInput(err)
	}
	return options, nil
}

// dial does not wait for a connection. log may be nil.
func (f *credentialFlags) dial(servers string, log *slog.Logger) (*leaderconn.Conn, error) {
	options, err := f.dialOptions(servers, log)
	if err != nil {
		return nil, err
	}
	conn, err := leaderconn.Dial(servers, append(options, grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)))...)
	if err != nil {
		return nil, badInput(fmt.Errorf("--server %q: %w", servers, err))
	}
	return conn, nil
}

// listenerFlags are those of the commands that also listen.
type listenerFlags struct {
	credentialFlags
	authFile, metrics string
}

func (f *listenerFlags) register(command *cobra.Command) {
	f.credentialFlags.register(command)
	command.Flags().StringVar(&f.authFile, "auth-file", "", "`file` that lists who may call this process, and in which role")
	command.Flags().StringVar(&f.metrics, "metrics-listen", "", "`address` at which to serve /metrics, /readyz and /healthz (default off)")
	addLogFlags(command)
}

func (f *listenerFlags) guardOptions(log *slog.Logger) auth.Options {
	files := keyfiles.TLSFiles{Cert: f.CertFile, Key: f.KeyFile, CA: f.CAFile}
	return auth.Options{TLS: files, AuthFile: f.authFile, Insecure: f.Insecure, Logger: log}
}

// listenAddress is a flag's value. Empty means off.
type listenAddress struct{ flag, address string }

// checkListeners comes before anything listens. It warns of what is allowed but open to others.
func checkListeners(guard *auth.Guard, log *slog.Logger, listeners ...listenAddress) error {
	var exposed []string
	for _, l := range listeners {
		if l.address == "" {
			continue
		}
		if !isHostPort(l.address) {
			return badInput(fmt.Errorf("--%s %q: want HOST:PORT", l.flag, l.address))
		}
		if err := guard.CheckAddress(l.address); err != nil {
			return badInput(fmt.Errorf("--%s: %w", l.flag, err))
		}
		if !keyfiles.IsLoopback(l.address) {
			exposed = append(exposed, l.flag)
		}
	}
	if len(exposed) > 0 && !guard.Encrypts() {
		log.Warn("listening in plain text beyond loopback", "listeners", exposed)
	}
	if len(exposed) > 0 && !guard.Authenticates() {
		log.Warn("listening with no authentication beyond loopback: whoever can connect has every role; see --auth-file", "listeners", exposed)
	}
	return nil
}
