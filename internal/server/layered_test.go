package server_test

import (
	"testing"

	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

func TestWhatIfALayeredPoolHadMoreThreads(t *testing.T) {
	options := embedded(t)
	options.Model = must(model.ReadFile("../../examples/layered-fleet.yaml"))
	running, conn := start(t, options)
	etcdtest.Eventually(t, "a table", func() bool { return running.Service.Table() != nil })
	more := &sluicev1.Setting{
		Parameter: &sluicev1.Parameter{Kind: sluicev1.ParameterKind_PARAMETER_KIND_THREADS, Target: "fra", Part: "db"},
		Value:     20, Arithmetic: sluicev1.Arithmetic_ARITHMETIC_ADD,
	}
	answer := must(sluicev1grpc.NewWhatIfServiceClient(conn).Compare(t.Context(), &sluicev1.CompareRequest{
		Scenario: &sluicev1.Scenario{Edits: []*sluicev1.Edit{{Change: &sluicev1.Edit_Set{Set: more}}}},
	})).GetComparison()
	// The first row is that of browse from fra.
	before, after := answer.GetBaseline().GetRouting()[0].GetWeights()["fra"], answer.GetRebalanced().GetRouting()[0].GetWeights()["fra"]
	if before < 0.7 || before > 0.85 || after < 0.99 {
		t.Errorf("fra keeps %v of its browsing today, and %v with more threads", before, after)
	}
}
