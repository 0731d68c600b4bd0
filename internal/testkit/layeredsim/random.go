package layeredsim

import (
	"fmt"
	"math"
	"math/rand/v2"

	"github.com/sluice-lb/sluice/mva/layered"
)

// RandomModel returns a closed model of one or two reference tasks above two to six others. It mixes pools,
// shared processors, later phases, exact calls and variance, and its load runs from light to saturated.
func RandomModel(seed uint64) *layered.Model {
	r := dice{rand.New(rand.NewPCG(seed, 1))}
	m := &layered.Model{Processors: []layered.Processor{{Name: "desks", Scheduling: layered.Delay}}}
	users, servers := 1+r.IntN(2), 2+r.IntN(5)
	for p := range 1 + r.IntN(servers) {
		m.Processors = append(m.Processors, layered.Processor{
			Name: fmt.Sprint("p", p), Scheduling: layered.Scheduling(r.oneOf(0, 0, 1, 1, 2)), Cores: r.oneOf(1, 1, 2, 4),
		})
	}
	for t := range users {
		task := layered.Task{Name: fmt.Sprint("u", t), Processor: "desks", Reference: true, Threads: r.oneOf(1, 2, 4, 8, 20, 50)}
		task.ThinkTime = float64(task.Threads) * r.between(0.2, 8)
		task.Entries = []layered.Entry{{Name: task.Name, Phases: []layered.Phase{{Demand: r.between(0.1, 1)}}}}
		m.Tasks = append(m.Tasks, task)
	}
	for t := range servers {
		task := layered.Task{
			Name: fmt.Sprint("t", t), Processor: m.Processors[1+r.IntN(len(m.Processors)-1)].Name,
			Threads: r.oneOf(1, 1, 2, 4, 10, layered.Unlimited),
		}
		for e := range r.oneOf(1, 1, 2) {
			entry := layered.Entry{Name: fmt.Sprint(task.Name, "e", e), Phases: []layered.Phase{r.phase()}}
			if r.IntN(4) == 0 && task.Threads != layered.Unlimited {
				entry.Phases = append(entry.Phases, r.phase())
			}
			task.Entries = append(task.Entries, entry)
			for range r.oneOf(1, 1, 2) {
				r.addCall(m.Tasks[r.IntN(len(m.Tasks))], entry.Name)
			}
		}
		m.Tasks = append(m.Tasks, task)
	}
	return m
}

type dice struct{ *rand.Rand }

func (r dice) oneOf(choices ...int) int { return choices[r.IntN(len(choices))] }

func (r dice) between(low, high float64) float64 { return low * math.Pow(high/low, r.Float64()) }

func (r dice) phase() layered.Phase {
	phase := layered.Phase{Demand: r.between(0.1, 1), ExactCalls: r.IntN(5) == 0}
	if r.IntN(5) == 0 {
		phase.SCV = new(float64(r.oneOf(0, 3)))
	}
	if r.IntN(5) == 0 {
		phase.ThinkTime = r.between(0.2, 3)
	}
	return phase
}

func (r dice) addCall(from layered.Task, to string) {
	phases := from.Entries[r.IntN(len(from.Entries))].Phases
	phase, mean := &phases[r.IntN(len(phases))], r.between(0.3, 3)
	if phase.ExactCalls {
		mean = math.Ceil(mean)
	}
	phase.Calls = append(phase.Calls, layered.Call{Entry: to, Mean: mean})
}
