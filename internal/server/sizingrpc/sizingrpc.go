// Package sizingrpc serves package sizing over gRPC.
package sizingrpc

import (
	"context"
	"errors"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/server/queries"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
	"github.com/sluice-lb/sluice/sizing"
)

// Server implements the SizingService. Errors from its functions reach the client as they are.
type Server struct {
	sluicev1grpc.UnimplementedSizingServiceServer
	live  func(context.Context) (*sluicev1.Model, error)
	enter func(context.Context) (leave func(), err error)
}

// New returns a server. Live gives the live fleet, which is only read.
// Enter waits for a turn at heavy work, and returns the function that ends the turn.
func New(live func(context.Context) (*sluicev1.Model, error), enter func(context.Context) (leave func(), err error)) *Server {
	return &Server{live: live, enter: enter}
}

// SizeRates implements the SizingService.
func (s *Server) SizeRates(ctx context.Context, request *sluicev1.SizeRatesRequest) (*sluicev1.SizeRatesResponse, error) {
	leave, err := s.enter(ctx)
	if err != nil {
		return nil, err
	}
	defer leave()
	design, err := sizing.Rates(ctx, request.GetProblem(), sizing.RatesOptions{Method: request.GetMethod()})
	if err != nil {
		return nil, statusOf(err)
	}
	return &sluicev1.SizeRatesResponse{Design: design}, nil
}

// SizeFleet implements the SizingService.
func (s *Server) SizeFleet(ctx context.Context, request *sluicev1.SizeFleetRequest) (*sluicev1.SizeFleetResponse, error) {
	if err := checkSize(ctx, request.GetModel()); err != nil {
		return nil, err
	}
	leave, err := s.enter(ctx)
	if err != nil {
		return nil, err
	}
	defer leave()
	fleet := request.GetModel()
	if fleet == nil {
		if fleet, err = s.live(ctx); err != nil {
			return nil, err
		}
	}
	if deadline, set := ctx.Deadline(); set {
		// The best so far must reach the client while it still listens.
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, deadline.Add(-min(time.Until(deadline)/5, 5*time.Second)))
		defer cancel()
	}
	design, err := sizing.Fleet(ctx, fleet, request.GetGoal())
	if err != nil {
		return nil, statusOf(err)
	}
	return &sluicev1.SizeFleetResponse{Design: design}, nil
}

// checkSize refuses a caller's model before it waits for a turn. Sizing itself tells what makes one invalid.
func checkSize(ctx context.Context, fleet *sluicev1.Model) error {
	if fleet == nil {
		return nil
	}
	effort, err := model.EstimateEffort(ctx, fleet)
	if errors.Is(err, model.ErrTooLarge) {
		return statusOf(err)
	}
	if limit := queries.MaxBytes(ctx, nil); effort.Bytes > limit {
		return status.Errorf(codes.InvalidArgument, "the model is too large: it would take about %.0f MiB, and the optimizer gives a query %.0f MiB; size it with 'sluice size FILE'",
			effort.Bytes/(1<<20), limit/(1<<20))
	}
	return nil
}

func statusOf(err error) error {
	if errors.Is(err, sizing.ErrInvalid) {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	return queries.StatusOf(err)
}
