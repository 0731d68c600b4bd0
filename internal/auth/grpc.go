package auth

import (
	"context"
	"crypto/tls"
	"fmt"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// ServerOptions give a gRPC server its TLS, its rules and its limits. They go before other interceptors.
func (g *Guard) ServerOptions() []grpc.ServerOption {
	options := []grpc.ServerOption{
		// A tap refuses a call before its message is read, which an interceptor cannot.
		grpc.InTapHandle(func(ctx context.Context, info *tap.Info) (context.Context, error) {
			return ctx, g.require(proofOf(ctx), info.FullMethodName, rules[info.FullMethodName], nil)
		}),
		grpc.ChainUnaryInterceptor(g.interceptCall), grpc.ChainStreamInterceptor(g.interceptStream),
		grpc.MaxRecvMsgSize(maxMessageBytes), grpc.MaxHeaderListSize(maxHeaderBytes),
		grpc.MaxConcurrentStreams(maxStreams), grpc.ConnectionTimeout(handshakeTime),
		// A window that adapts costs a ping and its answer for every report.
		grpc.StaticStreamWindowSize(windowBytes), grpc.StaticConnWindowSize(windowBytes),
		// Pings free the streams of peers that vanished, and let clients look for the same.
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Minute}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
	}
	if g.Encrypts() {
		options = append(options, grpc.Creds(credentials.NewTLS(g.tls.Server("h2"))))
	}
	return options
}

func proofOf(ctx context.Context) proof {
	var (
		from, authorization string
		connection          *tls.ConnectionState
	)
	if values := metadata.ValueFromIncomingContext(ctx, "authorization"); len(values) > 0 {
		authorization = values[0]
	}
	if other, known := peer.FromContext(ctx); known {
		from = other.Addr.String()
		if info, encrypted := other.AuthInfo.(credentials.TLSInfo); encrypted {
			connection = &info.State
		}
	}
	return newProof(from, authorization, connection)
}

// Caller names who made a gRPC call, or is empty if callers are not authenticated.
func (g *Guard) Caller(ctx context.Context) string {
	if who, err := g.identify(proofOf(ctx)); err == nil {
		return who.name
	}
	return ""
}

// AdmitArrivals returns a status unless the maker of a gRPC call may send this report now.
func (g *Guard) AdmitArrivals(ctx context.Context, report *sluicev1.ReportArrivalsRequest) error {
	return g.admitReporter(ctx, report.GetOrigin(), report.GetReporter())
}

// admitDoor holds a door to its own origin. It speaks of any site, so other doors can outvote it.
func (g *Guard) admitDoor(ctx context.Context, report *sluicev1.ReportDoorRequest) error {
	if err := g.admitReporter(ctx, report.GetOrigin(), report.GetDoor()); err != nil {
		return err
	}
	if size := proto.Size(report); size > maxReportBytes {
		method, _ := grpc.Method(ctx)
		return g.refuse(proofOf(ctx), method, codes.ResourceExhausted, fmt.Sprintf("a report may have %d bytes, and this has %d", maxReportBytes, size))
	}
	return nil
}

func (g *Guard) admitReporter(ctx context.Context, origin, reporter string) error {
	p := proofOf(ctx)
	method, _ := grpc.Method(ctx)
	if err := g.require(p, method, Report, &origin); err != nil {
		return err
	}
	now := g.options.Now()
	if !g.reports.allow(now, reportKey{ofReporter, origin, reporter}, maxReportRate) ||
		!g.reports.allow(now, reportKey{kind: ofOrigin, site: origin}, maxArrivalRate) {
		return g.refuse(p, method, codes.ResourceExhausted,
			fmt.Sprintf("origin %.100q may send %d reports a second, and each of its reporters %d", origin, maxArrivalRate, maxReportRate))
	}
	return nil
}

func (g *Guard) interceptCall(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	var err error
	switch report := request.(type) {
	case *sluicev1.ReportArrivalsRequest:
		err = g.AdmitArrivals(ctx, report)
	case *sluicev1.ReportDoorRequest:
		err = g.admitDoor(ctx, report)
	}
	if err != nil {
		return nil, err
	}
	return handle(ctx, request)
}

func (g *Guard) interceptStream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	return handle(service, guardedStream{stream, g, proofOf(stream.Context()), info.FullMethod})
}

type guardedStream struct {
	grpc.ServerStream
	guard  *Guard
	proof  proof
	method string
}

func (s guardedStream) require(site *string) error {
	return s.guard.require(s.proof, s.method, rules[s.method], site)
}

func (s guardedStream) SendMsg(message any) error {
	if err := s.require(nil); err != nil {
		return err
	}
	return s.ServerStream.SendMsg(message)
}

func (s guardedStream) RecvMsg(message any) error {
	if report, isReport := message.(*sluicev1.ReportRequest); isReport {
		return s.receiveReport(report)
	}
	if err := s.ServerStream.RecvMsg(message); err != nil {
		return err
	}
	return s.require(nil)
}

func (s guardedStream) receiveReport(report *sluicev1.ReportRequest) error {
	// A message with no fields keeps the bytes, so that they can be counted before they are decoded.
	var undecoded emptypb.Empty
	if err := s.ServerStream.RecvMsg(&undecoded); err != nil {
		return err
	}
	wire := undecoded.ProtoReflect().GetUnknown()
	if len(wire) > maxReportBytes {
		return s.guard.refuse(s.proof, s.method, codes.ResourceExhausted, fmt.Sprintf("a report may have %d bytes, and this has %d", maxReportBytes, len(wire)))
	}
	if err := proto.Unmarshal(wire, report); err != nil {
		return status.Errorf(codes.InvalidArgument, "not a report: %v", err)
	}
	site := report.GetSite().GetName()
	if err := s.require(&site); err != nil {
		return err
	}
	if !s.guard.reports.allow(s.guard.options.Now(), reportKey{kind: ofSite, site: site}, maxReportRate) {
		return s.guard.refuse(s.proof, s.method, codes.ResourceExhausted, fmt.Sprintf("site %.100q may send %d reports a second", site, maxReportRate))
	}
	return nil
}
