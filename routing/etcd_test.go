package routing_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/namespace"

	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/routing"
)

func publish(t *testing.T, client *clientv3.Client, site string) {
	t.Helper()
	if _, err := tablestore.NewWriter(client, "").Publish(t.Context(), tableOf(weights{site: 1})); err != nil {
		t.Fatal(err)
	}
}

func watchEtcd(t *testing.T, client *clientv3.Client, options routing.WatchOptions) (*routing.Picker, *routing.Watcher) {
	t.Helper()
	picker := routing.NewPicker("home", routing.PickerOptions{})
	watcher := routing.WatchEtcd(client, picker, options)
	t.Cleanup(watcher.Close)
	return picker, watcher
}

var brisk = routing.WatchOptions{Heartbeat: 50 * time.Millisecond}

func TestTablesArriveWithoutWaitingForAHeartbeat(t *testing.T) {
	client := etcdtest.New(t)
	tables := make(chan *sluicev1.Table, 3)
	picker, watcher := watchEtcd(t, client, routing.WatchOptions{Heartbeat: time.Hour, OnTable: func(table *sluicev1.Table) { tables <- table }})

	brief, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if err := watcher.Wait(brief); !errors.Is(err, context.DeadlineExceeded) || !errors.Is(err, routing.ErrNoTable) {
		t.Errorf("Wait with no table: %v", err)
	}
	for i, site := range []string{"a", "b", "c"} {
		publish(t, client, site)
		if table := <-tables; table.GetGeneration() != uint64(i+1) || pick(picker) != site {
			t.Errorf("got %v", table)
		}
	}
	if err, status := watcher.Wait(t.Context()), watcher.Status(); err != nil || status.Err != nil || status.Generation != 3 {
		t.Errorf("got %v, %+v", err, status)
	}
}

func TestOutageRestartAndCompaction(t *testing.T) {
	dir := t.TempDir()
	etcd := etcdtest.Start(t, dir)
	client := etcdtest.Connect(t, etcd.Endpoint())
	publish(t, client, "a")
	picker, watcher := watchEtcd(t, client, brisk)
	etcdtest.Eventually(t, "the first table", func() bool { return pick(picker) == "a" })

	etcd.Close()
	closed := time.Now()
	etcdtest.Eventually(t, "the outage to show", func() bool { return watcher.Status().Err != nil })
	if outage := time.Since(closed); watcher.Status().Staleness < outage/2 || pick(picker) != "a" {
		t.Errorf("%v into the outage: %+v, pick %s", outage, watcher.Status(), pick(picker))
	}

	// The scheduler is still cut off while etcd moves on and forgets the revisions in between.
	elsewhere := t.TempDir()
	if err := os.Rename(filepath.Join(dir, "etcd"), filepath.Join(elsewhere, "etcd")); err != nil {
		t.Fatal(err)
	}
	endpoint := etcdtest.Start(t, elsewhere).Endpoint()
	other := etcdtest.Connect(t, endpoint)
	publish(t, other, "b")
	publish(t, other, "c")
	latest, err := other.Get(t.Context(), "x")
	if err == nil {
		_, err = other.Compact(t.Context(), latest.Header.Revision)
	}
	if err != nil {
		t.Fatal(err)
	}
	client.SetEndpoints(endpoint)
	etcdtest.Eventually(t, "recovery", func() bool { return pick(picker) == "c" && watcher.Status().Err == nil })
}

func TestRevisionsGoBackwards(t *testing.T) {
	etcd, restored := etcdtest.Start(t, t.TempDir()), etcdtest.Start(t, t.TempDir())
	client, restoredClient := etcdtest.Connect(t, etcd.Endpoint()), etcdtest.Connect(t, restored.Endpoint())
	for range 50 {
		if _, err := client.Put(t.Context(), "other", ""); err != nil {
			t.Fatal(err)
		}
	}
	// Both are generation 1.
	publish(t, client, "a")
	publish(t, restoredClient, "b")
	picker, _ := watchEtcd(t, client, brisk)
	etcdtest.Eventually(t, "the first table", func() bool { return pick(picker) == "a" })

	client.SetEndpoints(restored.Endpoint())
	etcd.Close()
	etcdtest.Eventually(t, "the restored table", func() bool { return pick(picker) == "b" })
	publish(t, restoredClient, "c")
	etcdtest.Eventually(t, "its successor", func() bool { return pick(picker) == "c" })
}

func TestLastTableOutlivesUnusableOnes(t *testing.T) {
	client := etcdtest.New(t)
	publish(t, client, "a")
	picker, watcher := watchEtcd(t, client, brisk)
	etcdtest.Eventually(t, "the first table", func() bool { return pick(picker) == "a" })
	for want, op := range map[error]clientv3.Op{
		routing.ErrNewerFormat: clientv3.OpPut("/sluice/current", `{"format":2}`),
		routing.ErrNoTable:     clientv3.OpDelete("/sluice/current"),
	} {
		if _, err := client.Do(t.Context(), op); err != nil {
			t.Fatal(err)
		}
		etcdtest.Eventually(t, want.Error(), func() bool { return errors.Is(watcher.Status().Err, want) })
		if got := pick(picker); got != "a" {
			t.Errorf("after %v: picked %s", want, got)
		}
	}
}

func TestTablesArriveWhicheverMemberHangs(t *testing.T) {
	t.Parallel()
	direct := etcdtest.New(t)
	members, endpoints := etcdtest.Members(t, direct.Endpoints()[0], 3)
	client, _ := etcdtest.DefaultClient(t, endpoints...)
	// A wrapper shows that the watcher goes through the client, and not round it.
	client.KV, client.Watcher = namespace.NewKV(client.KV, "team"), namespace.NewWatcher(client.Watcher, "team")
	direct.KV = namespace.NewKV(direct.KV, "team")
	picker, _ := watchEtcd(t, client, routing.WatchOptions{Heartbeat: time.Hour})
	publish(t, direct, "first")
	etcdtest.Eventually(t, "the first table", func() bool { return pick(picker) == "first" })
	for _, m := range members {
		m.Hang()
		publish(t, direct, m.Endpoint)
		etcdtest.Eventually(t, "the next table", func() bool { return pick(picker) == m.Endpoint })
		m.Wake()
	}
}

func TestIdleWatcherDoesNotKeepLoggingIn(t *testing.T) {
	t.Parallel()
	client, traffic := etcdtest.DefaultClient(t, etcdtest.Start(t, t.TempDir()).Endpoint())
	publish(t, client, "a")
	watchEtcd(t, client, brisk)
	etcdtest.Eventually(t, "twenty heartbeats", func() bool { return traffic.Reads.Load() > 20 })
	if logins := traffic.Logins.Load(); logins > 2 {
		t.Errorf("%d logins, where the client and its watch need one each", logins)
	}
}
