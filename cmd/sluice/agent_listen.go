package main

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/sluice-lb/sluice/internal/auth"
	"github.com/sluice-lb/sluice/internal/auth/keyfiles"
)

// newGuard checks the agent's addresses. Its TLS files are first of all for the optimizer, and their
// authority signs other sites too, so the listeners use them only once an auth file says who may call.
func (f *agentFlags) newGuard(log *slog.Logger) (*auth.Guard, error) {
	if strings.HasPrefix(f.listen, ":") {
		f.listen = "127.0.0.1" + f.listen
	}
	options := f.guardOptions(log)
	if f.authFile == "" || f.CertFile == "" {
		options.TLS = keyfiles.TLSFiles{}
	}
	guard, err := auth.New(options)
	if err != nil {
		return nil, badInput(err)
	}
	listeners := []listenAddress{{"listen", f.listen}, {"metrics-listen", f.metrics}}
	for _, l := range listeners {
		if isHostPort(l.address) && guard.CheckAddress(l.address) != nil {
			return nil, badInput(fmt.Errorf("--%s %q: must be a loopback address, unless --tls-cert, --tls-key and --auth-file protect it, or --insecure is given", l.flag, l.address))
		}
	}
	return guard, checkListeners(guard, log, listeners...)
}

// serveHTTP returns the URL at which the handler is served until ctx ends.
func serveHTTP(ctx context.Context, group *errgroup.Group, guard *auth.Guard, address string, handler http.Handler) (string, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return "", err
	}
	group.Go(func() error { return guard.Serve(ctx, listener, handler) })
	return guard.URL(listener.Addr().String()), nil
}
