// Package hoststat reads what Linux counts: CPU time and limits from cgroups (v1, v2 or both) and
// /proc, and disk time from /proc/diskstats. What cannot be read is an error, never a zero.
package hoststat

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"github.com/prometheus/procfs"
)

// Host is a machine.
type Host struct {
	// Root is the directory that holds proc and sys. Empty means "/".
	Root string
}

func (h Host) path(elements ...string) string {
	return filepath.Join(cmp.Or(h.Root, "/"), filepath.Join(elements...))
}

// Target is whose CPU time is read. At most one field is set; with none it is the whole machine.
type Target struct {
	// Cgroup is a path as in /proc/PID/cgroup, or a directory under a cgroup mount.
	Cgroup string
	// PID is a process, which counts with its descendants.
	PID int
	// PIDFile holds a PID.
	PIDFile string
}

// Counter is a running total of CPU time.
type Counter struct {
	source  string
	seconds float64
}

// Since returns the seconds added since an earlier reading. They are unknown if the total fell
// or now counts something else, as after a restart.
func (c Counter) Since(earlier Counter) (seconds float64, known bool) {
	if c.source == "" || c.source != earlier.source || c.seconds < earlier.seconds {
		return 0, false
	}
	return c.seconds - earlier.seconds, true
}

// Usage is one reading of a target.
type Usage struct {
	Counter

	groups    membership // nil for the whole machine
	processes []procfs.Proc
}

// Contains says whether the other target's time is part of this one's.
func (u Usage) Contains(other Usage) bool {
	switch {
	case u.processes != nil:
		return other.processes != nil && slices.ContainsFunc(u.processes, func(p procfs.Proc) bool { return p.PID == other.processes[0].PID })
	case u.groups != nil:
		return other.groups.under(u.groups[accounting])
	default:
		return true
	}
}

// Pool is the tightest bound on a target's CPU: a quota, its own or inherited, or a set of processors.
// Its Usage is that of everything under the bound, the target included.
type Pool struct {
	Usage
	// Cores is the bound, which may be fractional.
	Cores float64
}

// Usage reads the CPU time that a target has had.
func (h Host) Usage(target Target) (Usage, error) {
	switch {
	case target.Cgroup != "":
		tree, err := h.cgroups()
		if err != nil {
			return Usage{}, err
		}
		return tree.usage(tree.resolve(target.Cgroup))
	case target != Target{}:
		return h.processUsage(target)
	default:
		processors, err := h.processors()
		usage := Usage{Counter: Counter{source: fmt.Sprint(len(processors), " processors")}}
		for _, id := range slices.Sorted(maps.Keys(processors)) {
			usage.seconds += busy(processors[id])
		}
		return usage, err
	}
}

// Pool finds and reads the pool of a target that has been read.
func (h Host) Pool(of Usage) (Pool, error) {
	processors, err := h.processors()
	if err != nil {
		return Pool{}, err
	}
	tree, err := h.cgroups()
	if err != nil {
		return Pool{}, err
	}
	allowed, err := tree.allowed(of)
	if err != nil {
		return Pool{}, err
	}
	var pool Pool
	for _, id := range slices.Sorted(maps.Keys(processors)) {
		if allowed == nil || allowed(id) {
			pool.Cores++
			pool.source += fmt.Sprint(id, ",")
			// Time that the hypervisor took is as lost to the target as a neighbour's.
			pool.seconds += busy(processors[id]) + processors[id].Steal
		}
	}
	if pool.Cores == 0 {
		return Pool{}, fmt.Errorf("%s lists none of the target's processors", h.path("proc/stat"))
	}
	group, cores, err := tree.tightestQuota(of.groups)
	if err != nil || cores >= pool.Cores {
		return pool, err
	}
	usage, err := tree.usage(group)
	return Pool{Usage: usage, Cores: cores}, err
}

func (h Host) processors() (map[int64]procfs.CPUStat, error) {
	proc, err := procfs.NewFS(h.path("proc"))
	if err != nil {
		return nil, err
	}
	stat, err := proc.Stat()
	if err == nil && len(stat.CPU) == 0 {
		err = fmt.Errorf("%s lists no processors", h.path("proc/stat"))
	}
	return stat.CPU, err
}

// busy leaves out waiting for I/O, during which a processor is free. Guests are counted in User and Nice.
func busy(cpu procfs.CPUStat) float64 {
	return cpu.User + cpu.Nice + cpu.System + cpu.IRQ + cpu.SoftIRQ
}
