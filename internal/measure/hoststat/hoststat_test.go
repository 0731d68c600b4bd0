package hoststat_test

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/sluice-lb/sluice/internal/measure/hoststat"
	"github.com/sluice-lb/sluice/internal/testkit/hosttest"
)

func read(t *testing.T, host hoststat.Host, target hoststat.Target) (hoststat.Usage, hoststat.Pool) {
	t.Helper()
	usage, err := host.Usage(target)
	if err != nil {
		t.Fatal(err)
	}
	pool, err := host.Pool(usage)
	if err != nil {
		t.Fatal(err)
	}
	return usage, pool
}

func wantSince(t *testing.T, now, earlier hoststat.Usage, want float64) {
	t.Helper()
	if got, known := now.Since(earlier.Counter); known == math.IsNaN(want) || known && math.Abs(got-want) > 1e-9 {
		t.Errorf("%v seconds (known: %v), want %v", got, known, want)
	}
}

func TestTheTightestBoundCounts(t *testing.T) {
	for name, c := range map[string]struct {
		files        map[string]string
		cores, spent float64
	}{
		"none":      {map[string]string{"shop/web/cpu.max": "max 100000"}, 8, 8},
		"own":       {map[string]string{"shop/web/cpu.max": "25000 50000", "shop/cpu.max": "250000 100000"}, 0.5, 1},
		"inherited": {map[string]string{"shop/web/cpu.max": "400000 100000", "shop/cpu.max": "250000 100000"}, 2.5, 2},
		"equal":     {map[string]string{"shop/web/cpu.max": "250000 100000", "shop/cpu.max": "250000 100000"}, 2.5, 2},
		"cpuset":    {map[string]string{"shop/web/cpu.max": "400000 100000", "shop/cpuset.cpus.effective": "0-1,6"}, 3, 3},
		"too large": {map[string]string{"shop/web/cpu.max": "6400000 100000"}, 8, 8},
	} {
		t.Run(name, func(t *testing.T) {
			m := hosttest.New(t, hosttest.Unified)
			for file, text := range c.files {
				m.Write("sys/fs/cgroup/"+file, text+"\n")
			}
			m.SetUsage("/shop/web", 10)
			m.SetUsage("/shop", 10)
			usage, pool := read(t, m.Host, hoststat.Target{Cgroup: "shop/web/"})
			m.SetUsage("/shop/web", 11)
			m.SetUsage("/shop", 12)
			m.SetTicks(100)
			usageNow, poolNow := read(t, m.Host, hoststat.Target{Cgroup: "/sys/fs/cgroup/shop/web"})
			wantSince(t, usageNow, usage, 1)
			wantSince(t, poolNow.Usage, pool.Usage, c.spent)
			if pool.Cores != c.cores || !pool.Contains(usage) {
				t.Errorf("%v cores, want %v", pool.Cores, c.cores)
			}
		})
	}
}

func TestVersion1InsideAContainer(t *testing.T) {
	m := hosttest.New(t, "31 1 0:27 /docker/abc /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct\n")
	const dir = "sys/fs/cgroup/cpu,cpuacct/"
	m.Write(dir+"cpu.cfs_quota_us", "150000\n")
	m.Write(dir+"cpu.cfs_period_us", "100000\n")
	m.Write(dir+"cpuacct.usage", "1000000000\n")
	m.SetProcess(7, "S", "", 1, 0, "")
	m.Write("proc/7/cgroup", "3:cpu,cpuacct:/docker/abc\n")
	_, before := read(t, m.Host, hoststat.Target{PID: 7})
	m.Write(dir+"cpuacct.usage", "1250000000\n")
	_, pool := read(t, m.Host, hoststat.Target{Cgroup: "/sys/fs/cgroup/cpu,cpuacct"})
	wantSince(t, pool.Usage, before.Usage, 0.25)
	if pool.Cores != 1.5 {
		t.Errorf("%v cores", pool.Cores)
	}
}

