//go:build linux

package harness

import (
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/prometheus/procfs"
)

// cpuReading is seconds of CPU so far.
type cpuReading struct {
	at                    time.Time
	machine, stolen, tool float64
}

func readCPU() (cpuReading, error) {
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return cpuReading{}, err
	}
	self, err := proc.Self()
	if err != nil {
		return cpuReading{}, err
	}
	machine, machineErr := proc.Stat()
	tool, err := self.Stat()
	all := machine.CPUTotal
	return cpuReading{time.Now(), all.User + all.Nice + all.System + all.IRQ + all.SoftIRQ, all.Steal, tool.CPUTime()}, errors.Join(machineErr, err)
}

// WatchCPU returns a function that ends the watch, and says in a sentence how busy the machine was.
func WatchCPU() func() string {
	const window = 5 * time.Second
	stop, verdict := make(chan struct{}), make(chan string)
	first, err := readCPU()
	go func() {
		last, peak := first, 0.0
		for watching := true; watching; {
			select {
			case <-stop:
				watching = false
			case <-time.After(window):
			}
			now, unread := readCPU()
			if err = errors.Join(err, unread); watching {
				peak = max(peak, (now.machine-last.machine)/now.at.Sub(last.at).Seconds())
			}
			last = now
		}
		if err != nil {
			verdict <- "The CPU in use could not be read from /proc."
			return
		}
		seconds := last.at.Sub(first.at).Seconds()
		mean := (last.machine - first.machine) / seconds
		verdict <- fmt.Sprintf("Of %d cores, %.2f were busy on average and %.2f in the busiest %v. This tool took %.2f, and a hypervisor %.2f more.",
			runtime.NumCPU(), mean, max(mean, peak), window, (last.tool-first.tool)/seconds, (last.stolen-first.stolen)/seconds)
	}()
	return func() string {
		close(stop)
		return <-verdict
	}
}
