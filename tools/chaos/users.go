//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	"github.com/sluice-lb/sluice/tools/harness"
)

const (
	// password is every user's. The cluster lives on loopback, for the length of a run.
	password  = "chaos"
	root      = "root"
	loginTime = 5 * time.Second

	// In calmTime with no fault, the six clients may log in calmLogins times: a starved one may replace a stream.
	calmTime, calmLogins = 4 * time.Second, 8
)

// Each fleet has a user that may write its prefix, and one that may only read it.
func writerOf(prefix string) string { return prefix[1:] + "-optimizer" }
func readerOf(prefix string) string { return prefix[1:] + "-scheduler" }

// connect logs in as root, if the cluster has users.
func (c *cluster) connect(ctx context.Context, endpoints ...string) (client *clientv3.Client, err error) {
	err = harness.Retry(ctx, "logging in to etcd", func(context.Context) (err error) {
		client, err = tablestore.Connect(endpoints, func(config *clientv3.Config) {
			if len(c.users) > 0 {
				config.Username, config.Password, config.DialTimeout = root, password, loginTime
			}
		})
		return err
	})
	return client, err
}

// reconnect gives the driver a new client, and so a new token.
func (c *cluster) reconnect(ctx context.Context) error {
	client, err := c.connect(ctx, c.endpoints...)
	if err != nil {
		return err
	}
	if c.client != nil {
		_ = c.client.Close()
	}
	c.client = client
	return nil
}

func (c *cluster) addUsers(ctx context.Context, prefixes ...string) error {
	add := func(name, prefix string, access clientv3.PermissionType) error {
		_, userErr := c.client.UserAdd(ctx, name, password)
		_, roleErr := c.client.RoleAdd(ctx, name)
		_, accessErr := c.client.RoleGrantPermission(ctx, name, prefix+"/", clientv3.GetPrefixRangeEnd(prefix+"/"), access)
		_, grantErr := c.client.UserGrantRole(ctx, name, name)
		return errors.Join(userErr, roleErr, accessErr, grantErr)
	}
	read, write := clientv3.PermissionType(clientv3.PermRead), clientv3.PermissionType(clientv3.PermReadWrite)
	err := add(root, "", write)
	for _, prefix := range prefixes {
		err = errors.Join(err, add(writerOf(prefix), prefix, write), add(readerOf(prefix), prefix, read))
		c.users = append(c.users, writerOf(prefix), readerOf(prefix))
	}
	if err == nil {
		_, err = c.client.AuthEnable(ctx)
	}
	if err != nil {
		return fmt.Errorf("give etcd its users: %w", err)
	}
	return c.reconnect(ctx)
}

// voidTokens sets each password again, which ends every token that was given for it.
func (w *world) voidTokens(ctx context.Context) (time.Duration, error) {
	for _, name := range w.etcd.users {
		if err := harness.Retry(ctx, "setting a password", func(ctx context.Context) error {
			_, err := w.etcd.client.UserChangePassword(ctx, name, password)
			return err
		}); err != nil {
			return 0, err
		}
	}
	return w.awaitSchedulers(ctx, w.live, time.Now())
}

// checkCalm fails if clients log in while nothing is wrong. It returns how often they did.
func (c *cluster) checkCalm(ctx context.Context) (int, error) {
	before, err := c.logins(ctx)
	if err != nil {
		return 0, err
	}
	harness.Sleep(ctx, calmTime)
	after, err := c.logins(ctx)
	if err == nil && (before == 0 || after-before > calmLogins) {
		err = fmt.Errorf("etcd counted %d logins up to a calm of %v, and %d during it", before, calmTime, after-before)
	}
	return after - before, err
}

// logins is the members' own count, since they started.
func (c *cluster) logins(ctx context.Context) (total int, err error) {
	for _, endpoint := range c.endpoints {
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+endpoint+"/metrics", nil)
		if err != nil {
			return 0, err
		}
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			return 0, err
		}
		parser := expfmt.NewTextParser(model.UTF8Validation)
		families, err := parser.TextToMetricFamilies(response.Body)
		if _ = response.Body.Close(); err != nil {
			return 0, err
		}
		for _, series := range families["grpc_server_started_total"].GetMetric() {
			for _, label := range series.GetLabel() {
				if label.GetValue() == "Authenticate" {
					total += int(series.GetCounter().GetValue())
				}
			}
		}
	}
	return total, nil
}
