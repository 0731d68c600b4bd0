package server

import (
	"context"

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
}

func (s *Server) newQueryDesk(declared *sluicev1.Model) *queryDesk {
	live := func() queries.Snapshot {
		fleet := whatif.Fleet{Model: s.Controller.Model(), Routing: s.Service.Table().GetRouting(), Declared: declared}
		return queries.Snapshot{Fleet: fleet, Status: s.Service.Status()}
	}
	gate := queries.NewGate(queries.GateOptions{GiveWay: s.Controller.AwaitStep})
	return &queryDesk{live: live, gate: gate, whatIf: queries.NewService(live, gate)}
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

// limitTime gives every unary call a deadline, whether or not its client set one.
func (d *queryDesk) limitTime(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	ctx, cancel := context.WithTimeout(ctx, d.gate.Timeout())
	defer cancel()
	return handle(ctx, request)
}
