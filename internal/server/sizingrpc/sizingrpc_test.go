package sizingrpc

import (
	"context"
	"net"
	"sync/atomic"
	"testing"

	"go.uber.org/goleak"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
	"github.com/sluice-lb/sluice/sizing"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func serve(t *testing.T, service *Server) sluicev1grpc.SizingServiceClient {
	t.Helper()
	server, listener := grpc.NewServer(), must(net.Listen("tcp", "127.0.0.1:0"))
	sluicev1grpc.RegisterSizingServiceServer(server, service)
	go func() { _ = server.Serve(listener) }()
	conn := must(grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials())))
	t.Cleanup(func() {
		_ = conn.Close()
		server.Stop()
	})
	return sluicev1grpc.NewSizingServiceClient(conn)
}

func TestAnswersInsideTheGate(t *testing.T) {
	live := must(model.ReadFile("../../../examples/sizing-fleet.yaml"))
	before := proto.CloneOf(live)
	var entered, left atomic.Int32
	client := serve(t, New(func(context.Context) (*sluicev1.Model, error) { return live, nil }, func(context.Context) (func(), error) {
		entered.Add(1)
		return func() { left.Add(1) }, nil
	}))

	goal := &sluicev1.FleetGoal{ResponseTime: 0.15}
	fleet := must(client.SizeFleet(t.Context(), &sluicev1.SizeFleetRequest{Goal: goal}))
	if !proto.Equal(fleet.GetDesign(), must(sizing.Fleet(t.Context(), before, goal))) || !proto.Equal(live, before) {
		t.Error("the live fleet changed, or has another answer than its file:", fleet)
	}
	rates := must(client.SizeRates(t.Context(), &sluicev1.SizeRatesRequest{
		Problem: must(sizing.ReadFile("../../../examples/sizing.yaml")), Method: sluicev1.SizingMethod_SIZING_METHOD_AKYILDIZ_LIU,
	}))
	if int(rates.GetDesign().GetCost()) != 177 {
		t.Error(rates)
	}
	_, noProblem := client.SizeRates(t.Context(), &sluicev1.SizeRatesRequest{})
	_, noGoal := client.SizeFleet(t.Context(), &sluicev1.SizeFleetRequest{})
	_, noSites := client.SizeFleet(t.Context(), &sluicev1.SizeFleetRequest{Goal: goal, Model: &sluicev1.Model{}})
	for _, err := range []error{noProblem, noGoal, noSites} {
		if status.Code(err) != codes.InvalidArgument {
			t.Error(err)
		}
	}
	if entered.Load() != 5 || left.Load() != 5 {
		t.Errorf("entered %d times and left %d, want 5", entered.Load(), left.Load())
	}
}

func TestRefusalsReachTheClient(t *testing.T) {
	for _, want := range []codes.Code{codes.ResourceExhausted, codes.FailedPrecondition} {
		client := serve(t, New(
			func(context.Context) (*sluicev1.Model, error) {
				return nil, status.Error(codes.FailedPrecondition, "silent")
			},
			func(context.Context) (func(), error) {
				if want == codes.ResourceExhausted {
					return nil, status.Error(want, "busy")
				}
				return func() {}, nil
			}))
		if _, err := client.SizeFleet(t.Context(), &sluicev1.SizeFleetRequest{}); status.Code(err) != want {
			t.Errorf("%v, want %v", err, want)
		}
	}
}
