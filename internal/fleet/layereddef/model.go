// Package layereddef joins the schema of layered models to the solver in mva/layered.
package layereddef

import (
	"maps"
	"math"
	"slices"

	"github.com/sluice-lb/sluice/internal/format/schemafile"
	"github.com/sluice-lb/sluice/mva/layered"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

var schedulings = map[sluicev1.LayeredProcessor_Kind]layered.Scheduling{
	sluicev1.LayeredProcessor_KIND_FCFS:  layered.FCFS,
	sluicev1.LayeredProcessor_KIND_DELAY: layered.Delay,
}

// Model converts a model for the solver, keeping its order.
func Model(m *sluicev1.LayeredModel) *layered.Model {
	out := new(layered.Model)
	for _, p := range m.GetProcessors() {
		out.Processors = append(out.Processors, layered.Processor{
			Name: p.GetName(), Scheduling: schedulings[p.GetKind()],
			Cores: count(p.GetServers()), Replicas: count(p.GetReplicas()), Speed: p.GetSpeed(),
		})
	}
	for _, t := range m.GetTasks() {
		task := layered.Task{
			Name: t.GetName(), Processor: t.GetProcessor(), Threads: count(t.GetThreads()), ThinkTime: t.GetThinkTime(),
			Replicas: count(t.GetReplicas()), FanOut: fans(t.GetFanOut()), FanIn: fans(t.GetFanIn()),
		}
		if t.Population != nil {
			task.Reference, task.Threads = true, count(t.GetPopulation())
		}
		if t.GetUnlimited() {
			task.Threads = layered.Unlimited
		}
		for _, e := range t.GetEntries() {
			task.Entries = append(task.Entries, entry(e))
		}
		out.Tasks = append(out.Tasks, task)
	}
	return out
}

func count(n uint32) int { return int(min(uint64(n), math.MaxInt)) }

func fans(declared map[string]uint32) map[string]int {
	out := make(map[string]int, len(declared))
	for name, n := range declared {
		out[name] = count(n)
	}
	return out
}

func entry(e *sluicev1.LayeredEntry) layered.Entry {
	out := layered.Entry{Name: e.GetName(), Rate: e.GetRate()}
	for _, p := range e.GetPhases() {
		phase := layered.Phase{Demand: p.GetDemand(), ThinkTime: p.GetThinkTime(), ExactCalls: p.GetExactCalls()}
		if p != nil {
			phase.SCV = p.Scv
		}
		for _, name := range slices.Sorted(maps.Keys(p.GetCalls())) {
			phase.Calls = append(phase.Calls, layered.Call{Entry: name, Mean: p.GetCalls()[name]})
		}
		out.Phases = append(out.Phases, phase)
	}
	return out
}

// Check notes what is wrong with the model at a path.
func Check(m *sluicev1.LayeredModel, at *schemafile.Path, mistakes *schemafile.Mistakes) {
	for i, p := range m.GetProcessors() {
		at := at.Field("processors").Index(i)
		checkCount(p.Servers, at.Field("servers"), mistakes)
		checkCount(p.Replicas, at.Field("replicas"), mistakes)
		if p.Speed != nil && p.GetSpeed() == 0 {
			mistakes.Addf(at.Field("speed"), "must be above 0")
		}
		if _, known := sluicev1.LayeredProcessor_Kind_name[int32(p.GetKind())]; !known {
			mistakes.Addf(at.Field("kind"), "must be ps, fcfs or delay")
		}
	}
	for i, t := range m.GetTasks() {
		at := at.Field("tasks").Index(i)
		checkCount(t.Threads, at.Field("threads"), mistakes)
		checkCount(t.Population, at.Field("population"), mistakes)
		checkCount(t.Replicas, at.Field("replicas"), mistakes)
		if t.Threads != nil && (t.GetUnlimited() || t.Population != nil) {
			mistakes.Addf(at.Field("threads"), "a task has only one of threads, unlimited and population")
		}
	}
	for _, fault := range Model(m).Faults() {
		mistakes.Addf(faultPath(at, fault), "%s", fault.Message)
	}
}

func checkCount(n *uint32, at *schemafile.Path, mistakes *schemafile.Mistakes) {
	if n != nil && *n == 0 {
		mistakes.Addf(at, "must be at least 1")
	}
}

func faultPath(at *schemafile.Path, fault layered.Fault) *schemafile.Path {
	indexes := []int{fault.Processor, fault.Task, fault.Entry, fault.Phase}
	for i, field := range []string{"processors", "tasks", "entries", "phases"} {
		if indexes[i] >= 0 {
			at = at.Field(field).Index(indexes[i])
		}
	}
	if fault.Field != "" {
		at = at.Field(fault.Field).Key(fault.Key)
	}
	return at
}
