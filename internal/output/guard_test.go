package output_test

import (
	"context"
	"net"
	"testing"
	"time"

	endpoint "github.com/envoyproxy/go-control-plane/envoy/config/endpoint/v3"
	discovery "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	loadstats "github.com/envoyproxy/go-control-plane/envoy/service/load_stats/v3"
	"github.com/envoyproxy/go-control-plane/pkg/resource/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/clientauth"
	"github.com/sluice-lb/sluice/internal/auth"
	"github.com/sluice-lb/sluice/internal/output"
	"github.com/sluice-lb/sluice/internal/output/xds"
	"github.com/sluice-lb/sluice/internal/testkit/certtest"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestXDSObeysTheRoles(t *testing.T) {
	authority := certtest.New(t)
	guard := must(auth.New(auth.Options{TLS: authority.Issue("optimizer"), AuthFile: certtest.Write(t,
		"callers: [{name: a, role: agent, site: a, certificate: agent}, {name: wall, role: reader, certificate: reader}]")}))
	fleet := &sluicev1.Model{Sites: []*sluicev1.Site{{Name: "a", Endpoints: []string{"127.0.0.1:1"}}}}
	table := &sluicev1.Table{}
	for _, origin := range []string{"a", "b"} {
		table.Routing = append(table.Routing, &sluicev1.Row{Class: "web", Origin: origin, From: origin, Weights: map[string]float64{"a": 1}})
	}
	listener, origins, ended := must(net.Listen("tcp", "127.0.0.1:0")), make(chan string, 9), make(chan error)
	ctx, stop := context.WithTimeout(t.Context(), 2*time.Minute)
	server := xds.New(xds.Options{
		Admit:    guard.AdmitArrivals,
		Arrivals: func(report *sluicev1.ReportArrivalsRequest) error { origins <- report.GetOrigin(); return nil },
	})
	go output.Source{Table: func() *sluicev1.Table { return table }, Live: func() *sluicev1.Model { return fleet }}.Follow(ctx, server)
	go func() { ended <- server.Serve(ctx, listener, guard.ServerOptions()...) }()
	defer func() {
		stop()
		if err := <-ended; err != nil {
			t.Error(err)
		}
	}()

	for name, want := range map[string]struct{ read, report codes.Code }{
		"agent": {codes.OK, codes.OK}, "reader": {codes.OK, codes.PermissionDenied}, "stranger": {codes.Unauthenticated, codes.Unauthenticated},
	} {
		files := authority.Issue(name)
		conn := must(grpc.NewClient(listener.Addr().String(), must(clientauth.DialOptions(clientauth.Options{CAFile: files.CA, CertFile: files.Cert, KeyFile: files.Key}))...))
		// Whenever a Send fails, Recv has the reason.
		resources := must(discovery.NewAggregatedDiscoveryServiceClient(conn).StreamAggregatedResources(ctx))
		_ = resources.Send(&discovery.DiscoveryRequest{TypeUrl: resource.ClusterType})
		if _, err := resources.Recv(); status.Code(err) != want.read {
			t.Errorf("%s reads: %v", name, err)
		}
		loads := must(loadstats.NewLoadReportingServiceClient(conn).StreamLoadStats(ctx))
		_ = loads.Send(&loadstats.LoadStatsRequest{})
		_ = loads.Send(&loadstats.LoadStatsRequest{ClusterStats: []*endpoint.ClusterStats{{ClusterName: "web/a"}, {ClusterName: "web/b"}}})
		_ = loads.CloseSend()
		if _, err := loads.Recv(); status.Code(err) != want.report {
			t.Errorf("%s reports: %v", name, err)
		}
		_, _ = loads.Recv() // The stream ends once the report has been dealt with.
		_ = conn.Close()
	}
	if len(origins) != 1 || <-origins != "a" {
		t.Error("want arrivals at a, and no others")
	}
}
