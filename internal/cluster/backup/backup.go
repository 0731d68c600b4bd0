// Package backup takes and restores backups of a fleet, in a running etcd or a stopped server's data directory.
package backup

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/sluice-lb/sluice/internal/cluster/datadir"
	"github.com/sluice-lb/sluice/internal/cluster/election"
	"github.com/sluice-lb/sluice/internal/cluster/etcdembed"
	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
)

// Take needs only the right to read the prefix.
func Take(ctx context.Context, client *clientv3.Client, prefix string) (*tablestore.Backup, error) {
	return tablestore.NewReader(client, prefix, "").Backup(ctx)
}

// Restore returns the generation of the backup's table. Optimizers may be running: none leads
// meanwhile, and whichever leads next starts from what is stored, as it would after any other leader.
func Restore(ctx context.Context, client *clientv3.Client, prefix string, b *tablestore.Backup) (generation uint64, err error) {
	office, resume, err := election.Suspend(ctx, client, tablestore.LeaderKey(prefix))
	if err != nil {
		return 0, fmt.Errorf("nothing was restored: %w", err)
	}
	defer resume()
	store := tablestore.NewWriter(client, prefix)
	store.Fence(office.Term, office.Fence)
	if generation, err = store.Replace(ctx, b); err != nil {
		return 0, fmt.Errorf("the restore did not finish, and can be run again: %w", err)
	}
	return generation, nil
}

// TakeFromDir never changes the directory. It works while a server runs there, on a disk that is
// full or read-only, and with a damaged log. doubt is why the latest changes may be missing, or nil.
func TakeFromDir(ctx context.Context, path, prefix string) (b *tablestore.Backup, doubt, err error) {
	dir := datadir.Dir(path)
	contents, err := dir.Read(tablestore.Directory(prefix))
	if errors.Is(err, datadir.ErrInUse) && dir.Endpoint() != "" {
		b, err = takeFrom(ctx, dir.Endpoint(), prefix)
		return b, nil, err
	}
	if err != nil {
		return nil, nil, err
	}
	if doubt = contents.LogDamage; contents.Behind {
		if b, doubt = replay(ctx, dir, prefix); doubt == nil || ctx.Err() != nil {
			return b, nil, doubt
		}
	}
	b, err = tablestore.NewBackup(prefix, contents.Keys, time.Now())
	return b, doubt, err
}

func takeFrom(ctx context.Context, endpoint, prefix string) (*tablestore.Backup, error) {
	client, err := tablestore.Connect([]string{endpoint})
	if err != nil {
		return nil, err
	}
	defer func() { _ = client.Close() }()
	return Take(ctx, client, prefix)
}

// replay lets etcd bring a copy of the database up to the end of its log.
func replay(ctx context.Context, dir datadir.Dir, prefix string) (*tablestore.Backup, error) {
	scratch, err := os.MkdirTemp("", "sluice-backup")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(scratch) }()
	if err := dir.CopyTo(datadir.Dir(scratch)); err != nil {
		return nil, err
	}
	etcd, err := etcdembed.Start(ctx, etcdembed.Options{Dir: scratch, NoSync: true, ReadOnly: true})
	if err != nil {
		return nil, err
	}
	defer etcd.Close()
	return takeFrom(ctx, etcd.Endpoint(), prefix)
}

// RestoreInDir makes the directory if need be. It refuses one that is in use or damaged.
func RestoreInDir(ctx context.Context, path, prefix string, b *tablestore.Backup) (generation uint64, err error) {
	etcd, err := etcdembed.Start(ctx, etcdembed.Options{Dir: path, ReadOnly: true})
	if errors.Is(err, datadir.ErrInUse) {
		return 0, fmt.Errorf("data directory %s %w: restore with --server, or stop it first", path, datadir.ErrInUse)
	}
	if err != nil {
		return 0, err
	}
	defer func() {
		etcd.Close()
		err = errors.Join(err, datadir.Dir(path).HandBack())
	}()
	client, err := tablestore.Connect([]string{etcd.Endpoint()}, etcd.Authorize)
	if err != nil {
		return 0, err
	}
	defer func() { _ = client.Close() }()
	return Restore(ctx, client, prefix, b)
}
