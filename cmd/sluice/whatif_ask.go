package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/sluice-lb/sluice/internal/cluster/leaderconn"
	"github.com/sluice-lb/sluice/model"
	"github.com/sluice-lb/sluice/model/whatif"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

// whatIfAsker puts questions to a model file or to a server. Its errors carry their exit status.
type whatIfAsker interface {
	compare(context.Context, *sluicev1.Scenario) (*sluicev1.Comparison, error)
	sweep(context.Context, *sluicev1.SweepRequest) (*sluicev1.Sweep, error)
	rankLosses(context.Context, *sluicev1.Scenario) (*sluicev1.Contingency, error)
	close()
}

func newWhatIfAsker(f *whatIfFlags, fromFile bool, progress func(done, total int)) (whatIfAsker, error) {
	if !fromFile {
		return dialWhatIf(f.server, f.credentials, progress)
	}
	m, err := model.ReadFile(f.model)
	if err != nil {
		return nil, badInput(err)
	}
	return fileAsker{whatif.Fleet{Model: m}, whatif.Options{Progress: progress}}, nil
}

// newProgressLine prints the start, the end and a line a second between them.
func newProgressLine(out io.Writer) func(done, total int) {
	var printed time.Time
	return func(done, total int) {
		if done == total || time.Since(printed) >= time.Second {
			fmt.Fprintf(out, "solved %d of %d\n", done, total)
			printed = time.Now()
		}
	}
}

type fileAsker struct {
	fleet   whatif.Fleet
	options whatif.Options
}

func (a fileAsker) compare(ctx context.Context, scenario *sluicev1.Scenario) (*sluicev1.Comparison, error) {
	return withExitStatus(whatif.Compare(ctx, a.fleet, scenario, a.options))
}

func (a fileAsker) sweep(ctx context.Context, request *sluicev1.SweepRequest) (*sluicev1.Sweep, error) {
	return withExitStatus(whatif.Sweep(ctx, a.fleet, request, a.options))
}

func (a fileAsker) rankLosses(ctx context.Context, scenario *sluicev1.Scenario) (*sluicev1.Contingency, error) {
	return withExitStatus(whatif.RankLosses(ctx, a.fleet, scenario, a.options))
}

func (fileAsker) close() {}

func withExitStatus[Answer any](answer Answer, err error) (Answer, error) {
	switch {
	case errors.Is(err, whatif.ErrBadScenario), errors.Is(err, model.ErrTooLarge):
		err = badInput(err)
	case errors.Is(err, context.DeadlineExceeded):
		err = errors.New("time ran out before there was an answer; raise --timeout")
	}
	return answer, err
}

type serverAsker struct {
	conn     *leaderconn.Conn
	client   sluicev1grpc.WhatIfServiceClient
	progress func(done, total int)
}

func dialWhatIf(address string, credentials credentialFlags, progress func(done, total int)) (*serverAsker, error) {
	conn, err := credentials.dial(address, nil)
	if err != nil {
		return nil, err
	}
	return &serverAsker{conn, sluicev1grpc.NewWhatIfServiceClient(conn), progress}, nil
}

func (a *serverAsker) compare(ctx context.Context, scenario *sluicev1.Scenario) (*sluicev1.Comparison, error) {
	response, err := a.client.Compare(ctx, &sluicev1.CompareRequest{Scenario: scenario})
	return response.GetComparison(), a.explain(err)
}

func (a *serverAsker) sweep(ctx context.Context, request *sluicev1.SweepRequest) (*sluicev1.Sweep, error) {
	stream, err := a.client.Sweep(ctx, request)
	if err != nil {
		return nil, a.explain(err)
	}
	response, err := awaitAnswer(stream.Recv, a.progress)
	return response.GetSweep(), a.explain(err)
}

func (a *serverAsker) rankLosses(ctx context.Context, scenario *sluicev1.Scenario) (*sluicev1.Contingency, error) {
	stream, err := a.client.RankLosses(ctx, &sluicev1.RankLossesRequest{Scenario: scenario})
	if err != nil {
		return nil, a.explain(err)
	}
	response, err := awaitAnswer(stream.Recv, a.progress)
	return response.GetContingency(), a.explain(err)
}

func (a *serverAsker) close() { _ = a.conn.Close() }

type progressOrAnswer interface {
	GetProgress() *sluicev1.QueryProgress
}

func awaitAnswer[Response progressOrAnswer](receive func() (Response, error), progress func(done, total int)) (Response, error) {
	for {
		response, err := receive()
		if err != nil || response.GetProgress() == nil {
			return response, err
		}
		progress(int(response.GetProgress().GetDone()), int(response.GetProgress().GetTotal()))
	}
}

func (a *serverAsker) explain(err error) error { return explainRefusal(a.conn.Target(), err) }
