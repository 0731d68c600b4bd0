//go:build linux

package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
)

const (
	cgroupMount = "/sys/fs/cgroup"
	// quotaPeriod, in microseconds, is short so that a quota acts like a slower CPU.
	quotaPeriod = 10_000
)

// cgroups creates groups, under v1 or v2, and removes only those.
type cgroups struct{ made []string }

func unified() bool {
	_, err := os.Stat(filepath.Join(cgroupMount, "cgroup.controllers"))
	return err == nil
}

// dirs are a group's directories. The first is that of the quota.
func dirs(group string) []string {
	if unified() {
		return []string{filepath.Join(cgroupMount, group)}
	}
	return []string{filepath.Join(cgroupMount, "cpu", group), filepath.Join(cgroupMount, "cpuacct", group)}
}

func set(dir, file, value string) error {
	return os.WriteFile(filepath.Join(dir, file), []byte(value), 0o600)
}

func (c *cgroups) create(group string) error {
	for i, dir := range dirs(group) {
		// The two v1 controllers often share a mount.
		if err := os.Mkdir(dir, 0o755); err == nil {
			c.made = append(c.made, dir)
		} else if i == 0 || !errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("creating a cgroup, which takes root: %w", err)
		}
	}
	return nil
}

// createParent creates a group that will hold other groups, with a quota unless cores is 0.
func (c *cgroups) createParent(group string, cores float64) error {
	err := c.create(group)
	dir, quota := dirs(group)[0], int(cores*quotaPeriod)
	if err == nil && unified() {
		err = set(dir, "cgroup.subtree_control", "+cpu")
	}
	// Weights follow the quotas, so that a machine that cannot honour them slows every site alike.
	switch {
	case err != nil || cores == 0:
		return err
	case unified():
		return errors.Join(set(dir, "cpu.max", fmt.Sprint(quota, quotaPeriod)), set(dir, "cpu.weight", strconv.Itoa(int(100*cores))))
	default:
		return errors.Join(set(dir, "cpu.cfs_period_us", strconv.Itoa(quotaPeriod)), set(dir, "cpu.cfs_quota_us", strconv.Itoa(quota)),
			set(dir, "cpu.shares", strconv.Itoa(int(1024*cores))))
	}
}

// createFor creates a group and moves a process into it.
func (c *cgroups) createFor(group string, pid int) error {
	err := c.create(group)
	for _, dir := range dirs(group) {
		if err == nil {
			err = set(dir, "cgroup.procs", strconv.Itoa(pid))
		}
	}
	return err
}

func (c *cgroups) remove() (err error) {
	for _, dir := range slices.Backward(c.made) {
		err = errors.Join(err, os.Remove(dir))
	}
	return err
}
