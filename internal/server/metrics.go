package server

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"sync"

	"github.com/sluice-lb/sluice/internal/server/metrics"
)

// MetricsOptions configure the listener for metrics and health probes.
type MetricsOptions struct {
	// Listen is its address. Empty means none.
	Listen string
	// Version is the program's.
	Version string
}

// MetricsAddr is the address of the metrics listener, or empty if there is none.
func (s *Server) MetricsAddr() string { return s.metricsAddress }

// startMetrics comes first and so stops last: probes are answered all through the start and the shutdown.
func (s *Server) startMetrics(ctx context.Context, options MetricsOptions) error {
	if options.Listen == "" {
		return nil
	}
	listener, err := net.Listen("tcp", options.Listen)
	if err != nil {
		return fmt.Errorf("metrics: %w", err)
	}
	s.metricsAddress = listener.Addr().String()
	s.serveHTTP(ctx, listener, metrics.Handler(options.Version, s.guard, &s.metrics))
	return nil
}

func (s *Server) serveHTTP(ctx context.Context, listener net.Listener, handler http.Handler) {
	s.run(ctx, func(ctx context.Context) {
		if err := s.guard.Serve(ctx, listener, handler); err != nil {
			s.failed <- err
		}
	})
}

// run does work in the background until the server closes.
func (s *Server) run(ctx context.Context, work func(context.Context)) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	s.undo = append(s.undo, func() {
		cancel()
		running.Wait()
	})
}
