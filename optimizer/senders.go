package optimizer

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// senders notices two agents that report one site. An agent that reconnects never goes back to its old stream.
type senders struct {
	streams atomic.Uint64

	mu sync.Mutex // guards the fields below
	// last is the stream of a site's last report, and clashes is when an older stream last followed a newer.
	last    map[string]uint64
	clashes map[string]time.Time
}

func newSenders() *senders {
	return &senders{last: map[string]uint64{}, clashes: map[string]time.Time{}}
}

func (s *senders) newStream() uint64 { return s.streams.Add(1) }

func (s *senders) note(now time.Time, site string, stream uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if stream < s.last[site] {
		s.clashes[site] = now
	}
	s.last[site] = stream
}

func (s *senders) warnings(since time.Time) (all []*sluicev1.Warning) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.clashes, func(_ string, at time.Time) bool { return at.Before(since) })
	for _, site := range slices.Sorted(maps.Keys(s.clashes)) {
		all = append(all, &sluicev1.Warning{
			Code: warnSiteDuplicated, Site: site,
			Message: fmt.Sprintf("two agents report site %q, and each overwrites the other; give each site its own name", site),
		})
	}
	return all
}
