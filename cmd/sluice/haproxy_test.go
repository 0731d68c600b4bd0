package main

import (
	"bufio"
	"context"
	"io"
	"net"
	"regexp"
	"strings"
	"testing"
	"time"

	endpoint "github.com/envoyproxy/go-control-plane/envoy/config/endpoint/v3"
	discovery "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"github.com/envoyproxy/go-control-plane/pkg/resource/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

// Both listeners give the example's table: reports can run only at iad.
func TestServeAnswersProxies(t *testing.T) {
	ctx, interrupt := context.WithTimeout(t.Context(), 2*time.Minute)
	defer interrupt()
	log, logWriter := io.Pipe()
	command := newRootCommand()
	command.SetErr(logWriter)
	command.SetArgs([]string{"serve", "--model", "../../examples/proxied.yaml", "--data-dir", t.TempDir(), "--dashboard", "off",
		"--listen", "127.0.0.1:0", "--haproxy-listen", "127.0.0.1:0", "--xds-listen", "127.0.0.1:0"})
	ended := make(chan error, 1)
	go func() {
		ended <- command.ExecuteContext(ctx)
		_ = logWriter.Close()
	}()
	defer func() {
		interrupt()
		if err := <-ended; err != nil {
			t.Error(err)
		}
	}()
	addresses, listening := map[string]string{}, regexp.MustCompile(`"serving proxies" (\w+)=(\S+)`)
	for lines := bufio.NewScanner(log); len(addresses) < 2 && lines.Scan(); {
		if found := listening.FindStringSubmatch(lines.Text()); found != nil {
			addresses[found[1]] = found[2]
		}
	}
	go func() { _, _ = io.Copy(io.Discard, log) }()

	assignment := fetchAssignment(ctx, t, addresses["xds"], "report/fra")
	if got := assignment.GetEndpoints(); len(got) != 1 || got[0].GetLbEndpoints()[0].GetEndpoint().GetAddress().GetSocketAddress().GetPortValue() != 8082 {
		t.Errorf("xDS gives %v", got)
	}
	for site, want := range map[string]string{"iad": "up 256%", "fra": "up 0%"} {
		conn, err := net.Dial("tcp", addresses["haproxy"])
		if err != nil {
			t.Fatal(err)
		}
		_, _ = io.WriteString(conn, "report fra "+site+"\n")
		if got, _ := io.ReadAll(conn); strings.TrimSpace(string(got)) != want {
			t.Errorf("%s gets %q, want %q", site, got, want)
		}
		_ = conn.Close()
	}
}

func fetchAssignment(ctx context.Context, t *testing.T, address, name string) *endpoint.ClusterLoadAssignment {
	t.Helper()
	conn, err := grpc.NewClient(address, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = conn.Close() }()
	stream, err := discovery.NewAggregatedDiscoveryServiceClient(conn).StreamAggregatedResources(ctx)
	if err != nil {
		t.Fatal(err)
	}
	_ = stream.Send(&discovery.DiscoveryRequest{TypeUrl: resource.EndpointType, ResourceNames: []string{name}}) // Recv has any error
	response, err := stream.Recv()
	assignment := &endpoint.ClusterLoadAssignment{}
	if err != nil || len(response.GetResources()) != 1 || response.GetResources()[0].UnmarshalTo(assignment) != nil {
		t.Fatalf("got %v, %v", response, err)
	}
	return assignment
}
