package server

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/auth"
	"github.com/sluice-lb/sluice/internal/cluster/backup"
	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

const (
	// BackupPieceBytes is how much of a backup goes in one message.
	BackupPieceBytes = 1 << 20
	// backupTime bounds the work with etcd, whether or not the client set a deadline.
	backupTime = 2 * time.Minute
)

// backupDesk is sluice.v1.BackupService.
type backupDesk struct {
	sluicev1grpc.UnimplementedBackupServiceServer
	etcd   *clientv3.Client
	prefix string
	guard  *auth.Guard
	log    *slog.Logger
	// A whole backup is held in memory, so each kind of call takes turns. A slow reader cannot hold up a restore.
	taking, restoring chan struct{}
}

func (s *Server) newBackupDesk(options Options) *backupDesk {
	return &backupDesk{
		etcd: s.Etcd, prefix: options.Service.Prefix, guard: s.guard, log: cmp.Or(options.Service.Logger, slog.New(slog.DiscardHandler)),
		taking: make(chan struct{}, 1), restoring: make(chan struct{}, 1),
	}
}

func inTurn(ctx context.Context, turn chan struct{}, work func(context.Context) error) error {
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
	case <-ctx.Done():
		return status.FromContextError(ctx.Err()).Err()
	}
	ctx, cancel := context.WithTimeout(ctx, backupTime)
	defer cancel()
	return work(ctx)
}

func (d *backupDesk) Backup(_ *sluicev1grpc.BackupRequest, stream sluicev1grpc.BackupService_BackupServer) error {
	return inTurn(stream.Context(), d.taking, func(ctx context.Context) error {
		taken, err := backup.Take(ctx, d.etcd, d.prefix)
		var file []byte
		if err == nil {
			file, err = taken.Encode()
		}
		if err != nil {
			return status.Error(codes.FailedPrecondition, err.Error())
		}
		for piece := range slices.Chunk(file, BackupPieceBytes) {
			if err := stream.Send(&sluicev1grpc.BackupResponse{Piece: piece}); err != nil {
				return err
			}
		}
		return nil
	})
}

func (d *backupDesk) Restore(stream sluicev1grpc.BackupService_RestoreServer) error {
	return inTurn(stream.Context(), d.restoring, func(ctx context.Context) error {
		received, err := receiveBackup(stream)
		if err != nil {
			return err
		}
		log := d.log.With("by", d.guard.Caller(ctx), "made", received.MadeAt)
		if caller, known := peer.FromContext(ctx); known {
			log = log.With("from", caller.Addr.String())
		}
		// Once begun it is finished, even if the client goes away.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), backupTime)
		defer cancel()
		generation, err := backup.Restore(ctx, d.etcd, d.prefix, received)
		if err != nil {
			log.Warn("restore failed", "error", err)
			return status.Error(codes.Aborted, err.Error())
		}
		log.Info("restored a backup", "generation", generation)
		return stream.SendAndClose(&sluicev1grpc.RestoreResponse{Generation: generation})
	})
}

func receiveBackup(stream sluicev1grpc.BackupService_RestoreServer) (*tablestore.Backup, error) {
	var file []byte
	for {
		request, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, err
		}
		if file = append(file, request.GetPiece()...); len(file) > tablestore.MaxBackupBytes {
			return nil, status.Error(codes.InvalidArgument, tablestore.ErrBackupTooLarge.Error())
		}
	}
	received, err := tablestore.ReadBackup(bytes.NewReader(file))
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	return received, nil
}
