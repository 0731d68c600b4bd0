// Package election chooses one leader among the optimizers that share an etcd prefix.
//
// The leader is whoever created one key, under a lease that it keeps renewing. A lease alone
// excludes nobody, since its holder may be paused past its end and not know. So every write
// carries [State.Fence], which etcd checks in the same transaction. Clocks decide only how soon
// a leader notices its fall, never whether it may write.
package election

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/sluice-lb/sluice/internal/cluster/etcdcall"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	pollTimeout   = 3 * time.Second
	resignTimeout = 2 * time.Second
)

// Options describe one candidate.
type Options struct {
	// Key is the key that the candidates compete for.
	Key string
	// Address is where clients reach this candidate.
	Address string
	// Instance names the candidate across restarts. A key that an earlier process of the same
	// instance left is taken over at once. Empty means that it is waited out like any other.
	Instance string
	// Lease is how long the key outlives its holder. It is rounded up to whole seconds.
	Lease time.Duration
}

// record is the key's value.
type record struct {
	Address  string `json:"address"`
	Instance string `json:"instance"`
	Process  string `json:"process"`
	// Suspends says that the holder is no optimizer, and only keeps them from leading.
	Suspends bool `json:"suspends,omitempty"`
}

// State is what a candidate knew at one moment.
type State struct {
	Role sluicev1.Role
	// Leader is the leader's address, and Term names its time in office. A candidate has neither.
	Leader, Term string
	// Fence holds in etcd for exactly as long as Term lasts.
	Fence clientv3.Cmp
	// Changed is closed when there is a later state.
	Changed <-chan struct{}
}

// Election is one candidate's part in an election.
type Election struct {
	etcd    *etcdcall.Caller
	options Options
	self    record

	// Only Poll uses these.
	seen    etcdcall.Sighting // by the last read
	settled bool              // it has seen who leads at least once

	mu      sync.Mutex       // guards the fields below
	lease   clientv3.LeaseID // of the key as last seen; 0 if there was none
	holder  record
	expires time.Time // of our own lease, at the earliest
	err     error
	state   State
	changed chan struct{}
}

// New returns a candidate that does nothing until it is polled or run.
func New(client *clientv3.Client, options Options) *Election {
	e := &Election{
		etcd: etcdcall.New(client), options: options, changed: make(chan struct{}),
		self: record{Address: options.Address, Instance: options.Instance, Process: rand.Text()},
	}
	e.state = State{Role: sluicev1.Role_ROLE_CANDIDATE, Changed: e.changed}
	return e
}

// Term names the term that is held under a lease.
func Term(lease int64) string { return strconv.FormatInt(lease, 16) }

// State returns what is known now.
func (e *Election) State() State {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.refreshLocked()
	return e.state
}

// Err is why the last poll failed, or nil.
func (e *Election) Err() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.err
}

func (e *Election) refreshLocked() {
	next := State{Role: sluicev1.Role_ROLE_CANDIDATE}
	if mine := e.holder == e.self; e.lease != 0 && (mine && time.Now().Before(e.expires) || !mine && !e.holder.Suspends) {
		next = State{Role: sluicev1.Role_ROLE_FOLLOWER, Leader: e.holder.Address, Term: Term(int64(e.lease))}
		if mine {
			next.Role = sluicev1.Role_ROLE_LEADER
		}
	}
	if next.Role == e.state.Role && next.Term == e.state.Term {
		return
	}
	close(e.changed)
	e.changed = make(chan struct{})
	next.Changed, next.Fence = e.changed, clientv3.Compare(clientv3.LeaseValue(e.options.Key), "=", e.lease)
	e.state = next
}

// observe records who holds the key. expires matters only for a lease of our own that is new.
func (e *Election) observe(lease clientv3.LeaseID, holder record, expires time.Time) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if lease != e.lease {
		e.lease, e.holder, e.expires = lease, holder, expires
	}
	e.refreshLocked()
}

// Poll finds out who leads, and stands if nobody does. It must not be called during Run.
func (e *Election) Poll(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, max(pollTimeout, e.options.Lease/2))
	defer cancel()
	err := e.poll(ctx)
	if err != nil {
		err = fmt.Errorf("elect a leader at %s in etcd: %w", e.options.Key, err)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.err, e.settled = err, e.settled || err == nil
	return err
}

