package optimizer_test

import (
	"bytes"
	"context"
	"log/slog"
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

	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	"github.com/sluice-lb/sluice/optimizer"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
	"github.com/sluice-lb/sluice/routing"
)

// replica is one of several optimizers. Its lease never runs out, so only the test changes the leader.
type replica struct {
	*optimizer.Service
	address string
	direct  sluicev1grpc.OptimizerServiceClient
	log     *bytes.Buffer // to be read after stop
	stop    func()
}

func startReplica(t *testing.T, etcd *clientv3.Client, controller *optimizer.Controller) *replica {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	r := &replica{address: listener.Addr().String(), log: &bytes.Buffer{}}
	r.Service = optimizer.NewService(controller, etcd, optimizer.ServiceOptions{
		Interval: 10 * time.Millisecond, Lease: time.Hour, Advertise: r.address,
		Logger: slog.New(slog.NewTextHandler(r.log, nil)), Caller: func(context.Context) string { return "on-call" },
	})
	if r.Ready() {
		t.Error("ready before etcd was read")
	}
	etcdtest.Eventually(t, "the start", func() bool { return r.Load(t.Context()) == nil })
	server := grpc.NewServer(grpc.WaitForHandlers(true))
	r.Register(server)
	conn, err := grpc.NewClient(r.address, grpc.WithTransportCredentials(insecure.NewCredentials()))
	check(t, err)
	r.direct = sluicev1grpc.NewOptimizerServiceClient(conn)
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { r.Run(ctx) })
	running.Go(func() { _ = server.Serve(listener) })
	r.stop = func() {
		cancel()
		_ = conn.Close()
		server.Stop()
		running.Wait()
	}
	t.Cleanup(r.stop)
	etcdtest.Eventually(t, "a role", func() bool { return r.Status().GetLeadership().GetLeader() != "" })
	return r
}

func dialReplicas(t *testing.T, addresses ...string) sluicev1grpc.OptimizerServiceClient {
	t.Helper()
	conn, err := routing.DialServers(strings.Join(addresses, ","))
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return sluicev1grpc.NewOptimizerServiceClient(conn)
}

func send(ctx context.Context, client sluicev1grpc.OptimizerServiceClient, name string, rate float64) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := client.Report(ctx)
	if err != nil {
		return err
	}
	report := site(name, arriving(1000*rate, ran(1000, 0.01)))
	report.Window = 1000
	_ = stream.Send(report) // Recv has the reason.
	_, err = stream.Recv()
	return err
}

func deliver(t *testing.T, client sluicev1grpc.OptimizerServiceClient, name string, rate float64) {
	t.Helper()
	etcdtest.Eventually(t, "a report's delivery", func() bool { return send(t.Context(), client, name, rate) == nil })
}

func (r *replica) awaitShare(t *testing.T, share float64) {
	t.Helper()
	etcdtest.Eventually(t, "a share", func() bool {
		rows := r.Table().GetRouting()
		return len(rows) > 0 && math.Abs(rows[0].GetWeights()["a"]-share) < 0.01
	})
}

func (r *replica) awaitRounds(t *testing.T) {
	t.Helper()
	before := r.Stats().Rounds
	etcdtest.Eventually(t, "rounds", func() bool { return r.Stats().Rounds > before+2 })
}

func drain(site string) *sluicev1.OverrideRequest {
	return &sluicev1.OverrideRequest{Change: &sluicev1.OverrideRequest_Drain{Drain: site}}
}

