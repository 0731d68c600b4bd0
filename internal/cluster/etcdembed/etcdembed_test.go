package etcdembed_test

import (
	"errors"
	"net"
	"strings"
	"syscall"
	"testing"

	"go.uber.org/goleak"

	"github.com/sluice-lb/sluice/internal/cluster/etcdembed"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestRestartKeepsDataAndPort(t *testing.T) {
	dir := t.TempDir()
	first := etcdtest.Start(t, dir)
	client := etcdtest.Connect(t, first.Endpoint())
	if _, err := client.Put(t.Context(), "key", "value"); err != nil {
		t.Fatal(err)
	}
	first.Close()
	if second := etcdtest.Start(t, dir); second.Endpoint() != first.Endpoint() {
		t.Fatalf("endpoint moved from %s to %s", first.Endpoint(), second.Endpoint())
	}
	got, err := client.Get(t.Context(), "key")
	if err != nil || len(got.Kvs) != 1 || string(got.Kvs[0].Value) != "value" {
		t.Fatalf("got %v, %v", got, err)
	}
}

func TestTakenPort(t *testing.T) {
	dir := t.TempDir()
	first := etcdtest.Start(t, dir)
	first.Close()
	squatter, err := net.Listen("tcp", strings.TrimPrefix(first.Endpoint(), "http://"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = squatter.Close() }()

	fixed := etcdembed.Options{Dir: dir, Port: squatter.Addr().(*net.TCPAddr).Port}
	if _, err := etcdembed.Start(t.Context(), fixed); !errors.Is(err, syscall.EADDRINUSE) {
		t.Errorf("with a fixed port: got %v", err)
	}
	if second := etcdtest.Start(t, dir); second.Endpoint() == first.Endpoint() {
		t.Error("with no fixed port: the endpoint did not move")
	}
}

func TestDirectoryInUse(t *testing.T) {
	dir := t.TempDir()
	etcdtest.Start(t, dir)
	if _, err := etcdembed.Start(t.Context(), etcdembed.Options{Dir: dir}); err == nil || !strings.Contains(err.Error(), "is in use") {
		t.Fatalf("got %v", err)
	}
}
