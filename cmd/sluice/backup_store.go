package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/sluice-lb/sluice/internal/cluster/backup"
	"github.com/sluice-lb/sluice/internal/cluster/leaderconn"
	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	"github.com/sluice-lb/sluice/internal/render/termtext"
	"github.com/sluice-lb/sluice/internal/server"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
)

// connectTime is how long an optimizer may take to accept a connection before the next is tried.
const connectTime = 5 * time.Second

// storeFlags say where a fleet's keys are: behind an optimizer, in a data directory or in an outside etcd.
type storeFlags struct {
	queryFlags
	dir, prefix string
	endpoints   []string
	etcd        server.EtcdCredentials
}

func (f *storeFlags) register(command *cobra.Command) {
	f.queryFlags.register(command)
	flags := command.Flags()
	f.timeout = time.Minute
	flags.Lookup("timeout").DefValue = f.timeout.String()
	flags.StringVar(&f.dir, "data-dir", "", "use this data `directory` of an embedded etcd, and no optimizer")
	flags.StringSliceVar(&f.endpoints, "etcd", nil, "use the etcd at these `URLs`, and no optimizer")
	flags.StringVar(&f.prefix, "etcd-prefix", tablestore.DefaultPrefix, "`prefix` of the fleet's keys, with --data-dir or --etcd")
	addEtcdCredentialFlags(command, &f.etcd)
	command.MarkFlagsMutuallyExclusive("server", "data-dir", "etcd")
}

func (f *storeFlags) check(command *cobra.Command) error {
	given := command.Flags().Changed
	switch {
	case f.timeout <= 0:
		return fmt.Errorf("--timeout %v: must be positive", f.timeout)
	case given("data-dir") && f.dir == "", given("etcd") && len(f.endpoints) == 0, f.prefix == "":
		return errors.New("--data-dir, --etcd and --etcd-prefix must not be empty")
	case given("etcd-prefix") && !given("data-dir") && !given("etcd"):
		return errors.New("--etcd-prefix needs --data-dir or --etcd: an optimizer knows its own")
	case !given("etcd") && f.etcd != server.EtcdCredentials{}:
		return errors.New("credentials for etcd need --etcd")
	}
	return checkEtcdEndpoints(f.endpoints)
}

func (f *storeFlags) take(ctx context.Context, warnings io.Writer) (taken *tablestore.Backup, err error) {
	switch {
	case f.dir != "":
		var doubt error
		if taken, doubt, err = backup.TakeFromDir(ctx, f.dir, f.prefix); err == nil && doubt != nil {
			fmt.Fprintf(warnings, "sluice: only the database in %s was read, so a change made in the last moment before a crash may be missing: %v\n", f.dir, doubt)
		}
	case len(f.endpoints) > 0:
		err = f.withEtcd(ctx, func(client *clientv3.Client) (err error) {
			taken, err = backup.Take(ctx, client, f.prefix)
			return err
		})
	default:
		err = f.withOptimizer(func(client sluicev1grpc.BackupServiceClient) (err error) {
			taken, err = download(ctx, client)
			return err
		})
	}
	return taken, err
}

func (f *storeFlags) restore(ctx context.Context, saved *tablestore.Backup) (generation uint64, err error) {
	switch {
	case f.dir != "":
		generation, err = backup.RestoreInDir(ctx, f.dir, f.prefix, saved)
	case len(f.endpoints) > 0:
		err = f.withEtcd(ctx, func(client *clientv3.Client) (err error) {
			generation, err = backup.Restore(ctx, client, f.prefix, saved)
			return err
		})
	default:
		err = f.withOptimizer(func(client sluicev1grpc.BackupServiceClient) (err error) {
			generation, err = upload(ctx, client, saved)
			return err
		})
	}
	return generation, err
}

func (f *storeFlags) withEtcd(ctx context.Context, use func(*clientv3.Client) error) error {
	f.etcd.Insecure = f.credentials.Insecure
	credentials, err := f.etcd.Load(f.endpoints, nil)
	if err != nil {
		return badInput(err)
	}
	return server.WithEtcd(ctx, f.endpoints, credentials, use)
}

// withOptimizer uses the first that can be reached. It does not follow the leader, since a restore deposes it.
func (f *storeFlags) withOptimizer(use func(sluicev1grpc.BackupServiceClient) error) error {
	options, err := f.credentials.dialOptions(f.server, nil)
	if err != nil {
		return err
	}
	options = append([]grpc.DialOption{
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDisableServiceConfig(),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: backoff.DefaultConfig, MinConnectTimeout: connectTime}),
	}, options...)
	var failures []error
	for _, address := range leaderconn.Split(f.server) {
		conn, err := grpc.NewClient(address, options...)
		if err == nil {
			err = use(sluicev1grpc.NewBackupServiceClient(conn))
			_ = conn.Close()
		}
		if err == nil {
			return nil
		}
		failures = append(failures, fmt.Errorf("optimizer at %s: %s", address, termtext.Safe(status.Convert(err).Message())))
		if status.Code(err) != codes.Unavailable {
			return errors.Join(failures...)
		}
	}
	return errors.Join(append(failures, errors.New("if no optimizer is running, give --data-dir or --etcd"))...)
}

func download(ctx context.Context, client sluicev1grpc.BackupServiceClient) (*tablestore.Backup, error) {
	stream, err := client.Backup(ctx, &sluicev1grpc.BackupRequest{})
	var file bytes.Buffer
	for err == nil && file.Len() <= tablestore.MaxBackupBytes {
		var response *sluicev1grpc.BackupResponse
		response, err = stream.Recv()
		file.Write(response.GetPiece())
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return tablestore.ReadBackup(&file)
}

func upload(ctx context.Context, client sluicev1grpc.BackupServiceClient, saved *tablestore.Backup) (generation uint64, err error) {
	file, err := saved.Encode()
	if err != nil {
		return 0, err
	}
	stream, err := client.Restore(ctx)
	if err != nil {
		return 0, err
	}
	for piece := range slices.Chunk(file, server.BackupPieceBytes) {
		if stream.Send(&sluicev1grpc.RestoreRequest{Piece: piece}) != nil {
			break // CloseAndRecv has the reason.
		}
	}
	response, err := stream.CloseAndRecv()
	return response.GetGeneration(), err
}
