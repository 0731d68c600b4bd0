package etcdcall_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/goleak"

	"github.com/sluice-lb/sluice/internal/cluster/etcdcall"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Each member hangs in turn, so whichever holds a stream does. None of the calls has a deadline: one that is not hedged never returns.
func TestEveryCallOutlastsEachMemberHanging(t *testing.T) {
	t.Parallel()
	direct := etcdtest.New(t)
	members, endpoints := etcdtest.Members(t, direct.Endpoints()[0], 3)
	client, _ := etcdtest.DefaultClient(t, endpoints...)
	ctx, etcd := t.Context(), etcdcall.New(client)
	watch, renewer := etcd.Watch("key"), etcd.Renewer()
	defer watch.Close()
	defer renewer.Close()
	for i, m := range append(members, members[0]) {
		m.Hang()
		lease := must(etcd.Grant(ctx, 3600)).ID
		if until := must(renewer.Renew(ctx, lease)); time.Until(until) < 30*time.Minute {
			t.Errorf("a lease of an hour lasts until %v", until)
		}
		key := fmt.Sprint("written", i)
		must(etcd.Txn(ctx, []clientv3.Cmp{clientv3.Compare(clientv3.Version(key), "=", 0)}, []clientv3.Op{clientv3.OpPut(key, "")}))
		if found := must(etcd.GetLarge(ctx, "written", clientv3.WithPrefix())).Count; found != int64(i+1) {
			t.Errorf("%d writes left %d keys", i+1, found)
		}
		etcdtest.Eventually(t, "the watch to tell of a change", func() bool {
			seen := etcdcall.SightingOf(must(etcd.Get(ctx, "key")))
			must(direct.Put(ctx, "key", ""))
			brief, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
			defer cancel()
			return watch.Await(brief, seen)
		})
		if err := etcd.Revoke(ctx, lease); err != nil || !must(renewer.Renew(ctx, lease)).IsZero() {
			t.Errorf("the lease outlived its end: %v", err)
		}
		m.Wake()
	}
}

func TestStreamsAreKeptWhileTheyWork(t *testing.T) {
	t.Parallel()
	client, traffic := etcdtest.DefaultClient(t, etcdtest.Start(t, t.TempDir()).Endpoint())
	ctx, etcd := t.Context(), etcdcall.New(client)
	watch, renewer := etcd.Watch("key"), etcd.Renewer()
	defer watch.Close()
	defer renewer.Close()
	lease := must(etcd.Grant(ctx, 3600)).ID
	const rounds = 40
	for range rounds {
		brief, cancel := context.WithTimeout(ctx, time.Millisecond)
		if watch.Await(brief, etcdcall.SightingOf(must(etcd.Get(ctx, "key")))) {
			t.Error("the watch told of a change that was not made")
		}
		cancel()
		must(renewer.Renew(ctx, lease))
	}
	seen := etcdcall.SightingOf(must(etcd.Get(ctx, "key")))
	must(client.Put(ctx, "key", ""))
	watch.Await(ctx, seen)
	// The client and the two streams take three. A starved machine may hedge a few renewals.
	if logins := traffic.Logins.Load(); logins < 3 || logins > rounds/4 {
		t.Errorf("%d logins in %d rounds", logins, rounds)
	}
}

func TestRefusalIsNotRepeated(t *testing.T) {
	t.Parallel()
	if _, err := etcdcall.New(etcdtest.New(t)).Get(t.Context(), "key", clientv3.WithRev(1000)); !errors.Is(err, rpctypes.ErrFutureRev) {
		t.Errorf("got %v", err)
	}
}
