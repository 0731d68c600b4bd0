package server_test

import (
	"encoding/json"
	"math"
	"net/http"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/server"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	"github.com/sluice-lb/sluice/model"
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
