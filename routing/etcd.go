package routing

import (
	"context"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
)

// WatchEtcd feeds the picker from etcd, reading only its origin's rows. It needs only read access
// to the prefix, and it outlasts compaction, restarts and a restore from a snapshot.
func WatchEtcd(client *clientv3.Client, picker *Picker, options WatchOptions) *Watcher {
	reader := tablestore.NewReader(client, options.Prefix, picker.origin)
	return watch(picker, options, func(ctx context.Context, w *Watcher) error {
		for {
			reading, cancel := context.WithTimeout(ctx, w.patience())
			table, err := reader.Read(reading)
			cancel()
			if err != nil {
				return err
			}
			w.accept(table)

			waiting, cancel := context.WithTimeout(ctx, w.options.Heartbeat)
			if !reader.AwaitChange(waiting) {
				// A watch that breaks at once must not make this loop spin.
				pause(waiting, w.options.Heartbeat/10)
			}
			cancel()
		}
	})
}
