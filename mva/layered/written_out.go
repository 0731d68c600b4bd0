package layered

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sluice-lb/sluice/internal/contain"
)

// WrittenOut returns a model without faults with every replica as a task or processor of its own.
// Copies keep the order of their originals, and are named "name#0", "name#1" and so on.
//
// Replica r of a caller with fan-out O calls replicas r*O to r*O+O-1, wrapping round.
// Consecutive replicas of a task share a replica of its processor.
func (m *Model) WrittenOut() *Model {
	c, out := check(m), new(Model)
	for _, processor := range m.Processors {
		for r := range orOne(processor.Replicas) {
			copied := processor
			copied.Name, copied.Replicas = replicaName(processor.Name, r), 1
			out.Processors = append(out.Processors, copied)
		}
	}
	for _, task := range m.Tasks {
		perHost := orOne(task.Replicas) / orOne(m.Processors[c.processors[task.Processor]].Replicas)
		for r := range orOne(task.Replicas) {
			copied := task
			copied.Name, copied.Processor = replicaName(task.Name, r), replicaName(task.Processor, r/perHost)
			copied.Replicas, copied.FanIn, copied.FanOut, copied.Entries = 1, nil, nil, nil
			for _, entry := range task.Entries {
				entry.Name, entry.Phases = replicaName(entry.Name, r), slices.Clone(entry.Phases)
				for p := range entry.Phases {
					entry.Phases[p].Calls = c.replicaCalls(task, r, entry.Phases[p].Calls)
				}
				copied.Entries = append(copied.Entries, entry)
			}
			out.Tasks = append(out.Tasks, copied)
		}
	}
	return out
}

func (c *checker) replicaCalls(task Task, replica int, calls []Call) []Call {
	var copies []Call
	for _, call := range calls {
		callee := c.Tasks[c.entries[call.Entry].task]
		fanOut := orOne(task.FanOut[callee.Name])
		for j := range fanOut {
			copies = append(copies, Call{replicaName(call.Entry, (replica*fanOut+j)%orOne(callee.Replicas)), call.Mean})
		}
	}
	return copies
}

func replicaName(name string, replica int) string { return fmt.Sprintf("%s#%d", name, replica) }

// mostWrittenOut is the most visits in a lopsided model that is solved replica by replica.
const mostWrittenOut = 2000

func (g *graph) writtenOutSize() (size float64) {
	for _, s := range g.stations {
		size += s.replicas
		for _, v := range s.visits {
			size += s.replicas * v.fanIn
		}
	}
	return size
}

// solveWrittenOut returns the means over the replicas.
func solveWrittenOut(watch *contain.Watch, m *Model, options Options) (*Solution, error) {
	solution, err := solve(watch, m.WrittenOut(), options)
	if overload, ok := errors.AsType[*OverloadError](err); ok {
		overload.Bottleneck.nameOriginals()
	}
	if err != nil {
		return nil, err
	}
	solution.Bottleneck.nameOriginals()
	tasks, processors := solution.Tasks, solution.Processors
	solution.Tasks, solution.Processors = make([]TaskResult, len(m.Tasks)), make([]Usage, len(m.Processors))
	for p, processor := range m.Processors {
		replicas := orOne(processor.Replicas)
		for _, one := range processors[:replicas] {
			solution.Processors[p].add(1/float64(replicas), one)
		}
		processors = processors[replicas:]
	}
	for t, task := range m.Tasks {
		mean, replicas := &solution.Tasks[t], orOne(task.Replicas)
		mean.Entries = make([]EntryResult, len(task.Entries))
		share := 1 / float64(replicas)
		for _, one := range tasks[:replicas] {
			mean.add(share, one.Usage)
			for e, entry := range one.Entries {
				mean.Entries[e].add(share, entry.Usage)
				mean.Entries[e].HoldingTime += share * entry.HoldingTime
				mean.Entries[e].ResponseTime += share * entry.ResponseTime
			}
		}
		tasks = tasks[replicas:]
	}
	return solution, nil
}

func (u *Usage) add(share float64, one Usage) {
	u.Throughput += share * one.Throughput
	u.Busy += share * one.Busy
	u.Utilization += share * one.Utilization
	u.Wait += share * one.Wait
}

func (b *Bottleneck) nameOriginals() {
	if b == nil {
		return
	}
	original := func(name string) string { return name[:strings.LastIndexByte(name, '#')] }
	b.Name = original(b.Name)
	for i, name := range b.HeldUp {
		b.HeldUp[i] = original(name)
	}
	seen := map[string]bool{}
	b.HeldUp = slices.DeleteFunc(b.HeldUp, func(name string) (repeated bool) {
		repeated, seen[name] = seen[name], true
		return repeated
	})
}
