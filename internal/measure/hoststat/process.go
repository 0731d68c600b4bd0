package hoststat

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"
)

// ticksPerSecond is USER_HZ, the unit of times in /proc on every architecture that Go supports.
const ticksPerSecond = 100

func (h Host) processUsage(target Target) (Usage, error) {
	pid := target.PID
	if target.PIDFile != "" {
		text, err := os.ReadFile(target.PIDFile)
		if err != nil {
			return Usage{}, err
		}
		// Some servers write more lines after the ID.
		line, _, _ := strings.Cut(strings.TrimSpace(strings.TrimPrefix(string(text), "\uFEFF")), "\n")
		if pid, err = strconv.Atoi(strings.TrimSpace(line)); err != nil {
			return Usage{}, fmt.Errorf("%s does not start with a process ID", target.PIDFile)
		}
	}
	proc, err := procfs.NewFS(h.path("proc"))
	if err != nil {
		return Usage{}, err
	}
	var usage Usage
	if err := h.addProcess(&usage, proc, pid); err != nil {
		return Usage{}, fmt.Errorf("process %d: %w", pid, err)
	}
	groups, err := usage.processes[0].Cgroups()
	usage.groups = membership{}
	for _, group := range groups {
		if group.HierarchyID == 0 {
			usage.groups[unified] = group.Path
		}
		for _, controller := range group.Controllers {
			usage.groups[controller] = group.Path
		}
	}
	return usage, err
}

// addProcess adds a process and its descendants, living or waited for, since many servers fork their workers.
func (h Host) addProcess(usage *Usage, proc procfs.FS, pid int) error {
	process, err := proc.Proc(pid)
	if err != nil {
		return err
	}
	stat, err := process.Stat()
	if err != nil {
		return err
	}
	if usage.source == "" {
		usage.source = fmt.Sprint("process ", pid, " started at ", stat.Starttime)
	}
	usage.processes = append(usage.processes, process)
	usage.seconds += (float64(stat.UTime+stat.STime) + float64(stat.CUTime+stat.CSTime)) / ticksPerSecond
	for _, thread := range h.threads(pid) {
		for _, child := range readIDs(h.path("proc", strconv.Itoa(pid), "task", strconv.Itoa(thread), "children")) {
			_ = h.addProcess(usage, proc, child) // one that has just ended passes its time to its parent
		}
	}
	return nil
}

func (h Host) threads(pid int) (ids []int) {
	entries, _ := os.ReadDir(h.path("proc", strconv.Itoa(pid), "task"))
	for _, entry := range entries {
		if id, err := strconv.Atoi(entry.Name()); err == nil {
			ids = append(ids, id)
		}
	}
	return ids
}

// readIDs reads a list of processes or threads. They come and go, so a missing list is an empty one.
func readIDs(file string) (ids []int) {
	text, _ := os.ReadFile(file)
	for word := range strings.FieldsSeq(string(text)) {
		if id, err := strconv.Atoi(word); err == nil {
			ids = append(ids, id)
		}
	}
	return ids
}

// Runnable counts the threads of a process or a cgroup that are running or waiting for a processor,
// as far as they can be seen.
func (h Host) Runnable(of Usage) (runnable int) {
	var threads []int
	for _, process := range of.processes {
		threads = append(threads, h.threads(process.PID)...)
	}
	if of.processes == nil && of.groups != nil {
		_ = filepath.WalkDir(of.source, func(file string, _ fs.DirEntry, _ error) error {
			if name := filepath.Base(file); name == "tasks" || name == "cgroup.threads" {
				threads = append(threads, readIDs(file)...)
			}
			return nil
		})
	}
	for _, thread := range threads {
		stat, _ := os.ReadFile(h.path("proc", strconv.Itoa(thread), "task", strconv.Itoa(thread), "stat"))
		// The state follows the name, which is in brackets and may hold anything.
		if text := string(stat); strings.HasPrefix(text[strings.LastIndexByte(text, ')')+1:], " R") {
			runnable++
		}
	}
	return runnable
}
