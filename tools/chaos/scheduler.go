//go:build linux

package main

import (
	"bytes"
	"context"
	"encoding/json"
	"os"
	"strings"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/routing"
	"github.com/sluice-lb/sluice/tools/harness"
)

// news is one line of a scheduler's output: a table that it took, or the outcome of some picks.
type news struct {
	Edition edition
	Rows    string
	Picks   int
	Failure string
}

// schedule is the scheduler's process. Once it has rows, it keeps picking for every class in them.
func schedule(ctx context.Context, source, addresses, prefix, origin, user string) error {
	tell := func(n news) { _ = json.NewEncoder(os.Stdout).Encode(n) }
	picker := routing.NewPicker(origin, routing.PickerOptions{})
	options := routing.WatchOptions{Prefix: prefix, OnTable: func(table *sluicev1.Table) {
		tell(news{Edition: edition{table.GetGeneration(), table.GetPublishedAt().AsTime().UnixNano()}, Rows: fingerprint(table.GetRouting())})
	}}
	var watcher *routing.Watcher
	if source == "etcd" {
		// These are etcd's defaults, with no keepalive. Without a user the password is ignored.
		client, err := clientv3.New(clientv3.Config{Endpoints: strings.Split(addresses, ","), Username: user, Password: password})
		if err != nil {
			return err
		}
		watcher = routing.WatchEtcd(client, picker, options)
	} else {
		servers, err := routing.DialServers(addresses)
		if err != nil {
			return err
		}
		options.Heartbeat = time.Second
		watcher = routing.WatchServer(servers, picker, options)
	}
	defer watcher.Close()
	// A new fleet's first table may come before this origin's agent has reported.
	if err := harness.Await(ctx, "a table", func() bool { return len(picker.Table().GetRouting()) > 0 }); err != nil {
		return err
	}
	const batch = 50
	for rows, n := picker.Table().GetRouting(), 0; ctx.Err() == nil; harness.Sleep(ctx, 50*time.Millisecond) {
		outcome := news{Picks: batch}
		for range batch {
			choice, err := picker.Pick(rows[n%len(rows)].GetClass())
			if n++; err != nil {
				outcome.Failure = err.Error()
			}
			choice.Done(nil)
		}
		tell(outcome)
	}
	return nil
}

// scheduler is the driver's side of such a process.
type scheduler struct {
	*harness.Process
	link *link

	mu       sync.Mutex // guards the fields below
	unread   []byte
	latest   edition
	tables   []news
	picks    int
	failures []string
}

// Write takes the process's output.
func (s *scheduler) Write(output []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.unread = append(s.unread, output...); ; {
		line, rest, whole := bytes.Cut(s.unread, []byte("\n"))
		if !whole {
			return len(output), nil
		}
		var n news
		if err := json.Unmarshal(line, &n); err != nil {
			n.Failure = err.Error()
		}
		if s.unread, s.picks = rest, s.picks+n.Picks; n.Failure != "" {
			s.failures = append(s.failures, n.Failure)
		} else if n.Rows != "" {
			s.latest, s.tables = n.Edition, append(s.tables, n)
		}
	}
}

// has says whether the scheduler has that table or a later one.
func (s *scheduler) has(table edition) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.latest.Published >= table.Published
}
