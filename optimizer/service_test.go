package optimizer_test

import (
	"context"
	"math"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	"github.com/sluice-lb/sluice/optimizer"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

// served is a service for the twins, over gRPC and on a real etcd.
type served struct {
	sluicev1grpc.OptimizerServiceClient
	t          *testing.T
	etcd       *clientv3.Client
	controller *optimizer.Controller
	service    *optimizer.Service
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func serveTwins(t *testing.T) served {
	t.Helper()
	return serveTwinsEvery(t, 5*time.Millisecond)
}

func serveTwinsEvery(t *testing.T, interval time.Duration) served {
	t.Helper()
	etcd, server := etcdtest.New(t), grpc.NewServer()
	controller := newRig(t, twins).controller
	service := optimizer.NewService(controller, etcd, optimizer.ServiceOptions{Interval: interval, Lease: time.Hour})
	service.Register(server)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	check(t, err)
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { service.Run(ctx) })
	running.Go(func() { _ = server.Serve(listener) })
	t.Cleanup(func() {
		stop()
		_ = conn.Close()
		server.Stop()
		running.Wait()
	})
	return served{sluicev1grpc.NewOptimizerServiceClient(conn), t, etcd, controller, service}
}

// await reads etcd as a scheduler would.
func (s served) await(what string, done func(*sluicev1.Table) bool) {
	s.t.Helper()
	reader := tablestore.NewReader(s.etcd, "", "a")
	etcdtest.Eventually(s.t, what, func() bool {
		table, err := reader.Read(s.t.Context())
		return err == nil && table != nil && done(table)
	})
}

func (s served) awaitShare(share float64) {
	s.t.Helper()
	s.await("a share", func(table *sluicev1.Table) bool {
		return math.Abs(table.GetRouting()[0].GetWeights()["a"]-share) < 1e-3
	})
}

func (s served) pin(share float64) {
	s.t.Helper()
	_, err := s.Override(s.t.Context(), &sluicev1.OverrideRequest{Change: &sluicev1.OverrideRequest_Pin{
		Pin: &sluicev1.Pin{Class: "web", Weights: map[string]float64{"a": share, "b": 1 - share}},
	}})
	check(s.t, err)
	s.awaitShare(share)
}

func (s served) rollBack(generation uint64) error {
	_, err := s.Override(s.t.Context(), &sluicev1.OverrideRequest{Change: &sluicev1.OverrideRequest_Rollback{Rollback: generation}})
	return err
}

func TestShareToShedReachesEtcd(t *testing.T) {
	s := serveTwins(t)
	s.awaitShare(0.5)
	report := &sluicev1.ReportArrivalsRequest{Origin: "a", Window: 1000, Arrivals: map[string]float64{"web": 400_000}}
	if _, err := s.ReportArrivals(t.Context(), report); status.Code(err) != codes.InvalidArgument {
		t.Errorf("with no reporter: %v", err)
	}
	report.Reporter = "proxy"
	_, err := s.ReportArrivals(t.Context(), report)
	check(t, err)
	s.await("the share to shed", func(table *sluicev1.Table) bool { return math.Abs(table.GetShed()["web"]-0.5) < 0.005 })
}

func TestHistoryIsBoundedAndChecked(t *testing.T) {
	s := serveTwins(t)
	s.awaitShare(0.5)
	for i := range 22 {
		s.pin(0.25 + float64(i)/100)
	}
	if err := s.rollBack(3); status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), "[4 5 ") {
		t.Errorf("past the history: %v", err)
	}
	_, err := s.etcd.Put(t.Context(), "/sluice/history/00000000000000000005/000000", "torn")
	check(t, err)
	if err := s.rollBack(5); err == nil || !strings.Contains(err.Error(), "damaged") {
		t.Errorf("to a damaged table: %v", err)
	}
	// A refused rollback does not freeze.
	s.pin(0.6)
}

func TestOverridesThatEtcdLosesAreWrittenAgain(t *testing.T) {
	s := serveTwins(t)
	s.awaitShare(0.5)
	s.pin(0.7)
	_, err := s.etcd.Delete(t.Context(), "/sluice/", clientv3.WithPrefix())
	check(t, err)
	s.awaitShare(0.7)
	etcdtest.Eventually(t, "the overrides", func() bool {
		overrides, _, err := tablestore.NewWriter(s.etcd, "").ReadOverrides(t.Context())
		return err == nil && len(overrides.GetPins()) == 1
	})
}

func TestOutageDoesNotWaitForTheNextRound(t *testing.T) {
	s := serveTwinsEvery(t, time.Hour)
	s.awaitShare(0.5)
	s.newAgent()(downAt("b"))
	s.awaitShare(1)
}

// newAgent opens a stream, and returns a function that has a report taken on it.
func (s served) newAgent() func(*sluicev1.ReportRequest) {
	stream, err := s.Report(s.t.Context())
	check(s.t, err)
	return func(report *sluicev1.ReportRequest) {
		check(s.t, stream.Send(report))
		_, err := stream.Recv()
		check(s.t, err)
	}
}

func downAt(name string) *sluicev1.ReportRequest {
	report := site(name)
	report.Health = &sluicev1.SiteHealth{Up: false}
	return report
}

func TestRollbackLeavesOutASiteThatIsDown(t *testing.T) {
	s := serveTwins(t)
	s.awaitShare(0.5)
	s.newAgent()(downAt("b"))
	s.awaitShare(1)
	check(t, s.rollBack(1))
	response, err := s.GetRouting(t.Context(), &sluicev1.GetRoutingRequest{})
	check(t, err)
	if row := response.GetTable().GetRouting()[0]; row.GetWeights()["b"] > 0 || row.GetHints().GetSites()["b"] != nil {
		t.Errorf("the row is %v", row)
	}
}

func TestTwoAgentsForOneSiteAreNoticed(t *testing.T) {
	s := serveTwins(t)
	duplicated := func() bool {
		response, err := s.GetStatus(t.Context(), &sluicev1.GetStatusRequest{})
		check(t, err)
		return slices.ContainsFunc(response.GetWarnings(), func(w *sluicev1.Warning) bool { return w.GetCode() == "site_duplicated" })
	}
	first := s.newAgent()
	first(site("b"))
	if s.newAgent()(site("b")); duplicated() {
		t.Error("an agent that reconnected is taken for two")
	}
	if first(site("b")); !duplicated() {
		t.Error("no warning")
	}
}

func TestPinStraightAfterAnUndrain(t *testing.T) {
	s := serveTwins(t)
	s.awaitShare(0.5)
	_, err := s.Override(t.Context(), &sluicev1.OverrideRequest{Change: &sluicev1.OverrideRequest_Drain{Drain: "b"}})
	check(t, err)
	s.awaitShare(1)
	_, err = s.Override(t.Context(), &sluicev1.OverrideRequest{Change: &sluicev1.OverrideRequest_Undrain{Undrain: "b"}})
	check(t, err)
	s.pin(0.3)
}
