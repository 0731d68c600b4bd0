package leaderconn_test

import (
	"context"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/cluster/leaderconn"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// fake is an optimizer that says of the election what it is told to, and answers with its address.
type fake struct {
	sluicev1grpc.UnimplementedOptimizerServiceServer
	address string

	mu      sync.Mutex
	known   *sluicev1.Leadership // nil refuses to say
	changed chan struct{}
	onCall  func() error
}

func newFake(t *testing.T) *fake {
	t.Helper()
	listener, server := must(net.Listen("tcp", "127.0.0.1:0")), grpc.NewServer()
	f := &fake{address: listener.Addr().String(), changed: make(chan struct{}), onCall: func() error { return nil }}
	sluicev1grpc.RegisterOptimizerServiceServer(server, f)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return f
}

func (f *fake) say(role sluicev1.Role, leader, term string) *fake {
	f.mu.Lock()
	defer f.mu.Unlock()
	close(f.changed)
	f.known, f.changed = &sluicev1.Leadership{Role: role, Leader: leader, Term: term}, make(chan struct{})
	return f
}

func (f *fake) lead(term string) *fake { return f.say(sluicev1.Role_ROLE_LEADER, f.address, term) }

func (f *fake) follow(leader *fake, term string) *fake {
	return f.say(sluicev1.Role_ROLE_FOLLOWER, leader.address, term)
}

func (f *fake) state() (*sluicev1.Leadership, <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.known, f.changed
}

func (f *fake) WatchLeader(_ *sluicev1.WatchLeaderRequest, stream sluicev1grpc.OptimizerService_WatchLeaderServer) error {
	for {
		known, changed := f.state()
		if known == nil {
			return status.Error(codes.PermissionDenied, "no")
		}
		_ = stream.Send(&sluicev1.WatchLeaderResponse{Leadership: known})
		select {
		case <-changed:
		case <-stream.Context().Done():
			return nil
		}
	}
}

func (f *fake) GetAdvice(context.Context, *sluicev1.GetAdviceRequest) (*sluicev1.GetAdviceResponse, error) {
	f.mu.Lock()
	onCall := f.onCall
	f.mu.Unlock()
	return &sluicev1.GetAdviceResponse{Decision: f.address}, onCall()
}

func (f *fake) GetStatus(context.Context, *sluicev1.GetStatusRequest) (*sluicev1.GetStatusResponse, error) {
	return &sluicev1.GetStatusResponse{Decision: f.address}, nil
}

// Report never answers.
func (f *fake) Report(stream sluicev1grpc.OptimizerService_ReportServer) error {
	<-stream.Context().Done()
	return nil
}

func dial(t *testing.T, addresses ...string) sluicev1grpc.OptimizerServiceClient {
	t.Helper()
	conn := must(leaderconn.Dial(strings.Join(addresses, ", ")))
	t.Cleanup(func() { _ = conn.Close() })
	return sluicev1grpc.NewOptimizerServiceClient(conn)
}

func expectLeader(t *testing.T, client sluicev1grpc.OptimizerServiceClient, want *fake) {
	t.Helper()
	if got, err := client.GetAdvice(t.Context(), &sluicev1.GetAdviceRequest{}); got.GetDecision() != want.address {
		t.Errorf("the call went to %q, not %s: %v", got.GetDecision(), want.address, err)
	}
}

func TestStreamLeavesALeaderThatHangs(t *testing.T) {
	mute := must(net.Listen("tcp", "127.0.0.1:0"))
	defer func() { _ = mute.Close() }()
	old := newFake(t).lead("1")
	next := newFake(t).follow(old, "1")
	client := dial(t, mute.Addr().String(), next.address, old.address)
	stream := must(client.Report(t.Context()))
	next.lead("2") // The old one never withdraws its claim.
	if _, err := stream.Recv(); status.Code(err) != codes.Unavailable {
		t.Errorf("the stream ended with %v", err)
	}
	expectLeader(t, client, next)
}

func TestUnlistedLeaderGetsAllButReads(t *testing.T) {
	leader := newFake(t).lead("1")
	follower := newFake(t).follow(leader, "1")
	client := dial(t, follower.address)
	expectLeader(t, client, leader)
	if got := must(client.GetStatus(t.Context(), &sluicev1.GetStatusRequest{})); got.GetDecision() != follower.address {
		t.Errorf("the read went to %s", got.GetDecision())
	}
}

func TestLeaderOfAnotherFleetIsNotUsed(t *testing.T) {
	follower := newFake(t).follow(newFake(t).lead("theirs"), "ours")
	ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer cancel()
	_, err := dial(t, follower.address).GetAdvice(ctx, &sluicev1.GetAdviceRequest{})
	if status.Code(err) != codes.DeadlineExceeded || !strings.Contains(err.Error(), "found no leader") {
		t.Errorf("got %v", err)
	}
}

func TestOnlyARefusalIsTriedAgain(t *testing.T) {
	old := newFake(t).lead("1")
	next := newFake(t).follow(old, "1")
	client := dial(t, old.address, next.address)
	calls := 0
	old.mu.Lock()
	old.onCall = func() error {
		old.mu.Lock()
		calls++
		first := calls == 1
		old.mu.Unlock()
		if first {
			return status.Error(codes.Unavailable, "outcome unknown")
		}
		known, _ := old.follow(next.lead("2"), "2").state()
		return leaderconn.Refusal(known)
	}
	old.mu.Unlock()
	if _, err := client.GetAdvice(t.Context(), &sluicev1.GetAdviceRequest{}); !strings.Contains(status.Convert(err).Message(), "outcome unknown") {
		t.Errorf("got %v", err)
	}
	expectLeader(t, client, next)
}

func TestWithNoLeaderCallsReachWhoeverMayTakeThem(t *testing.T) {
	for _, f := range []*fake{newFake(t).say(sluicev1.Role_ROLE_CANDIDATE, "", ""), newFake(t)} {
		expectLeader(t, dial(t, f.address), f)
	}
}

func TestCallFailsAtOnceWhenNoneIsReached(t *testing.T) {
	refuse := grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) { return nil, net.ErrClosed })
	conn := must(leaderconn.Dial("127.0.0.1:1,127.0.0.1:2", refuse))
	defer func() { _ = conn.Close() }()
	_, err := sluicev1grpc.NewOptimizerServiceClient(conn).GetAdvice(t.Context(), &sluicev1.GetAdviceRequest{})
	if status.Code(err) != codes.Unavailable || !strings.Contains(err.Error(), "127.0.0.1:1: ") || !strings.Contains(err.Error(), "127.0.0.1:2: ") {
		t.Errorf("got %v", err)
	}
	if _, err := leaderconn.Dial("127.0.0.1:1,"); err == nil {
		t.Error("an empty address was accepted")
	}
}