func TestSuccessorKeepsTheTableAndOverridesUntilItKnowsTheFleet(t *testing.T) {
	etcd := etcdtest.New(t)
	first, second := startReplica(t, etcd, newRig(t, "").controller), startReplica(t, etcd, newRig(t, "").controller)
	client := dialReplicas(t, second.address, first.address)
	deliver(t, client, "a", 80)
	deliver(t, client, "b", 0)
	deliver(t, client, "c", 0)
	second.awaitShare(t, 1.0/3)
	_, err := client.Override(t.Context(), drain("c"))
	check(t, err)
	second.awaitShare(t, 0.5)
	generation := second.Table().GetGeneration()
	if stats := second.Stats(); stats.Leader || stats.Rounds+stats.Reports+stats.Publishes > 0 || stats.Generation != generation || !second.Ready() {
		t.Errorf("the follower's figures are %+v", stats)
	}

	first.stop()
	if log := first.log.String(); !strings.Contains(log, "msg=override by=on-call from=127.0.0.1:") || first.Ready() || first.IsLeader() {
		t.Errorf("ready %v, leader %v after stopping, with this log:\n%s", first.Ready(), first.IsLeader(), log)
	}
	second.awaitRounds(t)
	deliver(t, client, "a", 80)
	second.awaitRounds(t)
	if got := second.Table().GetGeneration(); got != generation {
		t.Fatalf("generation %d was made from one site: %v", got, second.Table())
	}
	for _, name := range []string{"b", "c", "d"} {
		deliver(t, client, name, 0)
	}
	second.awaitShare(t, 1.0/3) // a, b and d
	second.awaitRounds(t)
	if stats := second.Stats(); !stats.Leader || stats.Terms != 1 || stats.Publishes == 0 || stats.Reports < 4 || stats.TotalSolveTime <= 0 {
		t.Errorf("the new leader's figures are %+v", stats)
	}
}

func TestFollowerServesTheTableAndSendsTheRestToTheLeader(t *testing.T) {
	etcd := etcdtest.New(t)
	leader, follower := startReplica(t, etcd, newRig(t, twins).controller), startReplica(t, etcd, newRig(t, twins).controller)
	follower.awaitShare(t, 0.5)
	_, overrideErr := follower.direct.Override(t.Context(), drain("b"))
	_, adviceErr := follower.direct.GetAdvice(t.Context(), &sluicev1.GetAdviceRequest{})
	_, arrivalsErr := follower.direct.ReportArrivals(t.Context(), &sluicev1.ReportArrivalsRequest{})
	for i, err := range []error{overrideErr, adviceErr, arrivalsErr, send(t.Context(), follower.direct, "a", 1)} {
		if status.Code(err) != codes.Unavailable || !strings.Contains(err.Error(), leader.address) {
			t.Errorf("call %d: %v", i, err)
		}
	}

	client := dialReplicas(t, follower.address)
	state, err := client.GetStatus(t.Context(), &sluicev1.GetStatusRequest{})
	if known := state.GetLeadership(); err != nil || known.GetRole() != sluicev1.Role_ROLE_FOLLOWER || known.GetLeader() != leader.address || state.GetGeneration() != 1 {
		t.Errorf("the follower's status is %v, with error %v", state, err)
	}
	_, err = client.Override(t.Context(), drain("b"))
	check(t, err)
	follower.awaitShare(t, 1)

	counted := &sluicev1.ReportArrivalsRequest{Reporter: "proxy", Origin: "a", Window: 1000, Arrivals: map[string]float64{"web": 7000}}
	etcdtest.Eventually(t, "a proxy's report", func() bool { return follower.ReportArrivals(counted) == nil })
	etcdtest.Eventually(t, "its rate at the leader", func() bool { return leader.Status().GetClasses()[0].GetRate() == 7 })
}

func TestReturningLeaderForgetsAndNeverPublishesWithoutReports(t *testing.T) {
	etcd, rig := etcdtest.New(t), newRig(t, twins)
	rig.restart(twins, optimizer.Options{Ramp: -1, ProbeShare: -1, RestartWait: time.Nanosecond})
	r := startReplica(t, etcd, rig.controller)
	deliver(t, r.direct, "c", 0)
	r.awaitShare(t, 1.0/3)

	lease, err := etcd.Grant(t.Context(), 3600)
	check(t, err)
	_, err = etcd.Put(t.Context(), "/sluice/leader", `{"address":"127.0.0.1:1"}`, clientv3.WithLease(lease.ID))
	check(t, err)
	etcdtest.Eventually(t, "the fall", func() bool { return len(rig.controller.Model().GetSites()) == 2 })
	_, err = etcd.Revoke(t.Context(), lease.ID)
	check(t, err)
	r.awaitRounds(t)
	// The model is complete and the wait is over, but it was reports that made the table.
	held := func(w *sluicev1.Warning) bool { return w.GetCode() == "table_held" }
	if state := r.Status(); len(state.GetSites()) != 2 || !slices.ContainsFunc(state.GetWarnings(), held) || len(r.Table().GetRouting()[0].GetWeights()) != 3 {
		t.Errorf("the status is %v", state)
	}
	deliver(t, r.direct, "b", 0)
	r.awaitShare(t, 0.5)
}
