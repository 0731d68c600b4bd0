package server_test

import (
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/server"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	"github.com/sluice-lb/sluice/model"
	"github.com/sluice-lb/sluice/optimizer"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

func startTwoSites(t *testing.T, options server.Options) (*server.Server, sluicev1grpc.WhatIfServiceClient, sluicev1grpc.OptimizerServiceClient) {
	t.Helper()
	options.Model = must(model.Read("fleet", []byte(`
sites: [{name: a, resources: [{name: cpu}]}, {name: b, resources: [{name: cpu}]}]
classes: [{name: web, arrivals: {a: 80}, demands: {"*": {cpu: 10ms}}}]`)))
	running, conn := start(t, options)
	etcdtest.Eventually(t, "a table", func() bool { return running.Service.Table() != nil })
	return running, sluicev1grpc.NewWhatIfServiceClient(conn), sluicev1grpc.NewOptimizerServiceClient(conn)
}

func TestWhatIfLeavesTheTableAlone(t *testing.T) {
	running, client, _ := startTwoSites(t, embedded(t))
	before := proto.CloneOf(running.Service.Table())
	c := must(client.Compare(t.Context(), &sluicev1.CompareRequest{Scenario: &sluicev1.Scenario{Edits: []*sluicev1.Edit{{Change: &sluicev1.Edit_Down{Down: "a"}}}}})).GetComparison()
	if math.Abs(c.GetBaseline().GetDelay()-1.0/60) > 1e-6 || math.Abs(c.GetRebalanced().GetDelay()-1.0/20) > 1e-6 {
		t.Errorf("got %v and %v", c.GetBaselineOutcome(), c.GetRebalancedOutcome())
	}
	if !proto.Equal(before, running.Service.Table()) {
		t.Errorf("the table became %v", running.Service.Table())
	}
}

func TestRebalancingKeepsAPin(t *testing.T) {
	_, client, operator := startTwoSites(t, embedded(t))
	pin := &sluicev1.Pin{Class: "web", Weights: map[string]float64{"a": 3, "b": 1}}
	must(operator.Override(t.Context(), &sluicev1.OverrideRequest{Change: &sluicev1.OverrideRequest_Pin{Pin: pin}}))
	// Two M/M/1 queues with 60 and 20 jobs a second, or one with all 80.
	for down, want := range map[string]float64{"": 0.75/40 + 0.25/80, "a": 1.0 / 20} {
		scenario := &sluicev1.Scenario{}
		if down != "" {
			scenario.Edits = []*sluicev1.Edit{{Change: &sluicev1.Edit_Down{Down: down}}}
		}
		c := must(client.Compare(t.Context(), &sluicev1.CompareRequest{Scenario: scenario})).GetComparison()
		if math.Abs(c.GetRebalanced().GetDelay()-want) > 1e-6 || c.GetWarnings()[0].GetCode() != "rebalanced_constrained" {
			t.Errorf("with %q down: %v, %v", down, c.GetRebalancedOutcome(), c.GetWarnings())
		}
	}
}

func TestAPanicFailsOnlyItsCall(t *testing.T) {
	running, client, _ := startTwoSites(t, embedded(t))
	controller := *running.Controller
	*running.Controller = optimizer.Controller{} // The service keeps its core, and queries find none.
	_, compareErr := client.Compare(t.Context(), &sluicev1.CompareRequest{})
	_, rankErr := must(client.RankLosses(t.Context(), &sluicev1.RankLossesRequest{})).Recv()
	if status.Code(compareErr) != codes.Internal || status.Code(rankErr) != codes.Internal || running.Service.Stats().Panics != 2 {
		t.Errorf("got %v and %v, and %+v", compareErr, rankErr, running.Service.Stats())
	}
	awaitWarning(t, running, "internal_error")
	*running.Controller = controller
	must(client.Compare(t.Context(), &sluicev1.CompareRequest{}))
}

func TestAQueryThatNeedsTooMuchMemoryIsRefused(t *testing.T) {
	running, conn := start(t, embedded(t))
	must(0, running.Controller.Report(time.Now(), &sluicev1.ReportRequest{
		Site: &sluicev1.Site{Name: "a", Resources: []*sluicev1.Resource{{Name: "cpu"}}}, Window: 1,
		Classes: []*sluicev1.ClassReport{{Class: "web", Serves: new(true), Arrivals: new(1.0), DeclaredDemands: map[string]float64{"cpu": 0.1}}},
	}))
	etcdtest.Eventually(t, "a table", func() bool { return running.Service.Table() != nil })
	// Three million places for tasks are within a model's limits.
	large := &sluicev1.Model{}
	for i := range 1750 {
		large.Sites = append(large.Sites, &sluicev1.Site{Name: fmt.Sprint("s", i), Resources: []*sluicev1.Resource{{Name: "cpu"}}})
		large.Classes = append(large.Classes, &sluicev1.Class{
			Name: fmt.Sprint("c", i), Arrivals: map[string]float64{"s0": 1}, Demands: map[string]*sluicev1.Demands{"*": {Seconds: map[string]float64{"cpu": 0.1}}},
		})
	}
	scenario := &sluicev1.Scenario{Edits: []*sluicev1.Edit{{Change: &sluicev1.Edit_Add{Add: large}}}}
	_, compareErr := sluicev1grpc.NewWhatIfServiceClient(conn).Compare(t.Context(), &sluicev1.CompareRequest{Scenario: scenario})
	_, sizeErr := sluicev1grpc.NewSizingServiceClient(conn).SizeFleet(t.Context(), &sluicev1.SizeFleetRequest{Model: large})
	for _, err := range []error{compareErr, sizeErr} {
		if status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), "1024 MiB") {
			t.Errorf("got %v", err)
		}
	}
}

