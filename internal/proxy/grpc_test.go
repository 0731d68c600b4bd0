package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

type grpcSite struct {
	testpb.UnimplementedTestServiceServer
}

func (grpcSite) UnaryCall(ctx context.Context, request *testpb.SimpleRequest) (*testpb.SimpleResponse, error) {
	if request.GetFillUsername() {
		_ = grpc.SendHeader(ctx, metadata.Pairs("early", "1"))
	}
	_ = grpc.SetTrailer(ctx, metadata.MD{"caller": metadata.ValueFromIncomingContext(ctx, "x-forwarded-for")})
	return &testpb.SimpleResponse{Payload: request.GetPayload()}, status.Error(codes.Code(request.GetResponseStatus().GetCode()), "as asked")
}

// FullDuplexCall echoes until a message has no payload.
func (grpcSite) FullDuplexCall(stream testpb.TestService_FullDuplexCallServer) error {
	for {
		request, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if request.GetPayload() == nil {
			return status.Error(codes.Aborted, "enough")
		}
		_ = stream.Send(&testpb.StreamingOutputCallResponse{Payload: request.GetPayload()})
	}
}

func serveGRPC(t *testing.T, options ...grpc.ServerOption) (*grpc.Server, string) {
	t.Helper()
	server, listener := grpc.NewServer(options...), listen(t)
	testpb.RegisterTestServiceServer(server, grpcSite{})
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return server, listener.Addr().String()
}

func (r *rig) grpcClient(t *testing.T, options ...grpc.DialOption) (context.Context, testpb.TestServiceClient) {
	t.Helper()
	options = append([]grpc.DialOption{grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDisableRetry()}, options...)
	conn := must(grpc.NewClient(r.address, options...))
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(func() { cancel(); _ = conn.Close() })
	return ctx, testpb.NewTestServiceClient(conn)
}

func streamEchoes(stream testpb.TestService_FullDuplexCallClient, text string) bool {
	_ = stream.Send(&testpb.StreamingOutputCallRequest{Payload: &testpb.Payload{Body: []byte(text)}})
	response, _ := stream.Recv()
	return string(response.GetPayload().GetBody()) == text
}

func TestGRPCStatusPassesAndDecidesFailure(t *testing.T) {
	t.Parallel()
	_, address := serveGRPC(t)
	r := start(t, Options{}, "a="+address)
	ctx, client := r.grpcClient(t)
	for code, errors := range map[codes.Code]int{
		codes.OK: 0, codes.NotFound: 0, codes.InvalidArgument: 0, codes.Canceled: 0,
		codes.Unavailable: 1, codes.Internal: 1, codes.ResourceExhausted: 1, codes.DeadlineExceeded: 1, codes.Unknown: 1, codes.DataLoss: 1,
	} {
		for _, headersFirst := range []bool{false, true} {
			var trailer metadata.MD
			request := &testpb.SimpleRequest{FillUsername: headersFirst, ResponseStatus: &testpb.EchoStatus{Code: int32(code)}}
			_, err := client.UnaryCall(ctx, request, grpc.Trailer(&trailer))
			equal(t, "code", status.Code(err), code)
			equal(t, "trailer", fmt.Sprint(trailer["caller"]), "[127.0.0.1]")
			r.awaitIdle()
			equal(t, fmt.Sprint("errors for ", code), r.tally().errors, errors)
		}
	}
}

func TestGRPCStreamsBothWays(t *testing.T) {
	t.Parallel()
	server, address := serveGRPC(t)
	r := start(t, Options{Timeouts: patient(func(t *Timeouts) { t.Client = 20 * time.Millisecond })}, "a="+address)
	ctx, client := r.grpcClient(t)
	for _, test := range []struct {
		name string
		end  func(testpb.TestService_FullDuplexCallClient)
		want string
	}{
		{"the caller ends", func(s testpb.TestService_FullDuplexCallClient) { _ = s.CloseSend() }, "EOF"},
		{"the site ends first", func(s testpb.TestService_FullDuplexCallClient) { _ = s.Send(&testpb.StreamingOutputCallRequest{}) }, "rpc error: code = Aborted desc = enough"},
		{"the site dies", func(testpb.TestService_FullDuplexCallClient) { server.Stop() }, "rpc error: code = Unavailable desc = sluice: the site broke off"},
	} {
		stream := must(client.FullDuplexCall(ctx))
		for _, text := range []string{"one", string(make([]byte, 3*maxKeptBody)), "three"} {
			equal(t, test.name+": echo", streamEchoes(stream, text), true)
			time.Sleep(40 * time.Millisecond) // Longer than any other caller may stall.
		}
		test.end(stream)
		_, err := stream.Recv()
		equal(t, test.name, fmt.Sprint(err), test.want)
	}
	_, err := client.UnaryCall(ctx, &testpb.SimpleRequest{})
	equal(t, "with no site", status.Convert(err).String(), "rpc error: code = Unavailable desc = sluice: the site could not be reached, or gave no proper answer")
}

func TestAGRPCSiteThatStopsGracefullyLosesNoCall(t *testing.T) {
	t.Parallel()
	leaving, first := serveGRPC(t)
	_, second := serveGRPC(t)
	r := start(t, Options{}, "a="+first, "b="+second)
	ctx, client := r.grpcClient(t)
	var callers sync.WaitGroup
	done := make(chan struct{})
	for range 4 {
		callers.Go(func() {
			for {
				select {
				case <-done:
					return
				default:
				}
				if response, err := client.UnaryCall(ctx, &testpb.SimpleRequest{Payload: &testpb.Payload{Body: []byte("hi")}}); string(response.GetPayload().GetBody()) != "hi" {
					t.Errorf("a call was lost: %v", err)
					return
				}
			}
		})
	}
	defer callers.Wait()
	defer close(done)
	eventually(t, "the site is busy", func() bool { return r.metric("requests_total", "a") > 20 })
	leaving.GracefulStop()
	eventually(t, "the site is found gone", func() bool { return r.metric("endpoints", "a", "unreachable") == 1 })
}