func (e *Election) poll(ctx context.Context) error {
	for {
		response, err := e.etcd.Get(ctx, e.options.Key)
		if err != nil {
			return err
		}
		e.seen = etcdcall.SightingOf(response)
		if len(response.Kvs) > 0 {
			kv := response.Kvs[0]
			if holder, stands := e.holderOf(kv); stands {
				e.observe(clientv3.LeaseID(kv.Lease), holder, time.Time{})
				return nil
			}
		}
		e.observe(0, record{}, time.Time{})
		if won, err := e.stand(ctx); won || err != nil {
			return err
		}
	}
}

// holderOf also says whether the key must be respected. One with no lease, as a copy of the
// keyspace leaves it, would block the election for ever.
func (e *Election) holderOf(kv *mvccpb.KeyValue) (holder record, stands bool) {
	_ = json.Unmarshal(kv.Value, &holder) // An unreadable holder still holds the key.
	// Only at the start, so that two live processes with one name cannot depose each other for ever.
	namesake := holder.Instance == e.self.Instance && holder.Instance != ""
	evicted := !e.settled && holder != e.self && (namesake || e.self.Suspends && !holder.Suspends)
	return holder, kv.Lease != 0 && !evicted
}

// stand takes the key if it is still as last seen.
func (e *Election) stand(ctx context.Context) (won bool, err error) {
	value, err := json.Marshal(e.self)
	if err != nil {
		return false, err
	}
	asked := time.Now()
	lease, err := e.etcd.Grant(ctx, int64(math.Ceil(e.options.Lease.Seconds())))
	if err != nil {
		return false, err
	}
	// If the outcome is lost, the next poll finds our record. An unused lease runs out by itself.
	key := e.options.Key
	response, err := e.etcd.Txn(ctx, []clientv3.Cmp{clientv3.Compare(clientv3.ModRevision(key), "=", e.seen.Modified)},
		[]clientv3.Op{clientv3.OpPut(key, string(value), clientv3.WithLease(lease.ID))}, clientv3.OpGet(key))
	if err != nil {
		return false, err
	}
	e.seen = etcdcall.Sighting{Revision: response.Header.Revision, Modified: response.Header.Revision}
	if !response.Succeeded {
		found := response.Responses[0].GetResponseRange().GetKvs()
		if len(found) == 0 || found[0].Lease != int64(lease.ID) {
			return false, nil
		}
		e.seen.Modified = found[0].ModRevision // A copy of this request won.
	}
	e.observe(lease.ID, e.self, asked.Add(time.Duration(lease.TTL)*time.Second))
	return true, nil
}

// Run takes part until ctx ends. It then resigns, so that a successor need not wait out the lease.
func (e *Election) Run(ctx context.Context) {
	watch, renewer := e.etcd.Watch(e.options.Key), e.etcd.Renewer()
	defer watch.Close()
	defer renewer.Close()
	var renewals sync.WaitGroup
	renewals.Go(func() {
		for tick := time.Tick(e.options.Lease / 5); ; {
			select {
			case <-ctx.Done():
				return
			case <-tick:
				// Renewals overlap, so that one sent to a member that hangs does not cost the lease.
				renewals.Go(func() { e.renew(ctx, renewer) })
			}
		}
	})
	for ctx.Err() == nil {
		e.awaitChange(ctx, watch, e.Poll(ctx) == nil)
	}
	renewals.Wait()
	e.resign(ctx)
}

// awaitChange returns within a second in any case: a watch can hang without a sign.
func (e *Election) awaitChange(ctx context.Context, watch *etcdcall.Watch, polled bool) {
	patience := time.Second
	if !polled {
		patience /= 5
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if polled {
		watch.Await(ctx, e.seen)
	} else {
		<-ctx.Done()
	}
}

// held returns our own lease, or 0.
func (e *Election) held() clientv3.LeaseID {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.refreshLocked()
	if e.holder != e.self {
		return 0
	}
	return e.lease
}

func (e *Election) renew(ctx context.Context, renewer *etcdcall.Renewer) {
	lease := e.held()
	if lease == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, e.options.Lease)
	defer cancel()
	expires, err := renewer.Renew(ctx, lease)
	e.mu.Lock()
	defer e.mu.Unlock()
	if err == nil && lease == e.lease && (expires.IsZero() || expires.After(e.expires)) {
		e.expires = expires
	}
	e.refreshLocked()
}

func (e *Election) resign(ctx context.Context) {
	lease := e.held()
	e.observe(0, record{}, time.Time{})
	if lease != 0 {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), resignTimeout)
		defer cancel()
		_ = e.etcd.Revoke(ctx, lease) // Failing that, it runs out.
	}
}
