// Package etcdtest gives tests a real etcd.
package etcdtest

import (
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/sluice-lb/sluice/internal/cluster/etcdembed"
	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
)

// Start runs an etcd on the data in dir until the test ends.
func Start(tb testing.TB, dir string) *etcdembed.Etcd {
	tb.Helper()
	etcd, err := etcdembed.Start(tb.Context(), etcdembed.Options{Dir: dir, NoSync: true})
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(etcd.Close)
	return etcd
}

// Connect returns a client that is closed when the test ends.
func Connect(tb testing.TB, endpoint string) *clientv3.Client {
	tb.Helper()
	client, err := tablestore.Connect([]string{endpoint})
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = client.Close() })
	return client
}

// New returns a client of a new, empty etcd.
func New(tb testing.TB) *clientv3.Client {
	tb.Helper()
	return Connect(tb, Start(tb, tb.TempDir()).Endpoint())
}

// Eventually waits for something to come about, for longer than the busiest machine needs.
func Eventually(tb testing.TB, what string, done func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatal("gave up waiting for", what)
		}
	}
}
