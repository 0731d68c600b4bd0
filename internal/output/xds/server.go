// Package xds serves a routing table to Envoy and to gRPC clients, and takes their load reports.
//
// Each row of the table becomes a listener, a cluster and a load assignment of one name. Each site
// is a locality, with its share as the locality's weight: gRPC ignores the weights of endpoints.
// A name holds the origin, so every client can be served from the same set of resources.
package xds

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	clusterservice "github.com/envoyproxy/go-control-plane/envoy/service/cluster/v3"
	discovery "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	endpointservice "github.com/envoyproxy/go-control-plane/envoy/service/endpoint/v3"
	loadstats "github.com/envoyproxy/go-control-plane/envoy/service/load_stats/v3"
	"github.com/envoyproxy/go-control-plane/pkg/cache/types"
	"github.com/envoyproxy/go-control-plane/pkg/cache/v3"
	"github.com/envoyproxy/go-control-plane/pkg/resource/v3"
	"github.com/envoyproxy/go-control-plane/pkg/server/v3"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/output"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Options configure a Server.
type Options struct {
	// Arrivals takes the counts in clients' load reports. It may be called from any goroutine. Nil drops them.
	Arrivals func(*sluicev1.ReportArrivalsRequest) error
	// Admit, which may be nil, is asked first, with the context of the client's stream. An error drops the counts.
	Admit func(context.Context, *sluicev1.ReportArrivalsRequest) error
	// ReportInterval is how often clients are asked to report. Zero means 1 s.
	ReportInterval time.Duration
	// Logger hears of sites with no address and of resources that a client rejects. Nil means no logging.
	Logger *slog.Logger
}

// Server is an xDS management server.
type Server struct {
	options                          Options
	listeners, clusters, assignments *cache.LinearCache
	ready                            chan struct{} // closed once there are resources

	mu          sync.Mutex               // guards the fields below
	entrances   map[string]*sluicev1.Row // by name, the rows whose calls are arrivals, without weights
	unreachable map[string]bool
}

// New returns a server with no table.
func New(options Options) *Server {
	options.ReportInterval = cmp.Or(options.ReportInterval, time.Second)
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	if options.Admit == nil {
		options.Admit = func(context.Context, *sluicev1.ReportArrivalsRequest) error { return nil }
	}
	// Versions count from 0 in every process, and a client may come with one from another.
	versions := cache.WithVersionPrefix(rand.Text()[:8] + "-")
	return &Server{
		options:     options,
		listeners:   cache.NewLinearCache(resource.ListenerType, versions),
		clusters:    cache.NewLinearCache(resource.ClusterType, versions),
		assignments: cache.NewLinearCache(resource.EndpointType, versions),
		ready:       make(chan struct{}), entrances: map[string]*sluicev1.Row{},
	}
}

// NeedsAddresses implements [output.Output].
func (*Server) NeedsAddresses() bool { return true }

// Update sends clients what a table changes. The resources of a row that has gone stay as they were,
// since a client fails every call once they are withdrawn.
func (s *Server) Update(table *sluicev1.Table, fleet output.Fleet) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.assignments.GetResources()
	listeners, clusters, assignments := map[string]types.Resource{}, map[string]types.Resource{}, map[string]types.Resource{}
	unreachable := map[string]bool{}
	for _, row := range table.GetRouting() {
		name := resourceName(row)
		assignment, missing := newAssignment(name, row.GetWeights(), fleet.Able[output.Work{Class: row.GetClass(), Task: row.GetTask()}], fleet.Endpoints)
		for _, site := range missing {
			unreachable[site] = true
		}
		if row.GetTask() == fleet.FirstTask[row.GetClass()] {
			s.entrances[name] = &sluicev1.Row{Class: row.GetClass(), Origin: row.GetOrigin()}
		}
		if assignment == nil || proto.Equal(assignment, old[name]) {
			continue
		}
		assignments[name] = assignment
		if old[name] == nil {
			listener, err := newListener(name)
			if err != nil {
				return err
			}
			listeners[name], clusters[name] = listener, newCluster(name)
		}
	}
	if len(unreachable) > 0 && !maps.Equal(unreachable, s.unreachable) {
		s.options.Logger.Warn("xDS clients send these sites' shares elsewhere: they have no endpoints of their own",
			"sites", slices.Sorted(maps.Keys(unreachable))[:min(len(unreachable), 20)], "count", len(unreachable))
	}
	s.unreachable = unreachable
	if len(assignments) == 0 {
		return nil
	}
	// In this order nothing refers to what does not exist yet.
	err := errors.Join(s.assignments.UpdateResources(assignments, nil), s.clusters.UpdateResources(clusters, nil), s.listeners.UpdateResources(listeners, nil))
	if len(old) == 0 {
		close(s.ready)
	}
	return err
}

// Serve answers until ctx ends, and then closes the listener.
func (s *Server) Serve(ctx context.Context, listener net.Listener, options ...grpc.ServerOption) error {
	caches := &cache.MuxCache{
		Classify:      func(request *cache.Request) string { return request.GetTypeUrl() },
		ClassifyDelta: func(request *cache.DeltaRequest) string { return request.GetTypeUrl() },
		Caches:        map[string]cache.Cache{resource.ListenerType: s.listeners, resource.ClusterType: s.clusters, resource.EndpointType: s.assignments},
	}
	handler := server.NewServer(ctx, caches, server.CallbackFuncs{
		StreamOpenFunc: s.awaitResources, DeltaStreamOpenFunc: s.awaitResources,
		StreamRequestFunc: func(_ int64, request *discovery.DiscoveryRequest) error {
			if problem := request.GetErrorDetail(); problem != nil {
				s.options.Logger.Warn("an xDS client rejects an update", "node", request.GetNode().GetId(), "type", request.GetTypeUrl(), "why", problem.GetMessage())
			}
			return nil
		},
	})
	rpc := grpc.NewServer(append(slices.Clone(options), grpc.WaitForHandlers(true))...)
	discovery.RegisterAggregatedDiscoveryServiceServer(rpc, handler)
	clusterservice.RegisterClusterDiscoveryServiceServer(rpc, handler)
	endpointservice.RegisterEndpointDiscoveryServiceServer(rpc, handler)
	loadstats.RegisterLoadReportingServiceServer(rpc, loadReports{server: s})
	// Streams never end by themselves, so there is nothing to wait for.
	defer rpc.Stop()
	defer context.AfterFunc(ctx, rpc.Stop)()
	if err := rpc.Serve(listener); ctx.Err() == nil {
		return err
	}
	return nil
}

// awaitResources holds a stream back. After a restart, an empty answer would make clients drop what they have.
func (s *Server) awaitResources(ctx context.Context, _ int64, _ string) error {
	select {
	case <-s.ready:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
