//go:build linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/internal/testkit/benchfleet"
)

// BenchmarkSolveAtScale times the built command, reading and printing included.
func BenchmarkSolveAtScale(b *testing.B) {
	const seeds = 3
	binary := filepath.Join(b.TempDir(), "sluice")
	if out, err := exec.Command("go", "build", "-o", binary, ".").CombinedOutput(); err != nil {
		b.Fatalf("%v: %s", err, out)
	}
	for _, load := range []float64{0.6, 0.9} {
		b.Run(fmt.Sprint("load=", load), func(b *testing.B) {
			var small, large, peak float64
			for seed := range uint64(seeds) {
				seconds, _ := timeSolveCommand(b, binary, 1000, seed+1, load)
				small += seconds / seeds
				seconds, mebibytes := timeSolveCommand(b, binary, 10000, seed+1, load)
				large, peak = large+seconds/seeds, max(peak, mebibytes)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(small, "1000-sites-s")
			b.ReportMetric(large, "10000-sites-s")
			b.ReportMetric(large/small, "ratio")
			b.ReportMetric(peak, "peak-MiB")
		})
	}
}

// timeSolveCommand returns the median time of three runs, and their peak memory.
func timeSolveCommand(b *testing.B, binary string, sites int, seed uint64, load float64) (seconds, mebibytes float64) {
	b.Helper()
	path := filepath.Join(b.TempDir(), "fleet.json")
	text, err := schemafile.JSON(benchfleet.New(sites, seed, load))
	if err == nil {
		err = os.WriteFile(path, text, 0o600)
	}
	if err != nil {
		b.Fatal(err)
	}
	var times []float64
	for range 3 {
		command, begun := exec.Command(binary, "solve", "--json", path), time.Now()
		if err := command.Run(); err != nil {
			b.Fatal(err)
		}
		times = append(times, time.Since(begun).Seconds())
		mebibytes = max(mebibytes, float64(command.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)/1024)
	}
	slices.Sort(times)
	return times[1], mebibytes
}
