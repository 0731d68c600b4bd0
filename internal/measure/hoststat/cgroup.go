package hoststat

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"math"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"
)

// Under v1 each of these controllers may have a hierarchy of its own. Under v2 there is one.
const (
	accounting = "cpuacct"
	quotas     = "cpu"
	cpusets    = "cpuset"
	unified    = ""
)

var hierarchies = []string{accounting, quotas, cpusets, unified}

// membership is a target's group in each hierarchy.
type membership map[string]string

func (m membership) under(group string) bool {
	return m != nil && (within(m[accounting], group) || within(m[unified], group))
}

func within(name, ancestor string) bool {
	return name == ancestor || name != "" && strings.HasPrefix(name, strings.TrimSuffix(ancestor, "/")+"/")
}

// cgroups is where each hierarchy is mounted.
type cgroups struct {
	host   Host
	mounts map[string]*procfs.MountInfo
}

func (h Host) cgroups() (cgroups, error) {
	proc, err := procfs.NewFS(h.path("proc"))
	if err != nil {
		return cgroups{}, err
	}
	self, err := proc.Self()
	if err != nil {
		return cgroups{}, err
	}
	mounts, err := self.MountInfo()
	tree := cgroups{host: h, mounts: map[string]*procfs.MountInfo{}}
	for _, mount := range mounts {
		for _, hierarchy := range hierarchies {
			_, listed := mount.SuperOptions[hierarchy]
			holds := mount.FSType == "cgroup" && listed && hierarchy != unified || mount.FSType == "cgroup2" && hierarchy == unified
			// Of several mounts, the one nearest the root shows the most ancestors.
			if old := tree.mounts[hierarchy]; holds && (old == nil || len(mount.Root) < len(old.Root)) {
				tree.mounts[hierarchy] = mount
			}
		}
	}
	return tree, err
}

// resolve turns what a user wrote into a group's path.
func (c cgroups) resolve(name string) string {
	name = path.Join("/", name)
	for _, hierarchy := range hierarchies {
		if mount := c.mounts[hierarchy]; mount != nil && within(name, mount.MountPoint) {
			return path.Join(mount.Root, strings.TrimPrefix(name, mount.MountPoint))
		}
	}
	return name
}

// dir is a group's directory, or empty if no mount shows it.
func (c cgroups) dir(hierarchy, group string) string {
	mount := c.mounts[hierarchy]
	if mount == nil || !within(group, mount.Root) {
		return ""
	}
	return c.host.path(mount.MountPoint, strings.TrimPrefix(group, mount.Root))
}

func (c cgroups) read(hierarchy, group, file string) (string, error) {
	dir := c.dir(hierarchy, group)
	if dir == "" {
		return "", fmt.Errorf("no cgroup mount shows it: %w", fs.ErrNotExist)
	}
	text, err := os.ReadFile(path.Join(dir, file))
	return strings.TrimSpace(string(text)), err
}

// lineage yields a group and then its ancestors.
func lineage(group string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for strings.HasPrefix(group, "/") && yield(group) && group != "/" {
			group = path.Dir(group)
		}
	}
}

func (c cgroups) usage(group string) (Usage, error) {
	hierarchy, perSecond := accounting, 1e9
	text, err := c.read(accounting, group, "cpuacct.usage")
	if errors.Is(err, fs.ErrNotExist) && c.mounts[unified] != nil {
		hierarchy, perSecond = unified, 1e6
		text, err = c.read(unified, group, "cpu.stat")
		_, text, _ = strings.Cut("\n"+text, "\nusage_usec ")
		text, _, _ = strings.Cut(text, "\n")
	}
	total, malformed := strconv.ParseUint(text, 10, 64)
	if err := cmp.Or(err, malformed); err != nil {
		return Usage{}, fmt.Errorf("CPU time of cgroup %q: %w", group, err)
	}
	return Usage{
		Counter: Counter{source: c.dir(hierarchy, group), seconds: float64(total) / perSecond},
		groups:  membership{accounting: group, quotas: group, cpusets: group, unified: group},
	}, nil
}

// tightestQuota returns the least quota over a group and its visible ancestors, or infinity.
// Of equal ones it takes the outermost, which the most neighbours share.
func (c cgroups) tightestQuota(of membership) (tightest string, least float64, err error) {
	hierarchy := quotas
	if c.mounts[quotas] == nil {
		hierarchy = unified
	}
	least = math.Inf(1)
	for group := range lineage(of[hierarchy]) {
		cores, err := c.quota(hierarchy, group)
		if err != nil {
			return "", 0, fmt.Errorf("CPU quota of cgroup %q: %w", group, err)
		}
		if cores <= least {
			tightest, least = group, cores
		}
	}
	return tightest, least, nil
}

func (c cgroups) quota(hierarchy, group string) (cores float64, err error) {
	var quota, period string
	if hierarchy == unified {
		quota, err = c.read(hierarchy, group, "cpu.max")
		quota, period, _ = strings.Cut(quota, " ")
	} else if quota, err = c.read(hierarchy, group, "cpu.cfs_quota_us"); err == nil {
		period, err = c.read(hierarchy, group, "cpu.cfs_period_us")
	}
	// The file is absent at the root, and where the controller is off.
	if errors.Is(err, fs.ErrNotExist) || quota == "max" || quota == "-1" {
		return math.Inf(1), nil
	} else if err != nil {
		return 0, err
	}
	allowance, _ := strconv.ParseUint(quota, 10, 64)
	each, _ := strconv.ParseUint(period, 10, 64)
	if allowance == 0 || each == 0 {
		return 0, fmt.Errorf("%q every %q is not a quota", quota, period)
	}
	return float64(allowance) / float64(each), nil
}

// allowed returns a test for the processors on which a target may run, or nil for all.
func (c cgroups) allowed(target Usage) (func(id int64) bool, error) {
	if target.processes != nil {
		// A process's affinity already lies within its cpuset.
		status, err := target.processes[0].NewStatus()
		if err != nil || len(status.CpusAllowedList) == 0 {
			return nil, err
		}
		return func(id int64) bool { return slices.Contains(status.CpusAllowedList, uint64(id)) }, nil
	}
	hierarchy, file := cpusets, "cpuset.effective_cpus"
	if c.mounts[cpusets] == nil {
		hierarchy, file = unified, "cpuset.cpus.effective"
	}
	for group := range lineage(target.groups[hierarchy]) {
		list, err := c.read(hierarchy, group, file)
		if err == nil && list != "" {
			return parseCPUList(list)
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return nil, nil
}

// parseCPUList reads text such as "0-3,8".
func parseCPUList(list string) (func(id int64) bool, error) {
	var spans [][2]int64
	for span := range strings.SplitSeq(list, ",") {
		from, to, _ := strings.Cut(span, "-")
		first, badFirst := strconv.ParseInt(from, 10, 32)
		last, badLast := strconv.ParseInt(cmp.Or(to, from), 10, 32)
		if badFirst != nil || badLast != nil {
			return nil, fmt.Errorf("%q is not a list of processors", list)
		}
		spans = append(spans, [2]int64{first, last})
	}
	return func(id int64) bool {
		return slices.ContainsFunc(spans, func(span [2]int64) bool { return span[0] <= id && id <= span[1] })
	}, nil
}
