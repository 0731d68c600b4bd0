package hoststat

import (
	"fmt"
	"math"
	"os"
	"strings"

	"github.com/prometheus/procfs/blockdevice"
)

// maxInFlight is more requests than any device holds at once.
const maxInFlight = 1 << 16

// Disk is one reading of a block device.
type Disk struct {
	// Serial says that the device is a spinning disk, which serves one request at a time.
	// For any other, time with a request outstanding says nothing about saturation.
	Serial bool

	stats blockdevice.IOStats
}

// DiskTime is what a device did between two readings.
type DiskTime struct {
	// Busy is the seconds during which some request was outstanding.
	Busy float64
	// Requests is the sum over requests of the seconds for which each was outstanding.
	Requests float64
}

// Disk reads a device by its name in /proc/diskstats, with or without "/dev/".
func (h Host) Disk(device string) (Disk, error) {
	device = strings.TrimPrefix(device, "/dev/")
	// Only proc is read through this, so a missing sys is no obstacle.
	files, err := blockdevice.NewFS(h.path("proc"), h.path("proc"))
	if err != nil {
		return Disk{}, err
	}
	all, err := files.ProcDiskstats()
	if err != nil {
		return Disk{}, err
	}
	var names []string
	for _, stats := range all {
		if stats.DeviceName == device {
			return Disk{Serial: h.spins(device), stats: stats.IOStats}, nil
		}
		names = append(names, stats.DeviceName)
	}
	return Disk{}, fmt.Errorf("no device %q among %q", device, names)
}

// spins goes by the name as well, because virtual disks and arrays often claim to rotate.
func (h Host) spins(device string) bool {
	if !strings.HasPrefix(device, "sd") && !strings.HasPrefix(device, "hd") {
		return false
	}
	flag, _ := os.ReadFile(h.path("sys/block", strings.TrimRight(device, "0123456789"), "queue/rotational"))
	return strings.TrimSpace(string(flag)) == "1"
}

// Since returns the time spent since a reading so many seconds earlier. It is unknown after a reset.
func (d Disk) Since(earlier Disk, elapsed float64) (spent DiskTime, known bool) {
	now, then := d.stats, earlier.stats
	spent = DiskTime{Busy: wrapped(now.IOsTotalTicks, then.IOsTotalTicks), Requests: wrapped(now.WeightedIOTicks, then.WeightedIOTicks)}
	// Counts of requests have 64 bits, so they fall only on a reset. Ticks are credited late, hence the slack.
	if now.ReadIOs < then.ReadIOs || now.WriteIOs < then.WriteIOs || spent.Busy > 2*elapsed+1 || spent.Requests > maxInFlight*(elapsed+1) {
		return DiskTime{}, false
	}
	spent.Busy = min(spent.Busy, elapsed)
	return spent, true
}

// wrapped returns the seconds between two totals of milliseconds, which the kernel prints in 32 bits.
func wrapped(now, then uint64) float64 {
	return float64((now-then)&math.MaxUint32) / 1000
}
