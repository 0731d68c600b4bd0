//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/sluice-lb/sluice/tools/harness"
)

const (
	// quota is small so that it fills quickly, and leaves room for a few large tables.
	quota   = 128 << 20
	junkKey = "/junk"
)

// cluster is three etcd members, and the things that their operator does.
type cluster struct {
	version   string
	members   []*member
	endpoints []string
	client    *clientv3.Client // straight to the members
	snapshot  string
	users     []string // other than root; none without authentication
}

type member struct {
	*harness.Process
	dir      string
	identity []string // the flags that a restore shares
}

func (w *world) startEtcd(ctx context.Context) error {
	version, err := exec.Command("etcd", "--version").Output()
	if err != nil {
		return fmt.Errorf("etcd must be installed (on Debian, etcd-server and etcd-client): %w", err)
	}
	c := &cluster{snapshot: w.group.Path("snapshot")}
	c.version, _, _ = strings.Cut(string(version), "\n")
	var peers []string
	for i := range 3 {
		c.endpoints, peers = append(c.endpoints, harness.FreeAddress()), append(peers, fmt.Sprintf("etcd%d=http://%s", i, harness.FreeAddress()))
	}
	for i, peer := range peers {
		name, url, _ := strings.Cut(peer, "=")
		m, clients := &member{dir: w.group.Path(name)}, "http://"+c.endpoints[i]
		m.identity = []string{"--name", name, "--data-dir", m.dir, "--initial-cluster", strings.Join(peers, ","), "--initial-advertise-peer-urls", url}
		m.Process = w.group.Add(name, append([]string{
			"etcd", "--listen-peer-urls", url, "--listen-client-urls", clients, "--advertise-client-urls", clients,
			"--quota-backend-bytes", fmt.Sprint(quota), "--snapshot-count", "200", "--bcrypt-cost", "4",
		}, m.identity...)...)
		if err := m.Start(); err != nil {
			return err
		}
		c.members = append(c.members, m)
	}
	if err := c.reconnect(ctx); err != nil {
		return err
	}
	w.etcd = c
	if err := c.awaitMembers(ctx); err != nil || !w.auth {
		return err
	}
	return c.addUsers(ctx, "/live", "/large")
}

// raftLeader returns the index of the member that leads.
func (c *cluster) raftLeader(ctx context.Context) (leader int, err error) {
	err = harness.Retry(ctx, "a leader of etcd", func(ctx context.Context) error {
		for leader = range c.endpoints {
			if status, err := c.client.Status(ctx, c.endpoints[leader]); err != nil || status.Leader == status.Header.MemberId {
				return err
			}
		}
		return errors.New("there is none")
	})
	return leader, err
}

// awaitMembers waits until each member has caught up, which a linearizable read from it shows.
func (c *cluster) awaitMembers(ctx context.Context) error {
	for _, endpoint := range c.endpoints {
		alone, err := c.connect(ctx, endpoint)
		if err != nil {
			return err
		}
		err = harness.Retry(ctx, "the member at "+endpoint, func(ctx context.Context) error {
			_, err := alone.Get(ctx, junkKey, clientv3.WithCountOnly())
			return err
		})
		if _ = alone.Close(); err != nil {
			return err
		}
	}
	return nil
}

func (c *cluster) revision(ctx context.Context) (revision int64, err error) {
	err = harness.Retry(ctx, "reading etcd's revision", func(ctx context.Context) error {
		response, err := c.client.Get(ctx, junkKey, clientv3.WithCountOnly())
		if err == nil {
			revision = response.Header.Revision
		}
		return err
	})
	return revision, err
}

func (c *cluster) compact(ctx context.Context, revision int64) error {
	return harness.Retry(ctx, "compacting", func(ctx context.Context) error {
		if _, err := c.client.Compact(ctx, revision, clientv3.WithCompactPhysical()); !errors.Is(err, rpctypes.ErrCompacted) {
			return err
		}
		return nil
	})
}

func (c *cluster) revokeLeases(ctx context.Context) error {
	return harness.Retry(ctx, "revoking the leases", func(ctx context.Context) error {
		all, err := c.client.Leases(ctx)
		if err != nil {
			return err
		}
		for _, lease := range all.Leases {
			if _, err := c.client.Revoke(ctx, lease.ID); err != nil && !errors.Is(err, rpctypes.ErrLeaseNotFound) {
				return err
			}
		}
		return nil
	})
}

// fill overwrites one key until its history has used up the quota.
func (c *cluster) fill(ctx context.Context) error {
	junk := strings.Repeat("x", 1<<20)
	return harness.Retry(ctx, "filling the quota", func(ctx context.Context) (err error) {
		for err == nil {
			_, err = c.client.Put(ctx, junkKey, junk)
		}
		if errors.Is(err, rpctypes.ErrNoSpace) {
			return nil
		}
		return err
	})
}

// disarm follows a compaction.
func (c *cluster) disarm(ctx context.Context) error {
	return harness.Retry(ctx, "clearing the alarm", func(ctx context.Context) error {
		for _, endpoint := range c.endpoints {
			if _, err := c.client.Defragment(ctx, endpoint); err != nil {
				return err
			}
		}
		_, err := c.client.AlarmDisarm(ctx, &clientv3.AlarmMember{})
		return err
	})
}

func (c *cluster) save(ctx context.Context) error {
	args := []string{"--endpoints", c.endpoints[0], "snapshot", "save", c.snapshot}
	if len(c.users) > 0 {
		args = append(args, "--user", root+":"+password)
	}
	return harness.Run(ctx, "etcdctl", args...)
}

// restore does not bump the revision, so revisions and generations go backwards.
func (c *cluster) restore(ctx context.Context) error {
	tool := "etcdctl"
	if _, err := exec.LookPath("etcdutl"); err == nil {
		tool = "etcdutl" // from etcd 3.5
	}
	for _, m := range c.members {
		m.End(syscall.SIGKILL)
	}
	for _, m := range c.members {
		if err := os.RemoveAll(m.dir); err != nil {
			return err
		}
		if err := harness.Run(ctx, tool, append([]string{"snapshot", "restore", c.snapshot}, m.identity...)...); err != nil {
			return err
		}
		if err := m.Start(); err != nil {
			return err
		}
	}
	return errors.Join(c.awaitMembers(ctx), c.reconnect(ctx))
}
