package optimizer

import (
	"time"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Stats is a cheap snapshot of a Service, for metrics. Counts run from its start.
type Stats struct {
	// Leader is [Service.IsLeader], and Terms counts the times that it began to lead.
	Leader bool
	Terms  uint64

	// Rounds counts the control loop's steps, which only a leader takes.
	Rounds uint64
	// SolveTime is how long the latest step took, and TotalSolveTime how long all did.
	SolveTime, TotalSolveTime time.Duration
	// Gap is the relative optimality gap of the latest step's plan, or 0 if it had none.
	Gap float64
	// SolveFailures counts the steps in which the solver returned an error.
	SolveFailures uint64
	// LateRounds counts the rounds that took over twice the interval, and over 2 s. RoundAge is
	// how long the one under way has taken, or 0 between rounds.
	LateRounds uint64
	RoundAge   time.Duration
	// Stopgaps counts the tables that were amended for an outage or a drain because no round was quick enough.
	Stopgaps uint64
	// Panics counts the internal errors that the service has survived.
	Panics uint64

	// Publishes counts the tables written, and PublishFailures the attempts that failed.
	Publishes, PublishFailures uint64
	// EtcdFailures counts the rounds, a follower's too, in which etcd could not be read or written.
	// EtcdFailing says that the latest was one.
	EtcdFailures uint64
	EtcdFailing  bool

	// Reports counts agents' and doors' reports, and RefusedReports those of them that were refused.
	Reports, RefusedReports uint64

	// Generation is that of the table in force, and TableAge the time since it was made.
	// Both are 0 before the first. An old table is no fault: a steady fleet needs no new one.
	Generation uint64
	TableAge   time.Duration
}

// Stats returns the service's figures as they are now.
func (s *Service) Stats() Stats {
	s.collectPanics()
	leader := s.IsLeader()
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := s.stats
	stats.Leader, stats.EtcdFailing = leader, s.etcdErr != nil
	if !s.roundBegan.IsZero() {
		stats.RoundAge = time.Since(s.roundBegan)
	}
	if table := s.current.table; table != nil {
		stats.Generation, stats.TableAge = table.GetGeneration(), max(0, time.Since(table.GetPublishedAt().AsTime()))
	}
	return stats
}

// IsLeader says whether this optimizer holds the election's lease.
func (s *Service) IsLeader() bool { return s.election.State().Role == sluicev1.Role_ROLE_LEADER }

// Ready says that the service has read what etcd holds and has not stopped. Followers are ready,
// and so is a service that has since lost etcd: both still serve the table.
func (s *Service) Ready() bool {
	select {
	case <-s.stopped:
		return false
	default:
		return s.loaded.Load()
	}
}

func (s *Service) count(change func(*Stats)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.stats)
}

func (s *Service) countStep(took time.Duration) {
	outcome := s.core.Outcome()
	s.count(func(stats *Stats) {
		stats.Rounds++
		stats.SolveTime, stats.TotalSolveTime, stats.Gap = took, stats.TotalSolveTime+took, outcome.Gap
		if outcome.SolveFailed {
			stats.SolveFailures++
		}
	})
}