func TestQueriesBeforeTheDataNameWhatIsMissing(t *testing.T) {
	options := embedded(t)
	options.Model = &sluicev1.Model{Sites: []*sluicev1.Site{{Name: "fra"}}, Classes: []*sluicev1.Class{{Name: "web"}}}
	_, conn := start(t, options)
	_, compareErr := sluicev1grpc.NewWhatIfServiceClient(conn).Compare(t.Context(), &sluicev1.CompareRequest{})
	_, sizeErr := sluicev1grpc.NewSizingServiceClient(conn).SizeFleet(t.Context(), &sluicev1.SizeFleetRequest{})
	for _, err := range []error{compareErr, sizeErr} {
		if status.Code(err) != codes.FailedPrecondition || !strings.Contains(err.Error(), `no report yet: "fra"`) || !strings.Contains(err.Error(), `class "web"`) {
			t.Errorf("got %v", err)
		}
	}
}

func TestTheDashboardMeasuresOnlyAcceptedReports(t *testing.T) {
	options := embedded(t)
	options.Dashboard.Listen = "127.0.0.1:0"
	running, _, client := startTwoSites(t, options)
	stream := must(client.Report(t.Context()))
	// More errors than completions make the first report senseless.
	for _, class := range []*sluicev1.ClassReport{{Errors: 99, ResponseSeconds: 500}, {ResponseSeconds: 1}} {
		class.Class, class.Completions = "web", 40
		must(0, stream.Send(&sluicev1.ReportRequest{Site: &sluicev1.Site{Name: "a"}, Window: 1, Classes: []*sluicev1.ClassReport{class}}))
		must(stream.Recv())
	}
	type moment struct{ Measured float64 }
	var state struct{ History []moment }
	defer http.DefaultClient.CloseIdleConnections()
	etcdtest.Eventually(t, "a measurement", func() bool {
		response, err := http.Get("http://" + running.DashboardAddr() + "/api/state")
		must(0, err)
		defer func() { _ = response.Body.Close() }()
		must(0, json.NewDecoder(response.Body).Decode(&state))
		state.History = slices.DeleteFunc(state.History, func(m moment) bool { return m.Measured == 0 })
		return len(state.History) > 0
	})
	if got := state.History[0].Measured; got != 0.025 {
		t.Errorf("measured %v, want 0.025", got)
	}

	options = embedded(t)
	options.Dashboard.Listen = running.DashboardAddr()
	if second, err := server.Start(t.Context(), options); err == nil {
		second.Close()
		t.Error("two dashboards share a port")
	}
	options.Dashboard.AnyPortIfTaken = true
	if second, _ := start(t, options); second.DashboardAddr() == running.DashboardAddr() {
		t.Error("the second dashboard has no port of its own")
	}
}