func TestAProcessCountsWithItsWorkers(t *testing.T) {
	m := hosttest.New(t, hosttest.Unified)
	m.Write("web.pid", " 7\r\n/var/lib/web\n")
	target := hoststat.Target{PIDFile: filepath.Join(m.Root, "web.pid")}
	set := func(started, ticks int) (hoststat.Usage, hoststat.Pool) {
		m.SetProcess(7, "S", "/", started, 0, "8 9 404")
		m.SetProcess(8, "R", "/", started, ticks, "")
		m.SetProcess(9, "R", "/", started, ticks, "")
		return read(t, m.Host, target)
	}
	first, pool := set(1, 100)
	second, _ := set(1, 150)
	wantSince(t, second, first, 1)
	wantSince(t, first, second, math.NaN())
	restarted, _ := set(2, 900)
	wantSince(t, restarted, second, math.NaN())
	if pool.Cores != 6 || m.Runnable(second) != 2 {
		t.Errorf("%v cores, %d runnable", pool.Cores, m.Runnable(second))
	}
}

func TestUnreadableIsAnError(t *testing.T) {
	m := hosttest.New(t, hosttest.Unified)
	m.Write("sys/fs/cgroup/odd/cpu.stat", "user_usec 5\n")
	for _, target := range []hoststat.Target{{Cgroup: "/gone"}, {Cgroup: "/odd"}, {PID: 404}, {PIDFile: filepath.Join(m.Root, "proc/stat")}} {
		if _, err := m.Usage(target); err == nil {
			t.Errorf("%+v was read", target)
		}
	}
	m.SetUsage("/web", 1)
	m.Write("sys/fs/cgroup/web/cpu.max", "0 0\n")
	usage, _ := m.Usage(hoststat.Target{Cgroup: "/web"})
	if pool, err := m.Pool(usage); err == nil {
		t.Errorf("got %+v", pool)
	}
}

func TestDisks(t *testing.T) {
	m := hosttest.New(t, hosttest.Unified)
	m.Write("sys/block/sda/queue/rotational", "1\n")
	m.Write("sys/block/vda/queue/rotational", "1\n")
	set := func(reads, busy, weighted uint64) hoststat.Disk {
		m.Write("proc/diskstats", fmt.Sprintf("8 1 sda1 %d 0 0 0 0 0 0 0 0 %d %d\n254 0 vda 1 0 0 0 0 0 0 0 0 1 1 0 0 0 0 0 0\n", reads, busy, weighted))
		disk, err := m.Disk("/dev/sda1")
		if err != nil || !disk.Serial {
			t.Fatal(disk, err)
		}
		return disk
	}
	before := set(100, 1<<32-100, 1<<32-200)
	if spent, known := set(110, 300, 1000).Since(before, 1); !known || spent != (hoststat.DiskTime{Busy: 0.4, Requests: 1.2}) {
		t.Errorf("across a wrap: %+v, %v", spent, known)
	}
	before = set(100, 50_000, 50_000)
	for _, reads := range []uint64{5, 500} {
		if spent, known := set(reads, 300, 300).Since(before, 1); known {
			t.Errorf("across a reset: %+v", spent)
		}
	}
	if virtual, err := m.Disk("vda"); err != nil || virtual.Serial {
		t.Error(virtual, err)
	}
	if _, err := m.Disk("sdz"); err == nil {
		t.Error("a missing disk was read")
	}
}

func TestThisProcess(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("needs /proc")
	}
	var host hoststat.Host
	first, pool := read(t, host, hoststat.Target{PID: os.Getpid()})
	if pool.Cores <= 0 || pool.Cores > float64(runtime.NumCPU()) {
		t.Errorf("%v cores", pool.Cores)
	}
	for spent := 0.0; spent < 0.03; { // reading is work enough
		usage, _ := read(t, host, hoststat.Target{PID: os.Getpid()})
		var known bool
		if spent, known = usage.Since(first.Counter); !known {
			t.Fatal("the time is unknown")
		}
	}
}
