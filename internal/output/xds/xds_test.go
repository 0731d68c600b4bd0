package xds

import (
	"context"
	"fmt"
	"math"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	endpoint "github.com/envoyproxy/go-control-plane/envoy/config/endpoint/v3"
	listener "github.com/envoyproxy/go-control-plane/envoy/config/listener/v3"
	manager "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/network/http_connection_manager/v3"
	"github.com/envoyproxy/go-control-plane/pkg/cache/v3"
	"go.uber.org/goleak"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/peer"
	grpcxds "google.golang.org/grpc/xds"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/sluice-lb/sluice/internal/output"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func listen(t *testing.T, address string) net.Listener {
	t.Helper()
	listener, err := net.Listen("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	return listener
}

func serve(t *testing.T, s *Server, listener net.Listener) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	serving.Go(func() {
		if err := s.Serve(ctx, listener); err != nil {
			t.Error(err)
		}
	})
	stop = func() {
		cancel()
		serving.Wait()
	}
	t.Cleanup(stop)
	return stop
}

func table(class string, shares map[string]float64) *sluicev1.Table {
	return &sluicev1.Table{Routing: []*sluicev1.Row{{Class: class, Origin: "fra", From: "fra", Weights: shares}}}
}

func update(t *testing.T, s *Server, table *sluicev1.Table, fleet output.Fleet) {
	t.Helper()
	if err := s.Update(table, fleet); err != nil {
		t.Fatal(err)
	}
}

// client is a stock grpc-go xDS client, and the sites that it calls.
type client struct {
	t      *testing.T
	conn   *grpc.ClientConn
	fleet  output.Fleet
	siteAt map[string]string
	sites  map[string]*grpc.Server
}

func newClient(t *testing.T, management net.Addr, name string, sites ...string) *client {
	t.Helper()
	c := &client{t: t, fleet: output.Fleet{Endpoints: map[string][]string{}}, siteAt: map[string]string{}, sites: map[string]*grpc.Server{}}
	for _, site := range sites {
		listener, server := listen(t, "127.0.0.1:0"), grpc.NewServer()
		grpc_health_v1.RegisterHealthServer(server, health.NewServer())
		go func() { _ = server.Serve(listener) }()
		t.Cleanup(server.Stop)
		c.fleet.Endpoints[site] = append(c.fleet.Endpoints[site], listener.Addr().String())
		c.siteAt[listener.Addr().String()], c.sites[site] = site, server
	}
	bootstrap, err := os.ReadFile("../../../examples/xds-bootstrap.json")
	before, after, found := strings.Cut(string(bootstrap), "127.0.0.1:7473")
	if !found {
		t.Fatal("the example names another server", err)
	}
	resolver, err := grpcxds.NewXDSResolverWithConfigForTesting([]byte(before + management.String() + after))
	if err != nil {
		t.Fatal(err)
	}
	if c.conn, err = grpc.NewClient("xds:///"+name, grpc.WithResolvers(resolver), grpc.WithTransportCredentials(insecure.NewCredentials())); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.conn.Close() })
	return c
}

func (c *client) call() (site string, err error) {
	ctx, cancel := context.WithTimeout(c.t.Context(), time.Minute)
	defer cancel()
	var answered peer.Peer
	if _, err := grpc_health_v1.NewHealthClient(c.conn).Check(ctx, &grpc_health_v1.HealthCheckRequest{}, grpc.Peer(&answered)); err != nil {
		return "", err
	}
	return c.siteAt[answered.Addr.String()], nil
}

func (c *client) shares(calls int) map[string]float64 {
	c.t.Helper()
	shares := map[string]float64{}
	for range calls {
		site, err := c.call()
		if err != nil {
			c.t.Fatal(err)
		}
		shares[site] += 1 / float64(calls)
	}
	return shares
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("never happened:", what)
		}
	}
}

func TestAStockClientFollowsTheTable(t *testing.T) {
	const class = "web search"
	s, listener := New(Options{}), listen(t, "127.0.0.1:0")
	serve(t, s, listener)
	c := newClient(t, listener.Addr(), "web:20search/fra", "a", "b", "c", "c", "c", "dust", "spare")
	c.fleet.Able = map[output.Work][]string{{Class: class}: {"a", "spare"}}
	want := map[string]float64{"a": 0.7, "b": 0.2, "c": 0.1, "dust": 1e-12}
	update(t, s, table(class, want), c.fleet)
	eventually(t, "all connected", func() bool { return len(c.shares(100)) == 3 })

	// Picks are random draws. Two points are 4.4 standard deviations, so a miss gets one more try.
	within := func() bool {
		got := c.shares(10_000)
		t.Log(got)
		return len(got) == 3 && max(math.Abs(got["a"]-0.7), math.Abs(got["b"]-0.2), math.Abs(got["c"]-0.1)) <= 0.02
	}
	if first := within(); !first && !within() {
		t.Error("the shares are off")
	}

	update(t, s, table(class, map[string]float64{"a": 0, "b": 1}), c.fleet)
	eventually(t, "the new table", func() bool { return c.shares(100)["b"] > 0.999 })
	c.sites["b"].Stop()
	eventually(t, "failover", func() bool {
		site, _ := c.call()
		return site == "spare"
	})
}

