package routing

import (
	"context"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
)

// maxPollGap bounds how late a table can be when the watch is at a member that hangs.
const maxPollGap = time.Second

// WatchEtcd feeds the picker from etcd, reading only its origin's rows. It needs only read access
// to the prefix, and it outlasts compaction, restarts, a restore from a snapshot and a member
// that hangs. The client needs no special settings, and none are changed.
func WatchEtcd(client *clientv3.Client, picker *Picker, options WatchOptions) *Watcher {
	reader := tablestore.NewReader(client, options.Prefix, picker.origin)
	return watch(picker, options, func(ctx context.Context, w *Watcher) error {
		defer reader.Close()
		for {
			reading, cancel := context.WithTimeout(ctx, w.patience())
			table, err := reader.Read(reading)
			cancel()
			if err != nil {
				return err
			}
			w.accept(table)

			waiting, cancel := context.WithTimeout(ctx, min(w.options.Heartbeat, maxPollGap))
			reader.AwaitChange(waiting)
			cancel()
		}
	})
}
