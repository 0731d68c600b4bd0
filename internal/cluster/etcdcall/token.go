package etcdcall

import (
	"context"
	"errors"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/credentials"
	"google.golang.org/grpc"
)

// etcd's client sends its old token even with a login, and etcd 3.4 checks that token first. So once
// a token has expired, or a member has restarted without it, the client tries to log in for ever
// and never can. After a restore from a snapshot, any etcd holds requests with an earlier token
// unanswered. Both look like a slow call, and the cure for both is to drop the token.

const (
	// probeTime is how long all the members together may fail to answer before the token is blamed.
	probeTime = 2 * time.Second
	// blameGap spares an etcd that is merely overloaded a stream of logins.
	blameGap = 15 * time.Second
)

// tokenOf returns nil for a client that does not log in. The client has no method for this.
func tokenOf(client *clientv3.Client) credentials.PerRPCCredentialsBundle {
	field := reflect.ValueOf(client).Elem().FieldByName("authTokenBundle")
	if client.Username == "" || !field.IsValid() {
		return nil
	}
	token, _ := reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Elem().Interface().(credentials.PerRPCCredentialsBundle)
	return token
}

// DropRefusedToken lets the client log in again if err, from one attempt at a call, refuses its token.
func DropRefusedToken(client *clientv3.Client, err error) {
	if !errors.Is(rpctypes.Error(err), rpctypes.ErrInvalidAuthToken) {
		return
	}
	if token := tokenOf(client); token != nil {
		token.UpdateAuthToken("")
	}
}

// probeToken sends each member a read that needs no other member. It sees refusals that the client keeps to itself.
func (c *Caller) probeToken() {
	if !c.probing.CompareAndSwap(false, true) {
		return
	}
	defer c.probing.Store(false)
	ctx, cancel := context.WithTimeout(c.client.Ctx(), probeTime)
	defer cancel()
	var (
		probes   sync.WaitGroup
		answered atomic.Bool
	)
	finished := grpc.OnFinish(func(err error) {
		if _, fromEtcd := errors.AsType[rpctypes.EtcdError](rpctypes.Error(err)); err == nil || fromEtcd {
			answered.Store(true)
		}
		DropRefusedToken(c.client, err)
	})
	for range c.client.Endpoints() {
		probes.Go(func() {
			request := &etcdserverpb.RangeRequest{Key: []byte("probe"), Serializable: true, CountOnly: true} // A refusal is an answer too.
			_, _ = etcdserverpb.NewKVClient(c.client.ActiveConnection()).Range(ctx, request, grpc.WaitForReady(true), finished)
		})
	}
	if probes.Wait(); !answered.Load() && time.Since(c.blamed) > blameGap {
		c.blamed = time.Now()
		c.token.UpdateAuthToken("")
	}
}

// loggedIn looks into the token when an attempt is slow.
func loggedIn[Answer any](c *Caller, try attempt[Answer]) attempt[Answer] {
	if c.token == nil {
		return try
	}
	return func(ctx context.Context) (Answer, error) {
		defer time.AfterFunc(minDelay, c.probeToken).Stop()
		answer, err := try(ctx)
		if !errors.Is(err, rpctypes.ErrPermissionDenied) {
			return answer, err
		}
		// With no token the client logs in by itself, unless etcd takes it for the user that its certificate names.
		if shown, _ := c.token.PerRPCCredentials().GetRequestMetadata(ctx); len(shown) == 0 {
			login, err := c.client.Authenticate(ctx, c.client.Username, c.client.Password)
			if err != nil {
				return answer, err
			}
			c.token.UpdateAuthToken(login.Token)
		}
		return try(ctx)
	}
}
