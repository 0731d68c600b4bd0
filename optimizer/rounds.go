package optimizer

import (
	"context"
	"fmt"
	"time"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// stopgapAfter is how long a round has to plan for an outage before the table is amended without a plan.
	stopgapAfter = 250 * time.Millisecond
	// stopPatience is how long a service that is stopping waits for a step to notice.
	stopPatience = time.Second
	// A round is late once it has taken lateFactor times the limit on its search.
	lateFactor = 2
)

func (s *Service) searchLimit() time.Duration { return max(s.options.Interval, minSolveTime) }

// solve runs the control loop's step, and returns the table to publish, if any. The caller does not have the turn,
// so that operators' changes and stopgaps need not wait.
func (s *Service) solve(ctx context.Context, officeChanged <-chan struct{}) *sluicev1.Table {
	s.beginRound()
	defer s.endRound()
	table, overtaken := s.step(ctx, s.core.Outages(), officeChanged)
	if overtaken {
		// Only once, so that a run of outages cannot keep every table from being written.
		table, _ = s.step(ctx, nil, officeChanged)
	}
	return table
}

// step gives up at a signal on either channel.
func (s *Service) step(ctx context.Context, outages, officeChanged <-chan struct{}) (table *sluicev1.Table, overtaken bool) {
	// The step will see any outage so far.
	select {
	case <-outages:
	default:
	}
	now, done := time.Now(), make(chan *sluicev1.Table, 1)
	stepping, giveUp := context.WithCancel(ctx)
	defer giveUp()
	go func() {
		var proposal *sluicev1.Table
		_ = s.Contain("a round", func() error {
			proposal, _ = s.core.StepWithin(stepping, now, s.searchLimit())
			return nil
		})
		s.countStep(time.Since(now))
		done <- proposal
	}()
	select {
	case table = <-done:
		return table, false
	case <-outages:
		overtaken = true
	case <-officeChanged:
	case <-ctx.Done():
	}
	giveUp()
	select {
	case <-done:
		return nil, overtaken
	case <-ctx.Done():
	}
	select {
	case <-done:
	case <-time.After(stopPatience):
	}
	return nil, false
}

// guardOutages takes sites that are down or drained out of the table when rounds are too slow to, until ctx ends.
func (s *Service) guardOutages(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.core.Alarms():
		}
		for again := true; again; {
			select {
			case <-ctx.Done():
				return
			case <-time.After(stopgapAfter):
			}
			// A round meets the same trouble with etcd, and warns of it.
			again = s.Contain("amending the table", func() error { return s.publishStopgap(ctx) }) != nil
		}
	}
}

func (s *Service) publishStopgap(ctx context.Context) error {
	if !s.IsLeader() || s.core.Stopgap(time.Now(), s.Table()) == nil {
		return nil
	}
	release, err := s.takeTurn(ctx)
	if err != nil {
		return err
	}
	defer release()
	if state := s.election.State(); state.Role != leader || state.Term != s.office.Term {
		return nil // No round has yet taken up this office.
	}
	if _, err := s.load(ctx); err != nil {
		return err
	}
	table := s.core.Stopgap(time.Now(), s.Table())
	if table == nil {
		return nil
	}
	s.count(func(stats *Stats) { stats.Stopgaps++ })
	return s.commit(ctx, write{table: table})
}

func (s *Service) beginRound() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.roundBegan = time.Now()
}

func (s *Service) endRound() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.roundTook, s.roundBegan = time.Since(s.roundBegan), (time.Time{}); s.roundTook > lateFactor*s.searchLimit() {
		s.stats.LateRounds++
	}
}

// latenessLocked warns if the round under way is late, or the last one was.
func (s *Service) latenessLocked() []*sluicev1.Warning {
	text, took := "the last round took %v", s.roundTook
	if running := time.Since(s.roundBegan); !s.roundBegan.IsZero() && running > took {
		text, took = "the round under way has taken %v", running
	}
	if took <= lateFactor*s.searchLimit() {
		return nil
	}
	return []*sluicev1.Warning{{Code: warnRoundLate, Message: fmt.Sprintf(
		text+", against an interval of %v; sites that go down or are drained still leave the table at once", took.Round(100*time.Millisecond), s.options.Interval)}}
}
