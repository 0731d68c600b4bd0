package xds

import (
	"crypto/rand"
	"errors"
	"io"

	endpoint "github.com/envoyproxy/go-control-plane/envoy/config/endpoint/v3"
	loadstats "github.com/envoyproxy/go-control-plane/envoy/service/load_stats/v3"
	"google.golang.org/protobuf/types/known/durationpb"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// loadReports is the load reporting service (LRS).
type loadReports struct {
	loadstats.UnimplementedLoadReportingServiceServer
	server *Server
}

func (l loadReports) StreamLoadStats(stream loadstats.LoadReportingService_StreamLoadStatsServer) error {
	options := l.server.options
	first, err := stream.Recv()
	if err == nil {
		err = stream.Send(&loadstats.LoadStatsResponse{SendAllClusters: true, LoadReportingInterval: durationpb.New(options.ReportInterval)})
	}
	// Clients often share one node ID, so the stream is the reporter.
	client := reporter{name: "xds " + rand.Text(), origins: map[string]bool{}}
	for refused := false; err == nil; {
		var request *loadstats.LoadStatsRequest
		if request, err = stream.Recv(); err != nil || options.Arrivals == nil {
			continue
		}
		for _, report := range client.arrivals(l.server, request.GetClusterStats()) {
			err := options.Admit(stream.Context(), report)
			if err == nil {
				err = options.Arrivals(report)
			}
			if err != nil && !refused {
				refused = true
				options.Logger.Warn("an xDS load report is refused", "node", first.GetNode().GetId(), "why", err)
			}
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// reporter is one client.
type reporter struct {
	name    string
	origins map[string]bool // those for which it has ever reported
}

// arrivals adds up each cluster's calls over all its localities, which undoes the routing.
func (r reporter) arrivals(s *Server, clusters []*endpoint.ClusterStats) map[string]*sluicev1.ReportArrivalsRequest {
	s.mu.Lock()
	defer s.mu.Unlock()
	reports := map[string]*sluicev1.ReportArrivalsRequest{}
	window := s.options.ReportInterval.Seconds()
	open := func(origin string) {
		r.origins[origin] = true
		reports[origin] = &sluicev1.ReportArrivalsRequest{Reporter: r.name, Origin: origin, Window: window, Arrivals: map[string]float64{}}
	}
	// gRPC leaves out a cluster that had no calls.
	for origin := range r.origins {
		open(origin)
	}
	for _, stats := range clusters {
		row := s.entrances[stats.GetClusterName()]
		if row == nil {
			row = s.entrances[stats.GetClusterServiceName()] // a cluster of Envoy's own, with our endpoints
		}
		if row == nil {
			continue
		}
		if reports[row.GetOrigin()] == nil {
			open(row.GetOrigin())
		}
		calls := float64(stats.GetTotalDroppedRequests())
		for _, locality := range stats.GetUpstreamLocalityStats() {
			calls += float64(locality.GetTotalIssuedRequests())
		}
		// Each cluster has an interval of its own. A new one's may be a sliver, which would make a call a burst.
		reports[row.GetOrigin()].Arrivals[row.GetClass()] += calls * window / max(stats.GetLoadReportInterval().AsDuration().Seconds(), window)
	}
	return reports
}
