package proxy

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// site is a set of endpoints that the picker knows by one name.
type site struct {
	name      string
	endpoints atomic.Pointer[[]*endpoint]
	metrics   siteMetrics

	mu   sync.Mutex // makes choosing an endpoint and counting the request one step
	turn int
}

func newSite(name string) *site { return &site{name: name, metrics: newSiteMetrics(name)} }

func (s *site) list() []*endpoint { return *s.endpoints.Load() }

// acquire counts a request in at the healthiest endpoint with the fewest in flight. Those that tie take
// turns. It returns nil if all have been tried.
func (s *site) acquire(tried []*endpoint, now time.Time) (best *endpoint) {
	list := s.list()
	s.mu.Lock()
	defer s.mu.Unlock()
	first := s.turn
	for i := range list {
		at := (first + i) % len(list)
		if e := list[at]; !slices.Contains(tried, e) && (best == nil || e.betterThan(best, now)) {
			best, s.turn = e, at+1
		}
	}
	if best != nil {
		best.inFlight.Add(1)
	}
	return best
}
