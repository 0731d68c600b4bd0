package hoststat_test

import (
	"testing"

	"github.com/sluice-lb/sluice/internal/measure/hoststat"
	"github.com/sluice-lb/sluice/internal/testkit/hosttest"
)

// FuzzDiskstats holds the time between any two readings to be unknown, or possible.
func FuzzDiskstats(f *testing.F) {
	f.Add("8 0 sda 1 0 0 0 1 0 0 0 0 4294967000 10\n", "8 0 sda 2 0 0 0 2 0 0 0 0 200 900 0 0 0 0 0 0\n")
	f.Add("8 0 sda 9 0 0 0 9 0 0 0 0 500 500\n", "8 0 sda 1 0 0 0 1 0 0 0 0 1 18446744073709551615\n")
	f.Add("8 0 sda\n", "8 0 sda -1 x")
	f.Fuzz(func(t *testing.T, first, second string) {
		machine := hosttest.New(t, hosttest.Unified)
		var readings []hoststat.Disk
		for _, text := range []string{first, second} {
			machine.Write("proc/diskstats", text)
			disk, err := machine.Disk("sda")
			if err != nil {
				return
			}
			readings = append(readings, disk)
		}
		if spent, known := readings[1].Since(readings[0], 1); known && (spent.Busy < 0 || spent.Busy > 1 || spent.Requests < 0 || spent.Requests > 1e6) {
			t.Errorf("in one second: %+v", spent)
		}
	})
}

// FuzzCgroup holds whatever is read from a group's files to give some of the machine's eight processors.
func FuzzCgroup(f *testing.F) {
	f.Add("usage_usec 1500000\nuser_usec 1\n", "150000 100000\n", "0-3,6\n")
	f.Add("core_sched.usage_usec 7\nusage_usec 18446744073709551615", "max 100000", "")
	f.Add("usage_usec 1", "1 0", "7-0,-1")
	f.Add("usage_usec 1", "1 18446744073709551615", "0-2147483647")
	f.Fuzz(func(t *testing.T, stat, quota, processors string) {
		machine := hosttest.New(t, hosttest.Unified)
		for file, text := range map[string]string{"cpu.stat": stat, "cpu.max": quota, "cpuset.cpus.effective": processors} {
			machine.Write("sys/fs/cgroup/web/"+file, text)
		}
		usage, err := machine.Usage(hoststat.Target{Cgroup: "/web"})
		if err != nil {
			return
		}
		if pool, err := machine.Pool(usage); err == nil && (!(pool.Cores > 0) || pool.Cores > 8) {
			t.Errorf("%v cores", pool.Cores)
		}
	})
}
