package chow

import (
	"fmt"
	"math"
	"slices"
)

// CentralServer is a fixed number of jobs that run in bursts on equal CPUs. After a burst a job goes
// to one I/O device, or else ends and is replaced at once. Its methods are Chow's five arrangements,
// best first, and return the jobs that end each second.
type CentralServer struct {
	Jobs, CPUs int
	// Rate is of one CPU and DeviceRate of the device. ToDevice is the chance of going there.
	Rate, DeviceRate, ToDevice float64
}

// throughput follows from the device's idle share, since every visit to it is a burst that did not end a job.
func (c CentralServer) throughput(deviceIdle float64) float64 {
	return (1 - deviceIdle) * c.DeviceRate * (1 - c.ToDevice) / c.ToDevice
}

// productForm takes the weight of each number of jobs at the CPUs, over that of one fewer, for bursts of unit rate.
func (c CentralServer) productForm(growth func(jobs float64) float64) float64 {
	weight, total := 1.0, 1.0
	for jobs := 1; jobs <= c.Jobs; jobs++ {
		weight *= growth(float64(jobs)) * c.DeviceRate / (c.Rate * c.ToDevice)
		total += weight
	}
	return c.throughput(weight / total)
}

// OneFastCPU has the speed of them all.
func (c CentralServer) OneFastCPU() float64 {
	return c.productForm(func(float64) float64 { return 1 / float64(c.CPUs) })
}

// SharedQueue feeds every CPU.
func (c CentralServer) SharedQueue() float64 {
	return c.productForm(func(jobs float64) float64 { return 1 / min(jobs, float64(c.CPUs)) })
}

// ShortestQueue takes each burst.
func (c CentralServer) ShortestQueue() float64 {
	states, moves := c.shortestQueueMoves()
	chain := newChain(len(states), len(states))
	for pair, rate := range moves {
		*chain.rate(pair[0], pair[1]) = rate
	}
	idle := 0.0
	for i, chance := range chain.stationary() {
		if sum(states[i]) == c.Jobs {
			idle += chance
		}
	}
	return c.throughput(idle)
}

// shortestQueueMoves lists the reachable states. The CPUs are alike, so a state is the sorted queue lengths.
func (c CentralServer) shortestQueueMoves() (states [][]int, moves map[[2]int]float64) {
	states, moves = [][]int{make([]int, c.CPUs)}, map[[2]int]float64{}
	index := map[string]int{fmt.Sprint(states[0]): 0}
	changed := func(lengths []int, cpu, by int) []int {
		lengths = slices.Clone(lengths)
		lengths[cpu] += by
		slices.Sort(lengths)
		return lengths
	}
	for from := 0; from < len(states); from++ {
		add := func(to []int, rate float64) {
			key := fmt.Sprint(to)
			if _, known := index[key]; !known {
				index[key], states = len(states), append(states, to)
			}
			moves[[2]int{from, index[key]}] += rate
		}
		if sum(states[from]) < c.Jobs {
			add(changed(states[from], 0, +1), c.DeviceRate)
		}
		for cpu, length := range states[from] {
			if length > 0 {
				left := changed(states[from], cpu, -1)
				add(left, c.Rate*c.ToDevice)
				add(changed(left, 0, +1), c.Rate*(1-c.ToDevice))
			}
		}
	}
	return states, moves
}

func sum(lengths []int) (total int) {
	for _, length := range lengths {
		total += length
	}
	return total
}

// Pinned ties the jobs to CPUs, as evenly as they go.
func (c CentralServer) Pinned() float64 {
	// ways[k] sums, over the ways to have k jobs at the device, the product of 1/(each CPU's count)!.
	ways := []float64{1}
	for cpu := range c.CPUs {
		own := (c.Jobs + cpu) / c.CPUs
		next := make([]float64, len(ways)+own)
		for k, weight := range ways {
			for more := range own + 1 {
				next[k+more] += weight / math.Gamma(float64(more+1))
			}
		}
		ways = next
	}
	total := 0.0
	for k, weight := range ways {
		total += weight * math.Gamma(float64(k+1)) * math.Pow(c.Rate*c.ToDevice/c.DeviceRate, float64(k))
	}
	return c.throughput(1 / total)
}

// RandomChoice draws a CPU for each burst.
func (c CentralServer) RandomChoice() float64 {
	cpus := float64(c.CPUs)
	return c.productForm(func(jobs float64) float64 { return (jobs + cpus - 1) / jobs / cpus })
}
