package etcdembed_test

import (
	"context"
	"net/http"
	"strings"
	"testing"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3election/v3electionpb"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3lock/v3lockpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/cluster/etcdembed"
	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errOf[T any](_ T, err error) error { return err }

func TestOthersMayOnlyRead(t *testing.T) {
	ctx := t.Context()
	etcd := must(etcdembed.Start(ctx, etcdembed.Options{Dir: t.TempDir(), NoSync: true, ReadOnly: true}))
	defer etcd.Close()
	owner := must(tablestore.Connect([]string{etcd.Endpoint()}, etcd.Authorize))
	defer func() { _ = owner.Close() }()
	other, _ := etcdtest.DefaultClient(t, etcd.Endpoint())
	lease := must(owner.Grant(ctx, 3600)).ID
	written := must(owner.Put(ctx, "key", "value", clientv3.WithLease(lease))).Header.Revision
	must(owner.KeepAliveOnce(ctx, lease))

	put, conn := clientv3.OpPut("key", "other"), other.ActiveConnection()
	alarm := &etcdserverpb.AlarmRequest{Action: etcdserverpb.AlarmRequest_ACTIVATE, Alarm: etcdserverpb.AlarmType_NOSPACE}
	for name, err := range map[string]error{
		"put":            errOf(other.Do(ctx, put)),
		"a wrong secret": errOf(other.Do(metadata.AppendToOutgoingContext(ctx, "sluice-owner", ""), put)),
		"delete":         errOf(other.Delete(ctx, "key")),
		"then":           errOf(other.Txn(ctx).Then(put).Commit()),
		"else":           errOf(other.Txn(ctx).Else(clientv3.OpDelete("key")).Commit()),
		"nested":         errOf(other.Txn(ctx).Then(clientv3.OpTxn(nil, []clientv3.Op{put}, nil)).Commit()),
		"compact":        errOf(other.Compact(ctx, written)),
		"grant":          errOf(other.Grant(ctx, 5)),
		"revoke":         errOf(other.Revoke(ctx, lease)),
		"renew":          errOf(must(etcdserverpb.NewLeaseClient(conn).LeaseKeepAlive(ctx)).Recv()),
		"add a user":     errOf(other.UserAdd(ctx, "root", "root")),
		"enable users":   errOf(other.AuthEnable(ctx)),
		"add a member":   errOf(other.MemberAdd(ctx, []string{etcd.Endpoint()})),
		"defragment":     errOf(other.Defragment(ctx, etcd.Endpoint())),
		"raise an alarm": errOf(etcdserverpb.NewMaintenanceClient(conn).Alarm(ctx, alarm)),
		"campaign":       errOf(v3electionpb.NewElectionClient(conn).Campaign(ctx, &v3electionpb.CampaignRequest{Name: []byte("key")})),
		"unlock":         errOf(v3lockpb.NewLockClient(conn).Unlock(ctx, &v3lockpb.UnlockRequest{Key: []byte("key")})),
	} {
		if status.Code(err) != codes.PermissionDenied {
			t.Errorf("%s: got %v", name, err)
		}
	}
	for _, path := range []string{"/v3/kv/put", "/v3beta/kv/put", "/v2/keys/key", "/raft"} {
		request := must(http.NewRequestWithContext(ctx, http.MethodPost, etcd.Endpoint()+path, strings.NewReader(`{"key":"a2V5"}`)))
		request.Close = true
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		if _ = response.Body.Close(); response.StatusCode != http.StatusNotFound {
			t.Errorf("%s: %s", path, response.Status)
		}
	}

	must(other.Status(ctx, etcd.Endpoint()))
	must(other.AlarmList(ctx))
	must(other.MemberList(ctx))
	if read := must(other.Txn(ctx).Then(clientv3.OpGet("key")).Commit()); read.Header.Revision != written {
		t.Errorf("the revision moved from %d to %d", written, read.Header.Revision)
	}
	watching, cancel := context.WithCancel(ctx)
	defer cancel()
	if heard := <-other.Watch(watching, "key", clientv3.WithRev(written)); len(heard.Events) != 1 || string(heard.Events[0].Kv.Value) != "value" {
		t.Errorf("the watch gave %v", heard.Events)
	}
}
