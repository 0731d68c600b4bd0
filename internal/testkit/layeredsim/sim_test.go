package layeredsim_test

import (
	"math"
	"testing"

	"github.com/sluice-lb/sluice/internal/testkit/layeredsim"
	"github.com/sluice-lb/sluice/mva/layered"
)

// Each case is an open queue with a demand of 1, whose response time is in the textbooks.
func TestTextbookQueues(t *testing.T) {
	for _, c := range []struct {
		name                string
		scheduling          layered.Scheduling
		cores, threads      int
		rate, scv, response float64
	}{
		{"M/D/1 at a processor", layered.FCFS, 1, layered.Unlimited, 0.5, 0, 1.5},
		{"M/G/1 at a thread", layered.Delay, 1, 1, 0.4, 2, 2},
		{"M/G/1 with sharing", layered.Sharing, 1, layered.Unlimited, 0.5, 3, 2},
		{"M/M/2 with sharing", layered.Sharing, 2, layered.Unlimited, 1, 1, 4.0 / 3},
		{"M/M/2 at a pool", layered.FCFS, 8, 2, 1, 1, 4.0 / 3},
	} {
		result := layeredsim.Run(&layered.Model{
			Processors: []layered.Processor{{Name: "p", Scheduling: c.scheduling, Cores: c.cores, Replicas: 2}},
			Tasks: []layered.Task{{Name: "t", Processor: "p", Threads: c.threads, Replicas: 2, Entries: []layered.Entry{
				{Name: "e", Rate: c.rate, Phases: []layered.Phase{{Demand: 1, SCV: &c.scv}}},
			}}},
		}, layeredsim.Options{Events: 200_000, Seed: 1})
		response, busy := result.Entries["e"].ResponseTime, result.Processors["p"].Busy
		if math.Abs(response/c.response-1) > 0.04 || math.Abs(busy/c.rate-1) > 0.03 {
			t.Errorf("%s: response time %v, want %v; busy %v, want %v", c.name, response, c.response, busy, c.rate)
		}
	}
}

// The user is away for 1, and so meets the server's second phase of 1 half the time.
func TestSecondPhaseReleasesTheCaller(t *testing.T) {
	for _, exact := range []bool{false, true} {
		users := layered.Task{Name: "u", Processor: "p", Reference: true, Entries: []layered.Entry{
			{Name: "u", Phases: []layered.Phase{{Demand: 1, Calls: []layered.Call{{Entry: "s", Mean: 1}}}}},
		}}
		if exact {
			users.ThinkTime, users.Entries[0].Phases[0].Demand, users.Entries[0].Phases[0].ExactCalls = 1, 0, true
		}
		result := layeredsim.Run(&layered.Model{
			Processors: []layered.Processor{{Name: "p", Scheduling: layered.Delay}},
			Tasks: []layered.Task{
				users, {Name: "s", Processor: "p", Entries: []layered.Entry{{Name: "s", Phases: []layered.Phase{{Demand: 2}, {Demand: 1}}}}},
			},
		}, layeredsim.Options{Events: 200_000, Seed: 1})
		if cycle := 1 / result.Tasks["u"].Throughput; math.Abs(cycle/3.5-1) > 0.02 {
			t.Errorf("exact calls %v: the cycle is %v, want 3.5", exact, cycle)
		}
	}
}
