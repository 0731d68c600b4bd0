package optimizer

import (
	"context"
	"errors"
	"io"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/contain"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

// Bounds on the seconds between heartbeats.
const minHeartbeat, maxHeartbeat = 0.05, 3600

var errStopped = status.Error(codes.Unavailable, "the optimizer is shutting down")

// handler keeps the gRPC methods out of Service's exported names.
type handler struct {
	sluicev1grpc.UnimplementedOptimizerServiceServer
	service *Service
}

func (h handler) Report(stream sluicev1grpc.OptimizerService_ReportServer) error {
	// Recv cannot be interrupted, except by returning from the handler.
	ended := make(chan error, 1)
	go func() {
		err := h.service.Contain("taking a report", func() error { return h.answerReports(stream) })
		if bug, panicked := errors.AsType[*contain.Panic](err); panicked {
			err = status.Error(codes.Internal, bug.Error())
		}
		ended <- err
	}()
	select {
	case err := <-ended:
		return err
	case <-h.service.stopped:
		return errStopped
	}
}

func (h handler) answerReports(stream sluicev1grpc.OptimizerService_ReportServer) error {
	for sender := h.service.senders.newStream(); ; {
		report, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if err := h.service.refuseIfFollower(); err != nil {
			return err
		}
		response := &sluicev1.ReportResponse{}
		if err := h.service.core.Report(time.Now(), report); err != nil {
			response.Refusal = err.Error()
		} else {
			h.service.senders.note(time.Now(), report.GetSite().GetName(), sender)
		}
		h.service.count(func(stats *Stats) {
			if stats.Reports++; response.GetRefusal() != "" {
				stats.RefusedReports++
			}
		})
		if err := stream.Send(response); err != nil {
			return err
		}
	}
}

func (h handler) GetRouting(_ context.Context, request *sluicev1.GetRoutingRequest) (*sluicev1.GetRoutingResponse, error) {
	p := h.service.published()
	if p.table == nil {
		return nil, status.Error(codes.Unavailable, "no table has been published yet; 'sluice status' says why")
	}
	return &sluicev1.GetRoutingResponse{Table: p.withRows(p.rows(request.GetOrigin()))}, nil
}

func (h handler) WatchRouting(request *sluicev1.WatchRoutingRequest, stream sluicev1grpc.OptimizerService_WatchRoutingServer) error {
	var heartbeats <-chan time.Time
	if seconds := request.GetHeartbeat(); seconds > 0 {
		ticker := time.NewTicker(time.Duration(min(max(seconds, minHeartbeat), maxHeartbeat) * float64(time.Second)))
		defer ticker.Stop()
		heartbeats = ticker.C
	}
	p := h.service.published()
	for pending := p.messages(request.GetOrigin()); ; {
		for _, message := range pending {
			if err := stream.Send(message); err != nil {
				return err
			}
		}
		select {
		case <-p.replaced:
			p = h.service.published()
			pending = p.messages(request.GetOrigin())
		case <-heartbeats:
			pending = []*sluicev1.WatchRoutingResponse{{}}
		case <-h.service.stopped:
			return errStopped
		case <-stream.Context().Done():
			return status.FromContextError(stream.Context().Err()).Err()
		}
	}
}

func (h handler) GetStatus(context.Context, *sluicev1.GetStatusRequest) (*sluicev1.GetStatusResponse, error) {
	return h.service.Status(), nil
}

func (h handler) ReportArrivals(_ context.Context, request *sluicev1.ReportArrivalsRequest) (*sluicev1.ReportArrivalsResponse, error) {
	if err := h.service.refuseIfFollower(); err != nil {
		return nil, err
	}
	if err := h.service.core.ReportArrivals(time.Now(), request); err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	return &sluicev1.ReportArrivalsResponse{}, nil
}

func (h handler) ReportDoor(_ context.Context, request *sluicev1.ReportDoorRequest) (*sluicev1.ReportDoorResponse, error) {
	if err := h.service.refuseIfFollower(); err != nil {
		return nil, err
	}
	err := h.service.core.ReportDoor(time.Now(), request)
	h.service.count(func(stats *Stats) {
		if stats.Reports++; err != nil {
			stats.RefusedReports++
		}
	})
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	return &sluicev1.ReportDoorResponse{}, nil
}

func (h handler) Override(ctx context.Context, request *sluicev1.OverrideRequest) (*sluicev1.OverrideResponse, error) {
	state, err := h.service.awaitOffice(ctx)
	if err != nil {
		return nil, err
	}
	response, err := h.service.override(ctx, state, request)
	h.service.logOverride(ctx, request, err)
	if _, refused := errors.AsType[mistake](err); refused {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	if err != nil {
		return nil, status.Errorf(codes.Unavailable, "%v; 'sluice status' shows whether the change was made", err)
	}
	return response, nil
}

func (h handler) GetAdvice(context.Context, *sluicev1.GetAdviceRequest) (*sluicev1.GetAdviceResponse, error) {
	if err := h.service.refuseIfFollower(); err != nil {
		return nil, err
	}
	return h.service.core.Advice(), nil
}
