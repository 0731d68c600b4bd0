package etcdembed

import (
	"context"
	"crypto/subtle"
	"slices"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

const secretHeader = "sluice-owner"

var errReadOnly = status.Error(codes.PermissionDenied, "this etcd is embedded in a Sluice server that demands credentials, and can only be read")

// reads are the methods that change nothing, whatever they are sent. Any other is refused, also one that a later etcd adds.
var reads = []string{
	"/etcdserverpb.KV/Range", "/etcdserverpb.KV/RangeStream", "/etcdserverpb.Watch/Watch",
	"/etcdserverpb.Lease/LeaseTimeToLive", "/etcdserverpb.Lease/LeaseLeases", "/etcdserverpb.Cluster/MemberList",
	"/etcdserverpb.Maintenance/Status", "/etcdserverpb.Maintenance/Hash", "/etcdserverpb.Maintenance/HashKV", "/etcdserverpb.Maintenance/Snapshot",
	// A client that has a password must hear that none is needed.
	"/etcdserverpb.Auth/AuthStatus", "/etcdserverpb.Auth/Authenticate",
	"/grpc.health.v1.Health/Check", "/grpc.health.v1.Health/List", "/grpc.health.v1.Health/Watch",
}

// secret lets this process write. It is never stored, so the data stays that of an etcd without users.
type secret string

func (s secret) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{secretHeader: string(s)}, nil
}

func (secret) RequireTransportSecurity() bool { return false }

// Authorize lets a client write even if others may only read.
func (e *Etcd) Authorize(config *clientv3.Config) {
	config.DialOptions = append(config.DialOptions, grpc.WithPerRPCCredentials(e.secret))
}

func (s secret) admits(ctx context.Context, method string) bool {
	shown := metadata.ValueFromIncomingContext(ctx, secretHeader)
	return slices.Contains(reads, method) || len(shown) == 1 && subtle.ConstantTimeCompare([]byte(shown[0]), []byte(s)) == 1
}

// guard covers every way in, since the member has no peer port and no JSON gateway.
func (s secret) guard() []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.ChainUnaryInterceptor(func(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
			txn, isTxn := request.(*etcdserverpb.TxnRequest)
			alarm, isAlarm := request.(*etcdserverpb.AlarmRequest)
			if s.admits(ctx, info.FullMethod) || isTxn && onlyReads(txn) || isAlarm && alarm.GetAction() == etcdserverpb.AlarmRequest_GET {
				return handle(ctx, request)
			}
			return nil, errReadOnly
		}),
		grpc.ChainStreamInterceptor(func(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
			if s.admits(stream.Context(), info.FullMethod) {
				return handle(service, stream)
			}
			return errReadOnly
		}),
	}
}

// onlyReads refuses nested transactions, which etcd logs as writes whatever they hold.
func onlyReads(txn *etcdserverpb.TxnRequest) bool {
	return !slices.ContainsFunc(slices.Concat(txn.GetSuccess(), txn.GetFailure()), func(op *etcdserverpb.RequestOp) bool {
		return op.GetRequestRange() == nil
	})
}
