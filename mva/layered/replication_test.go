package layered_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/testkit/layeredsim"
	"github.com/sluice-lb/sluice/mva/layered"
)

// replicated gives a random model's parts 1 to 6 replicas, and random fans that agree with those.
func replicated(seed uint64) *layered.Model {
	m, random := layeredsim.RandomModel(seed), rand.New(rand.NewPCG(seed, 2))
	hosts, owners := map[string]int{}, map[string]*layered.Task{}
	for p := range m.Processors {
		m.Processors[p].Replicas = 1 + random.IntN(3)
		hosts[m.Processors[p].Name] = m.Processors[p].Replicas
	}
	for i := range m.Tasks {
		task := &m.Tasks[i]
		task.Replicas, task.FanIn, task.FanOut = hosts[task.Processor]*(1+random.IntN(2)), map[string]int{}, map[string]int{}
		for _, entry := range task.Entries {
			owners[entry.Name] = task
		}
	}
	for _, task := range m.Tasks {
		for _, entry := range task.Entries {
			for _, phase := range entry.Phases {
				for _, call := range phase.Calls {
					callee := owners[call.Entry]
					out := 1 + random.IntN(callee.Replicas)
					for task.Replicas*out%callee.Replicas != 0 {
						out++
					}
					task.FanOut[callee.Name], callee.FanIn[task.Name] = out, task.Replicas*out/callee.Replicas
				}
			}
		}
	}
	return m
}

func TestReplicatedEqualsWrittenOut(t *testing.T) {
	models := map[string]*layered.Model{"shop": load(t, "../../examples/layered-shop.yaml")}
	for i := range 5 {
		models[fmt.Sprint("case ", i+1)] = load(t, fmt.Sprintf("testdata/pan-case%d.lqn", i+1))
	}
	for seed := range uint64(60) {
		models[fmt.Sprint("seed ", seed)] = replicated(seed)
	}
	for name, m := range models {
		copies := solve(t, m.WrittenOut()).Tasks
		for i, got := range solve(t, m).Tasks {
			replicas := max(1, m.Tasks[i].Replicas)
			var throughput, busy float64
			for _, one := range copies[:replicas] {
				throughput, busy = throughput+one.Throughput/float64(replicas), busy+one.Busy/float64(replicas)
			}
			copies = copies[replicas:]
			wantNear(t, name+": throughput of "+m.Tasks[i].Name, got.Throughput, throughput, 1e-6)
			wantNear(t, name+": busy threads of "+m.Tasks[i].Name, got.Busy, busy, 1e-6)
		}
	}
}

// BenchmarkReplicas reports the time for 10,000 replicas over that for 10, with the two taking turns.
func BenchmarkReplicas(b *testing.B) {
	const model = `P 0 p desk i p front f r %[1]d p back s 1 m 2 r %[2]d -1
T 0 t users r visit -1 desk m 8 z %[4]v r %[1]d  t web n page -1 front m 3 r %[1]d  t db n query -1 back m 4 r %[2]d
  O web db %[2]d  I web db %[1]d -1
E 0 y visit page 1 -1  s page 0.1 0.02 -1  y page query %[3]v -1  s query 0.02 -1 -1`
	for name, shape := range map[string]func(k int) string{
		"every tier grows":         func(k int) string { return fmt.Sprintf(model, k, k, 3/float64(k), 1) },
		"onto one saturated store": func(k int) string { return fmt.Sprintf(model, k, 1, 3, 1) },
		"onto one busy store":      func(k int) string { return fmt.Sprintf(model, k, 1, 3, 0.27*float64(k)) },
	} {
		b.Run(name, func(b *testing.B) {
			models, spent := [2]*layered.Model{parse(b, shape(10)), parse(b, shape(10_000))}, [2]time.Duration{}
			for b.Loop() {
				for i, m := range models {
					start := time.Now()
					solve(b, m)
					spent[i] += time.Since(start)
				}
			}
			b.ReportMetric(float64(spent[1])/float64(spent[0]), "ratio")
		})
	}
}
