package server

import (
	"context"
	"path"

	"google.golang.org/grpc"

	"github.com/sluice-lb/sluice/internal/server/queries"
	"github.com/sluice-lb/sluice/internal/server/sizingrpc"
	"github.com/sluice-lb/sluice/model/whatif"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

// queryDesk is the operators' queries, which only read the fleet and share one gate.
type queryDesk struct {
	live   func() queries.Snapshot
	gate   *queries.Gate
	whatIf *queries.Service
	// contain is [optimizer.Service.Contain].
	contain func(what string, work func() error) error
}

func (s *Server) newQueryDesk(declared *sluicev1.Model) *queryDesk {
	live := func() queries.Snapshot {
		fleet := whatif.Fleet{Model: s.Controller.Model(), Routing: s.Service.Table().GetRouting(), Declared: declared, Shape: s.Controller.Shape}
		return queries.Snapshot{Fleet: fleet, Status: s.Service.Status()}
	}
	gate := queries.NewGate(queries.GateOptions{GiveWay: s.Controller.AwaitStep})
	return &queryDesk{live: live, gate: gate, whatIf: queries.NewService(live, gate), contain: s.Service.Contain}
}

func (d *queryDesk) register(server grpc.ServiceRegistrar) {
	sluicev1grpc.RegisterWhatIfServiceServer(server, d.whatIf)
	sluicev1grpc.RegisterSizingServiceServer(server, sizingrpc.New(d.liveModel, d.gate.Enter))
}

func (d *queryDesk) liveModel(context.Context) (*sluicev1.Model, error) {
	live := d.live()
	if err := live.Ready(); err != nil {
		return nil, err
	}
	return live.Export(), nil
}

// unary gives every call a deadline, whether or not its client set one, and lets a panic fail that call alone.
func (d *queryDesk) unary(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (response any, err error) {
	ctx, cancel := context.WithTimeout(ctx, d.gate.Timeout())
	defer cancel()
	err = d.contain(path.Base(info.FullMethod), func() (err error) {
		response, err = handle(ctx, request)
		return err
	})
	return response, queries.StatusOf(err)
}

func (d *queryDesk) stream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	return queries.StatusOf(d.contain(path.Base(info.FullMethod), func() error { return handle(service, stream) }))
}

// compare is for the dashboard, whose queries do not pass through gRPC.
func (d *queryDesk) compare(ctx context.Context, request *sluicev1.CompareRequest) (response *sluicev1.CompareResponse, err error) {
	err = d.contain("Compare", func() (err error) {
		response, err = d.whatIf.Compare(ctx, request)
		return err
	})
	return response, err
}
