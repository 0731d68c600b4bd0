package server_test

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/goleak"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/cluster/etcdembed"
	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	"github.com/sluice-lb/sluice/internal/server"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
	"github.com/sluice-lb/sluice/routing"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func start(t *testing.T, options server.Options) (*server.Server, *grpc.ClientConn) {
	t.Helper()
	options.Service.Interval, options.Service.Lease, options.Controller.Ramp = 20*time.Millisecond, time.Hour, -1
	running := must(server.Start(t.Context(), options))
	t.Cleanup(running.Close)
	conn := must(grpc.NewClient(running.Addr(), grpc.WithTransportCredentials(insecure.NewCredentials())))
	t.Cleanup(func() { _ = conn.Close() })
	return running, conn
}

func embedded(t *testing.T) server.Options {
	t.Helper()
	return server.Options{Listen: "127.0.0.1:0", Embedded: etcdembed.Options{Dir: t.TempDir(), NoSync: true}}
}

// report sends the rate at a site that takes 10 ms a job, leaves the stream open and returns any refusal.
// The window is so long that the site never falls silent.
func report(t *testing.T, conn *grpc.ClientConn, site string, rate float64) string {
	t.Helper()
	const window = 1000
	arrivals := rate * window
	stream := must(sluicev1grpc.NewOptimizerServiceClient(conn).Report(t.Context()))
	if err := stream.Send(&sluicev1.ReportRequest{
		Site: &sluicev1.Site{Name: site, Resources: []*sluicev1.Resource{{Name: "cpu"}}}, Window: window,
		Classes: []*sluicev1.ClassReport{{Class: "web", Serves: new(true), Arrivals: &arrivals, Completions: 50, ServiceSeconds: map[string]float64{"cpu": 0.5}}},
	}); err != nil {
		t.Fatal(err)
	}
	return must(stream.Recv()).GetRefusal()
}

func awaitShare(t *testing.T, picker *routing.Picker, share float64) {
	t.Helper()
	etcdtest.Eventually(t, fmt.Sprint("a share of ", share), func() bool {
		rows := picker.Table().GetRouting()
		return len(rows) == 1 && math.Abs(rows[0].GetWeights()["a"]-share) < 0.01
	})
}

func awaitWarning(t *testing.T, running *server.Server, code string) {
	t.Helper()
	etcdtest.Eventually(t, code, func() bool {
		return slices.ContainsFunc(running.Service.Status().GetWarnings(), func(w *sluicev1.Warning) bool { return w.GetCode() == code })
	})
}

func TestReportsReachSchedulersAcrossARestart(t *testing.T) {
	options := embedded(t)
	running, conn := start(t, options)
	if _, err := sluicev1grpc.NewOptimizerServiceClient(conn).GetRouting(t.Context(), &sluicev1.GetRoutingRequest{}); status.Code(err) != codes.Unavailable {
		t.Errorf("before the first table: %v", err)
	}
	viaEtcd, viaServer := routing.NewPicker("a", routing.PickerOptions{}), routing.NewPicker("a", routing.PickerOptions{})
	defer routing.WatchEtcd(etcdtest.Connect(t, running.Etcd.Endpoints()[0]), viaEtcd, routing.WatchOptions{}).Close()
	defer routing.WatchServer(conn, viaServer, routing.WatchOptions{}).Close()

	if refusal := report(t, conn, "a", -1); !strings.Contains(refusal, "arrivals is -1") {
		t.Errorf("the refusal is %q", refusal)
	}
	report(t, conn, "a", 80)
	report(t, conn, "b", 0)
	awaitShare(t, viaEtcd, 0.5)
	awaitShare(t, viaServer, 0.5)
	generation := viaEtcd.Table().GetGeneration()

	running.Close()
	options.Listen = running.Addr()
	running, conn = start(t, options)
	report(t, conn, "a", 80)
	etcdtest.Eventually(t, "a round with the report", func() bool { return len(running.Controller.Model().GetClasses()) > 0 })
	awaitWarning(t, running, "table_held")
	table := must(sluicev1grpc.NewOptimizerServiceClient(conn).GetRouting(t.Context(), &sluicev1.GetRoutingRequest{})).GetTable()
	if table.GetGeneration() != generation || len(table.GetRouting()) != 2 {
		t.Errorf("after the restart: %v", table)
	}
	report(t, conn, "b", 0)
	report(t, conn, "c", 0)
	awaitShare(t, viaEtcd, 1.0/3)
	awaitShare(t, viaServer, 1.0/3)
}

func TestOutsideEtcdFailsAndLosesTheTable(t *testing.T) {
	dir := t.TempDir()
	etcd := etcdtest.Start(t, dir)
	running, conn := start(t, server.Options{Listen: "127.0.0.1:0", EtcdEndpoints: []string{etcd.Endpoint()}})
	picker, client := routing.NewPicker("a", routing.PickerOptions{}), etcdtest.Connect(t, etcd.Endpoint())
	defer routing.WatchEtcd(client, picker, routing.WatchOptions{}).Close()
	report(t, conn, "a", 80)
	awaitShare(t, picker, 1)

	must(client.Delete(t.Context(), "/sluice", clientv3.WithPrefix()))
	etcdtest.Eventually(t, "the table's return", func() bool { return picker.Table().GetGeneration() == 2 })
	awaitShare(t, picker, 1)

	etcd.Close()
	awaitWarning(t, running, "etcd_failed")
	report(t, conn, "b", 0)
	etcdtest.Start(t, dir)
	awaitShare(t, picker, 0.5)
}

func TestTableLargerThanAMessage(t *testing.T) {
	client, table := etcdtest.New(t), &sluicev1.Table{}
	for i := range 320 {
		table.Routing = append(table.Routing, &sluicev1.Row{Class: fmt.Sprint(i), Origin: "a", From: "a", Weights: map[string]float64{strings.Repeat("x", 16<<10): 1}})
	}
	must(tablestore.NewWriter(client, "").Publish(t.Context(), table))
	_, conn := start(t, server.Options{Listen: "127.0.0.1:0", EtcdEndpoints: client.Endpoints()})
	picker := routing.NewPicker("a", routing.PickerOptions{})
	defer routing.WatchServer(conn, picker, routing.WatchOptions{}).Close()
	etcdtest.Eventually(t, "the table", func() bool { return picker.Table() != nil })
	if rows := len(picker.Table().GetRouting()); rows != 320 {
		t.Errorf("%d rows arrived", rows)
	}
}

func TestHealthReflectionAndHeartbeats(t *testing.T) {
	_, conn := start(t, embedded(t))
	const service = "sluice.v1.OptimizerService"
	if got := must(grpc_health_v1.NewHealthClient(conn).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{Service: service})); got.GetStatus() != grpc_health_v1.HealthCheckResponse_SERVING {
		t.Errorf("health is %v", got)
	}
	stream := must(grpc_reflection_v1.NewServerReflectionClient(conn).ServerReflectionInfo(t.Context()))
	if err := stream.Send(&grpc_reflection_v1.ServerReflectionRequest{
		MessageRequest: &grpc_reflection_v1.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: service},
	}); err != nil {
		t.Fatal(err)
	}
	if got := must(stream.Recv()); len(got.GetFileDescriptorResponse().GetFileDescriptorProto()) == 0 {
		t.Errorf("reflection gave %v", got)
	}
	watch := must(sluicev1grpc.NewOptimizerServiceClient(conn).WatchRouting(t.Context(), &sluicev1.WatchRoutingRequest{Heartbeat: 0.01}))
	if got := must(watch.Recv()); got.GetTable() != nil {
		t.Errorf("the heartbeat is %v", got)
	}
}
