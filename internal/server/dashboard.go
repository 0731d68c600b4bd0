package server

import (
	"context"
	"fmt"
	"net"
	"net/http"

	"google.golang.org/grpc"

	"github.com/sluice-lb/sluice/internal/auth"
	"github.com/sluice-lb/sluice/internal/server/dashboard"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// DashboardOptions configure the dashboard.
type DashboardOptions struct {
	// Listen is its address. Empty means no dashboard.
	Listen string
	// AnyPortIfTaken takes a free port on the same host if Listen cannot be had.
	AnyPortIfTaken bool
	// Hosts are further names by which browsers may reach it.
	Hosts []string
}

// DashboardAddr is the address of the dashboard, or empty if there is none.
func (s *Server) DashboardAddr() string { return s.dashboardAddress }

// startDashboard returns the option by which a gRPC server shows agents' reports to the dashboard.
func (s *Server) startDashboard(ctx context.Context, options DashboardOptions, desk *queryDesk) (grpc.ServerOption, error) {
	if options.Listen == "" {
		return grpc.EmptyServerOption{}, nil
	}
	host, _, _ := net.SplitHostPort(options.Listen)
	listener, err := net.Listen("tcp", options.Listen)
	if err != nil && options.AnyPortIfTaken {
		listener, err = net.Listen("tcp", net.JoinHostPort(host, "0"))
	}
	if err != nil {
		return nil, fmt.Errorf("dashboard: %w", err)
	}
	s.dashboardAddress = listener.Addr().String()
	bound, _, _ := net.SplitHostPort(s.dashboardAddress)
	hosts := append([]string{host, bound}, options.Hosts...)
	if certificate := s.guard.Certificate(); certificate != nil {
		hosts = append(hosts, certificate.DNSNames...)
	}
	page := dashboard.New(dashboard.Options{Live: desk.live, Compare: desk.compare, Contain: desk.contain, Hosts: hosts})
	routes := http.NewServeMux()
	routes.Handle("GET /", s.guard.Require(auth.Read, page))
	routes.Handle("/", s.guard.Require(auth.Operate, page))
	s.run(ctx, page.Run)
	s.serveHTTP(ctx, listener, routes)
	return grpc.ChainStreamInterceptor(func(service any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
		return handle(service, &reportTap{ServerStream: stream, page: page})
	}), nil
}

// reportTap shows the dashboard each report on a stream, once the answer says that it was accepted.
type reportTap struct {
	grpc.ServerStream
	page    *dashboard.Dashboard
	pending *sluicev1.ReportRequest
}

func (t *reportTap) RecvMsg(message any) error {
	if report, isReport := message.(*sluicev1.ReportRequest); isReport {
		t.pending = report
	}
	return t.ServerStream.RecvMsg(message)
}

func (t *reportTap) SendMsg(message any) error {
	if answer, isAnswer := message.(*sluicev1.ReportResponse); isAnswer && answer.GetRefusal() == "" {
		t.page.Observe(t.pending)
	}
	return t.ServerStream.SendMsg(message)
}
