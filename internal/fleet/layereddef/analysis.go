package layereddef

import (
	"github.com/sluice-lb/sluice/mva/layered"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Method names the solver in answers.
const Method = "layered"

// Analysis converts the solution of a model.
func Analysis(m *layered.Model, solution *layered.Solution) *sluicev1.LayeredAnalysis {
	a := &sluicev1.LayeredAnalysis{
		Tasks:      map[string]*sluicev1.LayeredTaskResult{},
		Entries:    map[string]*sluicev1.LayeredEntryResult{},
		Processors: map[string]*sluicev1.LayeredProcessorResult{},
		Bottleneck: bottleneck(solution.Bottleneck),
		Method:     Method, Iterations: uint32(solution.Iterations), Converged: solution.Converged,
	}
	for t, task := range m.Tasks {
		r, limited := solution.Tasks[t], task.Threads != layered.Unlimited
		a.Tasks[task.Name] = &sluicev1.LayeredTaskResult{
			Throughput: r.Throughput, Busy: r.Busy, Utilization: utilization(r.Usage, limited), WaitingTime: r.Wait,
		}
		for e, r := range r.Entries {
			a.Entries[task.Entries[e].Name] = &sluicev1.LayeredEntryResult{
				Task: task.Name, Throughput: r.Throughput, Busy: r.Busy, Utilization: utilization(r.Usage, limited),
				WaitingTime: r.Wait, HoldingTime: r.HoldingTime, ResponseTime: r.ResponseTime,
			}
		}
	}
	for p, r := range solution.Processors {
		a.Processors[m.Processors[p].Name] = &sluicev1.LayeredProcessorResult{
			Throughput: r.Throughput, Busy: r.Busy, Utilization: utilization(r, m.Processors[p].Scheduling != layered.Delay), WaitingTime: r.Wait,
		}
	}
	return a
}

// Overload is the answer for a model that has no steady state.
func Overload(overload *layered.OverloadError) *sluicev1.LayeredAnalysis {
	return &sluicev1.LayeredAnalysis{Method: Method, Converged: true, MaxLoadFactor: &overload.MaxLoadFactor, Bottleneck: bottleneck(overload.Bottleneck)}
}

func bottleneck(b *layered.Bottleneck) *sluicev1.LayeredBottleneck {
	if b == nil {
		return nil
	}
	kind := sluicev1.LayeredBottleneck_KIND_HARDWARE
	if b.Software {
		kind = sluicev1.LayeredBottleneck_KIND_SOFTWARE
	}
	return &sluicev1.LayeredBottleneck{Kind: kind, Name: b.Name, Utilization: b.Utilization, Saturated: b.Saturated, HeldUp: b.HeldUp}
}

func utilization(usage layered.Usage, limited bool) *float64 {
	if !limited {
		return nil
	}
	return &usage.Utilization
}
