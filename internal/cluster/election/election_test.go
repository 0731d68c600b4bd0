package election_test

import (
	"context"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/goleak"

	"github.com/sluice-lb/sluice/internal/cluster/election"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const key = "/leader"

func join(t *testing.T, client *clientv3.Client, address, instance string, lease time.Duration) *election.Election {
	t.Helper()
	e := election.New(client, election.Options{Key: key, Address: address, Instance: instance, Lease: lease})
	poll(t, e)
	return e
}

func poll(t *testing.T, e *election.Election) {
	t.Helper()
	etcdtest.Eventually(t, "a poll", func() bool { return e.Poll(t.Context()) == nil })
}

func run(t *testing.T, e *election.Election) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { e.Run(ctx) })
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	return stop
}

func await(t *testing.T, e *election.Election, role sluicev1.Role) (state election.State) {
	t.Helper()
	etcdtest.Eventually(t, role.String(), func() bool { state = e.State(); return state.Role == role })
	return state
}

func mayWrite(t *testing.T, client *clientv3.Client, state election.State) bool {
	t.Helper()
	response, err := client.Txn(t.Context()).If(state.Fence).Commit()
	if err != nil {
		t.Fatal(err)
	}
	return response.Succeeded
}

func TestResigningHandsOver(t *testing.T) {
	client := etcdtest.New(t)
	a, b := join(t, client, "a", "", time.Hour), join(t, client, "b", "", time.Hour)
	stop := run(t, a)
	run(t, b)
	first := await(t, a, sluicev1.Role_ROLE_LEADER)
	if seen := await(t, b, sluicev1.Role_ROLE_FOLLOWER); seen.Leader != "a" || seen.Term != first.Term || !mayWrite(t, client, first) {
		t.Errorf("the leader has %+v and the follower %+v", first, seen)
	}
	stop()
	<-first.Changed
	if second := await(t, b, sluicev1.Role_ROLE_LEADER); second.Term == first.Term || !mayWrite(t, client, second) || mayWrite(t, client, first) {
		t.Errorf("%+v was followed by %+v", first, second)
	}
}

func TestPausedLeaderIsFencedOut(t *testing.T) {
	client := etcdtest.New(t)
	paused := join(t, client, "a", "", time.Second) // never run, so never renewed
	before := paused.State()
	next := join(t, client, "b", "", time.Hour)
	run(t, next)
	await(t, next, sluicev1.Role_ROLE_LEADER)
	if paused.State().Role != sluicev1.Role_ROLE_CANDIDATE || mayWrite(t, client, before) {
		t.Errorf("the paused leader has %+v", paused.State())
	}
}

func TestOnlyAStartingProcessEvictsItsNamesake(t *testing.T) {
	client := etcdtest.New(t)
	crashed := join(t, client, "old", "one", time.Hour)
	before := await(t, crashed, sluicev1.Role_ROLE_LEADER)
	other, restarted := join(t, client, "other", "two", time.Hour), join(t, client, "new", "one", time.Hour)
	for _, e := range []*election.Election{crashed, other, restarted} {
		if poll(t, e); e.State().Leader != "new" {
			t.Errorf("the leader is %q", e.State().Leader)
		}
	}
	if mayWrite(t, client, before) {
		t.Error("the evicted leader may write")
	}
}

func TestKeyWithNoLeaseDoesNotBlock(t *testing.T) {
	client := etcdtest.New(t)
	if _, err := client.Put(t.Context(), key, "copied"); err != nil {
		t.Fatal(err)
	}
	await(t, join(t, client, "a", "", time.Hour), sluicev1.Role_ROLE_LEADER)
}

func TestLeaderStepsDownWithoutEtcdAndReturnsWithIt(t *testing.T) {
	dir := t.TempDir()
	etcd := etcdtest.Start(t, dir)
	e := join(t, etcdtest.Connect(t, etcd.Endpoint()), "a", "", time.Second)
	run(t, e)
	await(t, e, sluicev1.Role_ROLE_LEADER)
	etcd.Close()
	await(t, e, sluicev1.Role_ROLE_CANDIDATE)
	etcdtest.Start(t, dir)
	await(t, e, sluicev1.Role_ROLE_LEADER)
}
