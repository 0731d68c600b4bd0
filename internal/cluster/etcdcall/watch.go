package etcdcall

import (
	"context"
	"crypto/rand"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/metadata"
)

const (
	// streamHeader has a new value for each watch. The client shares a stream between the watches
	// that have the same headers, and a replacement must not land on the stream that it replaces.
	streamHeader = "sluice-watch"
	// reopenDelay keeps a watch that etcd refuses from costing a login at every wait.
	reopenDelay = time.Second
	openTimeout = 5 * time.Second
)

// Sighting is what one read found of a key.
type Sighting struct {
	// Revision is the store's, and Modified the key's, or 0 if it did not exist.
	Revision, Modified int64
}

// SightingOf describes the answer to a read of one key.
func SightingOf(response *clientv3.GetResponse) Sighting {
	seen := Sighting{Revision: response.Header.Revision}
	if len(response.Kvs) > 0 {
		seen.Modified = response.Kvs[0].ModRevision
	}
	return seen
}

// Watch tells its owner when to read a key again. A watch hangs without a sign when its member
// does, or when a restore moves revisions backwards. So the owner also reads at intervals, and
// a watch that has missed what a read found is replaced. It is for one goroutine at a time.
type Watch struct {
	client *clientv3.Client
	key    string
	stream *watchStream // nil until the first wait
}

type watchStream struct {
	opened    time.Time
	cancel    context.CancelFunc
	news      chan struct{}
	ended     chan struct{}
	connected atomic.Bool
	modified  atomic.Int64 // as the stream last heard
}

func (s *watchStream) hasEnded() bool {
	select {
	case <-s.ended:
		return true
	default:
		return false
	}
}

// Watch returns a watch that opens at its first wait.
func (c *Caller) Watch(key string) *Watch { return &Watch{client: c.client, key: key} }

// Await returns true when the key may have changed since the latest read, and false when ctx ends.
func (w *Watch) Await(ctx context.Context, latest Sighting) bool {
	if w.stream == nil || w.stream.hasEnded() && time.Since(w.stream.opened) >= reopenDelay {
		w.Close()
		w.open(latest)
	}
	connected := w.stream.connected.Load()
	select {
	case <-w.stream.news:
		return true
	case <-w.stream.ended:
		select {
		case <-time.After(time.Until(w.stream.opened.Add(reopenDelay))):
			return true
		case <-ctx.Done():
			return false
		}
	case <-ctx.Done():
		// It has had this whole wait to catch up with the read.
		if connected && len(w.stream.news) == 0 && w.stream.modified.Load() != latest.Modified {
			w.Close()
		}
		return false
	}
}

func (w *Watch) open(latest Sighting) {
	ctx, cancel := context.WithCancel(context.Background())
	s := &watchStream{opened: time.Now(), cancel: cancel, news: make(chan struct{}, 1), ended: make(chan struct{})}
	s.modified.Store(latest.Modified)
	w.stream = s
	go func() {
		defer close(s.ended)
		changes := w.connect(ctx, latest.Revision+1)
		s.connected.Store(true)
		for response := range changes {
			for _, event := range response.Events {
				if event.Type == clientv3.EventTypeDelete {
					s.modified.Store(0)
				} else {
					s.modified.Store(event.Kv.ModRevision)
				}
			}
			if len(response.Events) > 0 && len(s.news) == 0 {
				s.news <- struct{}{}
			}
		}
	}()
}

// connect returns a watch that a member has accepted, which lasts as long as ctx, or else a closed channel.
func (w *Watch) connect(ctx context.Context, from int64) clientv3.WatchChan {
	opening, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	var chosen atomic.Bool
	accepted := make(chan clientv3.WatchChan, 1)
	_, _ = hedge(opening, schedule{streamDelay, maxDelay}, func(attempt context.Context) (struct{}, error) {
		lasting, drop := context.WithCancel(metadata.AppendToOutgoingContext(clientv3.WithRequireLeader(ctx), streamHeader, rand.Text()))
		stop := context.AfterFunc(attempt, drop)
		changes := w.client.Watch(lasting, w.key, clientv3.WithRev(from)) // It waits for the member's answer.
		if stop() && chosen.CompareAndSwap(false, true) {
			accepted <- changes
		} else {
			drop()
			<-attempt.Done()
		}
		return struct{}{}, attempt.Err()
	})
	if len(accepted) > 0 {
		return <-accepted
	}
	none := make(chan clientv3.WatchResponse)
	close(none)
	return none
}

// Close ends the stream. A later wait opens another.
func (w *Watch) Close() {
	if w.stream != nil {
		w.stream.cancel()
		w.stream = nil
	}
}
