// Package server wires an optimizer to etcd, embedded or not, to a gRPC listener, the dashboard and metrics.
package server

import (
	"cmp"
	"context"
	"net"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"

	"github.com/sluice-lb/sluice/internal/auth"
	"github.com/sluice-lb/sluice/internal/cluster/etcdembed"
	"github.com/sluice-lb/sluice/internal/server/metrics"
	"github.com/sluice-lb/sluice/optimizer"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

// drainTime is how long requests under way may take at shutdown. Health watches never end by themselves.
const drainTime = 2 * time.Second

// Options configure Start.
type Options struct {
	// Model is what is declared. It may be partial or nil.
	Model *sluicev1.Model
	// Listen is the gRPC address. Empty means a free port on loopback.
	Listen string
	// EtcdEndpoints name an outside etcd. With none, one is embedded as Embedded says.
	EtcdEndpoints []string
	Embedded      etcdembed.Options
	Controller    optimizer.Options
	Service       optimizer.ServiceOptions
	Dashboard     DashboardOptions
	Metrics       MetricsOptions
	// EtcdConfig, which may be nil, gives the etcd client its credentials.
	EtcdConfig func(*clientv3.Config)
	// Guard admits callers to every listener. Nil admits anyone, and allows only loopback addresses.
	Guard *auth.Guard
}

// Server is a running optimizer.
type Server struct {
	Controller *optimizer.Controller
	Service    *optimizer.Service
	// Etcd is the server's own client. It is closed with the server.
	Etcd *clientv3.Client

	address          string
	dashboardAddress string
	metricsAddress   string
	guard            *auth.Guard
	metrics          metrics.Optimizer
	etcdFailure      dialFailure
	failed           chan error
	undo             []func() // run last to first
	closing          sync.Once
}

// Start returns once the server answers requests, with the stored table if there is one.
// ctx bounds only the start; the server runs until Close.
func Start(ctx context.Context, options Options) (*Server, error) {
	s := &Server{failed: make(chan error, 4)}
	if err := s.start(ctx, options); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Server) start(ctx context.Context, options Options) error {
	if err := s.adoptGuard(options); err != nil {
		return err
	}
	options.Service.Caller = s.guard.Caller
	if err := s.startMetrics(ctx, options.Metrics); err != nil {
		return err
	}
	if err := s.startEtcd(ctx, options); err != nil {
		return err
	}
	listener, err := net.Listen("tcp", cmp.Or(options.Listen, "127.0.0.1:0"))
	if err != nil {
		return err
	}
	s.undo = append(s.undo, func() { _ = listener.Close() })
	s.address = listener.Addr().String()

	s.Controller = optimizer.NewController(options.Model, options.Controller)
	s.Service = optimizer.NewService(s.Controller, s.Etcd, serviceOptions(options, s.address))
	if err := s.Service.Load(ctx); err != nil {
		select {
		case cause := <-s.failed:
			return cause
		default:
			return s.etcdFailure.blame(s.Etcd, err)
		}
	}
	ctx = context.WithoutCancel(ctx)
	desk := s.newQueryDesk(options.Model)
	intercept, err := s.startDashboard(ctx, options.Dashboard, desk)
	if err != nil {
		return err
	}
	s.serve(ctx, listener, desk, s.newBackupDesk(options), intercept)
	s.metrics.Show(s.Service)
	s.undo = append(s.undo, func() { s.metrics.Show(nil) })
	return nil
}

func (s *Server) adoptGuard(options Options) (err error) {
	if s.guard = options.Guard; s.guard == nil {
		s.guard, err = auth.New(auth.Options{})
	}
	for _, address := range []string{options.Listen, options.Dashboard.Listen, options.Metrics.Listen} {
		if err == nil && address != "" {
			err = s.guard.CheckAddress(address)
		}
	}
	return err
}

func (s *Server) startEtcd(ctx context.Context, options Options) (err error) {
	endpoints := options.EtcdEndpoints
	if len(endpoints) == 0 {
		options.Embedded.ReadOnly, options.Embedded.Logger = s.guard.Authenticates(), options.Service.Logger
		embedded, err := etcdembed.Start(ctx, options.Embedded)
		if err != nil {
			return err
		}
		s.undo = append(s.undo, embedded.Close)
		endpoints, options.EtcdConfig = []string{embedded.Endpoint()}, embedded.Authorize
		go func() { s.failed <- embedded.Wait() }()
	}
	if s.Etcd, err = s.etcdFailure.connect(ctx, endpoints, options.EtcdConfig); err != nil {
		return err
	}
	s.undo = append(s.undo, func() { _ = s.Etcd.Close() })
	return nil
}

func (s *Server) serve(ctx context.Context, listener net.Listener, desk *queryDesk, backups *backupDesk, intercept grpc.ServerOption) {
	server := grpc.NewServer(append(s.guard.ServerOptions(), intercept, grpc.ChainUnaryInterceptor(desk.unary), grpc.ChainStreamInterceptor(desk.stream))...)
	s.Service.Register(server)
	desk.register(server)
	sluicev1grpc.RegisterBackupServiceServer(server, backups)
	checks := health.NewServer()
	checks.SetServingStatus(sluicev1grpc.OptimizerService_ServiceDesc.ServiceName, grpc_health_v1.HealthCheckResponse_SERVING)
	grpc_health_v1.RegisterHealthServer(server, checks)
	reflection.Register(server)

	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() { s.Service.Run(ctx) })
	running.Go(func() {
		if err := server.Serve(listener); err != nil {
			s.failed <- err
		}
	})
	s.undo = append(s.undo, func() {
		checks.Shutdown()
		cancel()
		defer time.AfterFunc(drainTime, server.Stop).Stop()
		server.GracefulStop()
		running.Wait()
	})
}

// Addr is the address of the gRPC listener.
func (s *Server) Addr() string { return s.address }

// Wait returns nil when ctx ends, or an error if a part of the server stops first.
func (s *Server) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case err := <-s.failed:
		return err
	}
}

// Close shuts everything down and waits for it. It may be called again.
func (s *Server) Close() {
	s.closing.Do(func() {
		for i := len(s.undo) - 1; i >= 0; i-- {
			s.undo[i]()
		}
	})
}
