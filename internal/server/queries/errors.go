package queries

import (
	"context"
	"errors"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/model"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// A query's model may take maxBytes of the optimizer's memory, or liveFactor times what the live fleet does.
const maxBytes, liveFactor = 1 << 30, 2

// MaxBytes is the memory that a query about a live fleet, which may be nil, may be estimated to take.
func MaxBytes(ctx context.Context, live *sluicev1.Model) float64 {
	if live == nil {
		return maxBytes
	}
	effort, _ := model.EstimateEffort(ctx, live)
	return max(maxBytes, liveFactor*effort.Bytes)
}

// internalError is a gRPC status that still holds its panic, for the server to log.
type internalError struct{ *contain.Panic }

func (e internalError) GRPCStatus() *status.Status { return status.New(codes.Internal, e.Error()) }
func (e internalError) Unwrap() error              { return e.Panic }

// StatusOf gives its gRPC code to an error that is not the caller's mistake. It leaves alone nil, and one that has a code.
func StatusOf(err error) error {
	if bug, panicked := errors.AsType[*contain.Panic](err); panicked {
		return internalError{bug}
	}
	if errors.Is(err, model.ErrTooLarge) {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	if _, coded := status.FromError(err); coded {
		return err
	}
	return status.FromContextError(err).Err()
}
