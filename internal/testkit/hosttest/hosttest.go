// Package hosttest lays out the proc and sys files of a made-up machine.
package hosttest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sluice-lb/sluice/internal/measure/hoststat"
)

// Unified is the mount table of a machine with cgroup v2.
const Unified = "30 1 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"

// Machine is a directory that stands in for "/".
type Machine struct {
	hoststat.Host
	t *testing.T
}

// New returns an idle machine with eight processors.
func New(t *testing.T, mounts string) Machine {
	t.Helper()
	m := Machine{Host: hoststat.Host{Root: t.TempDir()}, t: t}
	m.Write("proc/1/mountinfo", mounts)
	if err := os.Symlink("1", filepath.Join(m.Root, "proc/self")); err != nil {
		t.Skip("no symbolic links:", err)
	}
	m.SetTicks(0)
	return m
}

// Write replaces a file.
func (m Machine) Write(name, text string) {
	m.t.Helper()
	name = filepath.Join(m.Root, name)
	_ = os.MkdirAll(filepath.Dir(name), 0o700)
	if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
		m.t.Fatal(err)
	}
}

// SetTicks says that each processor has been busy for so many hundredths of a second, and waited for I/O as long.
func (m Machine) SetTicks(ticks int) {
	m.t.Helper()
	var stat strings.Builder
	for id := range 8 {
		fmt.Fprintf(&stat, "cpu%d %d 0 0 9000 %[2]d 0 0 0 0 0\n", id, ticks)
	}
	m.Write("proc/stat", stat.String())
}

// SetUsage sets the CPU time of a v2 cgroup.
func (m Machine) SetUsage(group string, seconds float64) {
	m.t.Helper()
	m.Write("sys/fs/cgroup"+group+"/cpu.stat", fmt.Sprintf("core_sched.usage_usec 7\nusage_usec %.0f\nuser_usec 1\n", seconds*1e6))
}

// SetProcess makes a process with one thread, in a state such as "R".
func (m Machine) SetProcess(pid int, state, group string, started, ticks int, children string) {
	m.t.Helper()
	stat := fmt.Sprintf("%d (a) R b) %s 1 1 1 0 -1 0 0 0 0 0 %d 0 0 0 20 0 1 0 %d%s\n", pid, state, ticks, started, strings.Repeat(" 0", 30))
	dir := fmt.Sprintf("proc/%d/", pid)
	m.Write(dir+"stat", stat)
	m.Write(dir+"status", "Cpus_allowed_list:\t0-5\n")
	m.Write(dir+"cgroup", "0::"+group+"\n")
	m.Write(fmt.Sprintf("%stask/%d/stat", dir, pid), stat)
	m.Write(fmt.Sprintf("%stask/%d/children", dir, pid), children)
}