func TestClientsOutlastARestart(t *testing.T) {
	first, listener := New(Options{}), listen(t, "127.0.0.1:0")
	stop := serve(t, first, listener)
	c := newClient(t, listener.Addr(), "web/fra", "a", "b")
	update(t, first, table("web", map[string]float64{"a": 1}), c.fleet)
	c.shares(1)
	stop()

	second := New(Options{})
	serve(t, second, listen(t, listener.Addr().String()))
	for range 30 { // past the client's first reconnection
		time.Sleep(50 * time.Millisecond)
		c.shares(1)
	}
	update(t, second, table("web", map[string]float64{"b": 1}), c.fleet)
	update(t, second, &sluicev1.Table{}, c.fleet)
	eventually(t, "the new table", func() bool { return c.shares(1)["b"] == 1 })
}

func TestLoadReportsAreArrivals(t *testing.T) {
	var mu sync.Mutex
	var total, latest float64
	s := New(Options{ReportInterval: 50 * time.Millisecond, Arrivals: func(report *sluicev1.ReportArrivalsRequest) error {
		mu.Lock()
		defer mu.Unlock()
		if report.GetOrigin() != "fra" || report.GetReporter() == "" || report.GetWindow() <= 0 {
			t.Errorf("got %v", report)
		}
		latest = report.GetArrivals()["web"]
		total += latest
		return nil
	}})
	listener := listen(t, "127.0.0.1:0")
	serve(t, s, listener)
	c := newClient(t, listener.Addr(), "web/fra", "a", "b")
	update(t, s, table("web", map[string]float64{"a": 0.5, "b": 0.5}), c.fleet)
	c.shares(200)
	eventually(t, "calls and then quiet", func() bool {
		mu.Lock()
		defer mu.Unlock()
		if total > 200.001 {
			t.Fatalf("%v arrivals", total)
		}
		return total > 0 && latest == 0
	})
}

func TestOnlyFirstTasksArrive(t *testing.T) {
	s, shares := New(Options{}), map[string]float64{"a": 1}
	update(t, s, &sluicev1.Table{Routing: []*sluicev1.Row{
		{Class: "report", Origin: "fra", Task: "fetch", From: "fra", Weights: shares},
		{Class: "report", Origin: "fra", Task: "render", From: "fra", Weights: shares},
	}}, output.Fleet{FirstTask: map[string]string{"report": "fetch"}})
	var clusters []*endpoint.ClusterStats
	for _, name := range []string{"report/fra/fetch/fra", "report/fra/render/fra", "unknown"} {
		clusters = append(clusters, &endpoint.ClusterStats{
			ClusterName: "own", ClusterServiceName: name, LoadReportInterval: durationpb.New(2 * time.Second), TotalDroppedRequests: 2,
			UpstreamLocalityStats: []*endpoint.UpstreamLocalityStats{{TotalIssuedRequests: 30}, {TotalIssuedRequests: 8}},
		})
	}
	got := reporter{origins: map[string]bool{}}.arrivals(s, clusters)
	if len(got) != 1 || got["fra"].GetArrivals()["report"]/got["fra"].GetWindow() != 20 {
		t.Errorf("got %v", got)
	}
}

// wantValid holds every resource to Envoy's schema, and to the rules that the schema cannot state.
func wantValid(t *testing.T, s *Server, name string) (localities [2]int) {
	t.Helper()
	var api manager.HttpConnectionManager
	if err := s.listeners.GetResources()[name].(*listener.Listener).GetApiListener().GetApiListener().UnmarshalTo(&api); err != nil || api.ValidateAll() != nil {
		t.Error(err, api.ValidateAll())
	}
	for _, kind := range []*cache.LinearCache{s.listeners, s.clusters, s.assignments} {
		if err := kind.GetResources()[name].(interface{ ValidateAll() error }).ValidateAll(); err != nil {
			t.Error(err)
		}
	}
	var weights [2]uint64
	seen := map[string]bool{}
	for _, locality := range s.assignments.GetResources()[name].(*endpoint.ClusterLoadAssignment).GetEndpoints() {
		localities[locality.GetPriority()]++
		weights[locality.GetPriority()] += uint64(locality.GetLoadBalancingWeight().GetValue())
		for _, server := range locality.GetLbEndpoints() {
			address := server.GetEndpoint().GetAddress().String()
			if seen[address] {
				t.Errorf("%s is repeated", address)
			}
			seen[address] = true
		}
	}
	if weights[0] == 0 || max(weights[0], weights[1]) > math.MaxUint32 {
		t.Errorf("weights add up to %v", weights)
	}
	return localities
}

func TestExtremeSharesMakeValidResources(t *testing.T) {
	fleet, equal := output.Fleet{Endpoints: map[string][]string{"twin": {"127.0.0.1:1"}}}, map[string]float64{}
	for i := range 10_000 {
		site := fmt.Sprint("s", i)
		fleet.Endpoints[site], equal[site] = []string{fmt.Sprint("127.0.0.1:", i+1)}, 1e-4
	}
	for _, c := range []struct {
		shares map[string]float64
		want   [2]int
	}{
		{equal, [2]int{10_000, 0}},
		{map[string]float64{"s0": 1, "s1": 0, "s2": 1e-12}, [2]int{1, 2}},
		{map[string]float64{"s0": 0.5, "twin": 0.25, "no address": 0.25}, [2]int{1, 0}},
	} {
		s := New(Options{})
		update(t, s, table("web", c.shares), fleet)
		if got := wantValid(t, s, "web/fra"); got != c.want {
			t.Errorf("localities by priority are %v, want %v", got, c.want)
		}
	}
}
