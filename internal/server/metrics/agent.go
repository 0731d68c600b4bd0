package metrics

import (
	"context"
	"sync/atomic"

	"google.golang.org/grpc"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

// Agent is the [Source] of an agent, which it knows from the answers on its connection.
type Agent struct {
	answered, refused atomic.Uint64
	reporting         atomic.Bool
}

// Ready says that the last report was accepted, on a stream that is still open.
func (a *Agent) Ready() bool { return a.reporting.Load() }

func (a *Agent) collect(s sink) {
	s.flag("agent_reporting", "1 while the optimizer accepts this agent's reports.", a.Ready())
	s.counter("agent_reports_total", "Reports that the optimizer answered.", float64(a.answered.Load()))
	s.counter("agent_reports_refused_total", "Those of them that it refused as nonsense.", float64(a.refused.Load()))
}

// DialOption must be among those of the agent's connection.
func (a *Agent) DialOption() grpc.DialOption {
	return grpc.WithChainStreamInterceptor(func(
		ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption,
	) (grpc.ClientStream, error) {
		stream, err := open(ctx, desc, conn, method, options...)
		if err != nil || method != sluicev1grpc.OptimizerService_Report_FullMethodName {
			return stream, err
		}
		return answers{stream, a}, nil
	})
}

type answers struct {
	grpc.ClientStream
	agent *Agent
}

func (s answers) RecvMsg(message any) error {
	err := s.ClientStream.RecvMsg(message)
	answer, _ := message.(*sluicev1.ReportResponse)
	s.agent.reporting.Store(err == nil && answer.GetRefusal() == "")
	if err == nil {
		s.agent.answered.Add(1)
	}
	if answer.GetRefusal() != "" {
		s.agent.refused.Add(1)
	}
	return err
}
