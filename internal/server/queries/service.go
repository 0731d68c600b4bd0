// Package queries answers what-if questions about the live fleet over gRPC.
//
// A query works on a [Snapshot] and is given nothing that can publish, so it cannot change the
// table. All heavy queries share one [Gate], which bounds their number and their time and has
// them give way to the control loop.
package queries

import (
	"context"
	"errors"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/model/whatif"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

// Service implements sluice.v1.WhatIfService.
type Service struct {
	sluicev1grpc.UnimplementedWhatIfServiceServer
	live func() Snapshot
	gate *Gate
}

// NewService returns a service that calls live once for each query.
func NewService(live func() Snapshot, gate *Gate) *Service { return &Service{live: live, gate: gate} }

// Compare answers one scenario.
func (s *Service) Compare(ctx context.Context, request *sluicev1.CompareRequest) (*sluicev1.CompareResponse, error) {
	response := &sluicev1.CompareResponse{}
	warnings, err := s.run(ctx, nil, func(ctx context.Context, fleet whatif.Fleet, options whatif.Options) (err error) {
		response.Comparison, err = whatif.Compare(ctx, fleet, request.GetScenario(), options)
		return err
	})
	if err != nil {
		return nil, err
	}
	response.Comparison.Warnings = append(response.Comparison.Warnings, warnings...)
	return response, nil
}

// Sweep sends progress and then the answer.
func (s *Service) Sweep(request *sluicev1.SweepRequest, stream sluicev1grpc.WhatIfService_SweepServer) error {
	var sweep *sluicev1.Sweep
	send := func(progress *sluicev1.QueryProgress) error {
		return stream.Send(&sluicev1.SweepResponse{Progress: progress})
	}
	warnings, err := s.run(stream.Context(), send, func(ctx context.Context, fleet whatif.Fleet, options whatif.Options) (err error) {
		sweep, err = whatif.Sweep(ctx, fleet, request, options)
		return err
	})
	if err != nil {
		return err
	}
	sweep.Warnings = append(sweep.Warnings, warnings...)
	return stream.Send(&sluicev1.SweepResponse{Sweep: sweep})
}

// RankLosses sends progress and then the answer.
func (s *Service) RankLosses(request *sluicev1.RankLossesRequest, stream sluicev1grpc.WhatIfService_RankLossesServer) error {
	var report *sluicev1.Contingency
	send := func(progress *sluicev1.QueryProgress) error {
		return stream.Send(&sluicev1.RankLossesResponse{Progress: progress})
	}
	warnings, err := s.run(stream.Context(), send, func(ctx context.Context, fleet whatif.Fleet, options whatif.Options) (err error) {
		report, err = whatif.RankLosses(ctx, fleet, request.GetScenario(), options)
		return err
	})
	if err != nil {
		return err
	}
	report.Warnings = append(report.Warnings, warnings...)
	return stream.Send(&sluicev1.RankLossesResponse{Contingency: report})
}

// ExportModel returns the live model. It solves nothing, so it does not wait at the gate.
func (s *Service) ExportModel(context.Context, *sluicev1.ExportModelRequest) (*sluicev1.ExportModelResponse, error) {
	live := s.live()
	if err := live.Ready(); err != nil {
		return nil, err
	}
	return &sluicev1.ExportModelResponse{Model: live.Export(), Warnings: live.Status.GetWarnings()}, nil
}

// run passes a query through the gate, and returns the fleet's warnings or a gRPC status.
func (s *Service) run(
	ctx context.Context, send func(*sluicev1.QueryProgress) error,
	query func(context.Context, whatif.Fleet, whatif.Options) error,
) ([]*sluicev1.Warning, error) {
	ctx, dismiss, err := s.gate.admit(ctx)
	if err != nil {
		return nil, err
	}
	defer dismiss()
	live := s.live()
	if err := live.Ready(); err != nil {
		return nil, err
	}
	options := whatif.Options{Turn: s.gate.turn, MaxBytes: MaxBytes(ctx, live.Model)}
	if send != nil {
		// A failed send ends the stream's context, and the query with it.
		options.Progress = func(done, total int) { _ = send(&sluicev1.QueryProgress{Done: uint32(done), Total: uint32(total)}) }
	}
	switch err := query(ctx, live.Fleet, options); {
	case err == nil:
		return live.Status.GetWarnings(), nil
	case errors.Is(err, whatif.ErrBadScenario) && live.isPartial():
		return nil, status.Error(codes.InvalidArgument, err.Error()+"\nthe live model is not complete:"+live.missing())
	case errors.Is(err, whatif.ErrBadScenario):
		return nil, status.Error(codes.InvalidArgument, err.Error())
	default:
		return nil, StatusOf(err)
	}
}
