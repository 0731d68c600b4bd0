package optimizer

import (
	"context"
	"errors"
	"time"

	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
)

// Beliefs are stored this many rounds apart, and further where they are large: a second for each memoryRate bytes.
const memoryRounds, memoryRate = 5, 2_000

// memory is how far the leader has got with the beliefs in etcd.
type memory struct {
	// term is the one in which they were last read.
	term     string
	recalled bool
	due      time.Time
	// stored says that etcd may hold some.
	stored bool
}

// recall hands the stored beliefs to the core, once in each term. The caller has the turn.
func (s *Service) recall(ctx context.Context, term string) error {
	if s.memory.recalled && s.memory.term == term {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	beliefs, err := s.store.ReadBeliefs(ctx)
	if errors.Is(err, tablestore.ErrDamaged) {
		s.options.Logger.Warn("the fleet will be learnt afresh", "error", err)
	} else if err != nil {
		return err
	}
	s.core.Restore(beliefs)
	s.memory = memory{term: term, recalled: true, stored: beliefs != nil}
	return nil
}

// memorize stores the beliefs when that is due. The caller has the turn, and leads.
func (s *Service) memorize(ctx context.Context) {
	beliefs, now := s.core.Learnt(), time.Now()
	known := len(beliefs.GetSites()) > 0
	if now.Before(s.memory.due) || !known && !s.memory.stored || s.core.HasUnseenOutage() || ctx.Err() != nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	size, err := s.store.WriteBeliefs(ctx, beliefs)
	s.memory.due = now.Add(max(memoryRounds*s.options.Interval, time.Duration(size)*time.Second/memoryRate))
	if err != nil {
		s.options.Logger.Warn("what was learnt could not be stored", "error", err)
		return
	}
	s.memory.stored = known
}
