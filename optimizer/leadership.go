package optimizer

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/cluster/election"
	"github.com/sluice-lb/sluice/internal/cluster/leaderconn"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

const (
	leader    = sluicev1.Role_ROLE_LEADER
	follower  = sluicev1.Role_ROLE_FOLLOWER
	candidate = sluicev1.Role_ROLE_CANDIDATE

	forwardTimeout = 2 * time.Second
)

func leadership(state election.State) *sluicev1.Leadership {
	return &sluicev1.Leadership{Role: state.Role, Leader: state.Leader, Term: state.Term}
}

// refuseIfFollower returns the status that sends a client to the leader, if another leads.
func (s *Service) refuseIfFollower() error { return leaderconn.Refusal(leadership(s.election.State())) }

// awaitOffice waits out an election that is under way.
func (s *Service) awaitOffice(ctx context.Context) (election.State, error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	for {
		state := s.election.State()
		if state.Role != candidate {
			return state, leaderconn.Refusal(leadership(state))
		}
		select {
		case <-state.Changed:
		case <-ctx.Done():
			return state, status.Errorf(codes.Unavailable, "nothing was changed: %v", s.leaderless())
		}
	}
}

func (s *Service) leaderless() error {
	if err := s.election.Err(); err != nil {
		return fmt.Errorf("no optimizer leads: %w", err)
	}
	return errNoLeader
}

// assume acts on the state of the election. The caller has the turn, and has loaded during it.
//
// What the controller learned is good only while no other optimizer has led: agents report to
// that one. Nor does it outlast the restore of a backup. It outlasts a mere loss of etcd.
func (s *Service) assume(state election.State) {
	if state.Role == s.office.Role && state.Term == s.office.Term {
		return
	}
	s.office = state
	switch state.Role {
	case leader:
		if s.left != nil && s.left != s.published().table {
			s.core.StartOver()
		}
		s.left = s.published().table
		s.store.Fence(state.Term, state.Fence)
		s.count(func(stats *Stats) { stats.Terms++ })
		s.options.Logger.Info("leading", "term", state.Term)
	case follower:
		s.core.StartOver()
		s.left = nil
		s.options.Logger.Info("following", "leader", state.Leader, "term", state.Term)
	default:
		s.options.Logger.Warn("no leader is known")
	}
}

// awaitTable returns when a follower has a new table to read, or else at the next tick.
func (s *Service) awaitTable(ctx context.Context, state election.State) bool {
	ctx, cancel := context.WithTimeout(ctx, s.options.Interval)
	defer cancel()
	go func() {
		select {
		case <-state.Changed:
			cancel()
		case <-ctx.Done():
		}
	}()
	release, err := s.takeTurn(ctx)
	if err != nil {
		return false
	}
	defer release()
	return s.store.AwaitChange(ctx)
}

// forward passes a proxy's counts to the leader.
func (s *Service) forward(address string, report *sluicev1.ReportArrivalsRequest) error {
	conn, err := s.connectTo(address)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), forwardTimeout)
	defer cancel()
	_, err = sluicev1grpc.NewOptimizerServiceClient(conn).ReportArrivals(ctx, report)
	return err
}

func (s *Service) connectTo(address string) (*leaderconn.Conn, error) {
	s.forwarding.Lock()
	defer s.forwarding.Unlock()
	if !s.Ready() {
		return nil, errStopped
	}
	if s.toLeader == nil || s.toLeader.Target() != address {
		conn, err := leaderconn.Dial(address, s.options.PeerOptions...)
		if err != nil {
			return nil, err
		}
		s.disconnectLocked()
		s.toLeader = conn
	}
	return s.toLeader, nil
}

func (s *Service) disconnectLocked() {
	if s.toLeader != nil {
		_ = s.toLeader.Close()
	}
}

func (h handler) WatchLeader(_ *sluicev1.WatchLeaderRequest, stream sluicev1grpc.OptimizerService_WatchLeaderServer) error {
	for {
		state := h.service.election.State()
		if err := stream.Send(&sluicev1.WatchLeaderResponse{Leadership: leadership(state)}); err != nil {
			return err
		}
		select {
		case <-state.Changed:
		case <-time.After(leaderconn.Heartbeat):
		case <-h.service.stopped:
			return errStopped
		case <-stream.Context().Done():
			return status.FromContextError(stream.Context().Err()).Err()
		}
	}
}
