package mva

import (
	"errors"
	"fmt"
	"math"
	"slices"
)

var (
	// ErrOverloaded reports an open load that fills a centre.
	ErrOverloaded = errors.New("the open load fills a centre")
	// ErrTooLarge reports closed chains with too many states to solve exactly.
	ErrTooLarge = errors.New("the closed chains have too many states for the exact method")
)

const (
	// maxCells bounds states times centres, and so a solver's memory to some hundreds of megabytes.
	maxCells = 4e6
	// maxWork bounds one solution to a few seconds.
	maxWork = 4e9
)

// Centre is a queue.
type Centre struct {
	// Servers is the number of servers. Zero means a server for every job: a pure delay.
	Servers int
}

// Chain is a fixed number of jobs that alternate between thinking and service.
type Chain struct {
	Population int
	ThinkTime  float64
	// Demands is the service time per cycle at each centre.
	Demands []float64
}

// Network is a checked set of centres and chains. It is safe for concurrent use.
type Network struct {
	centres []Centre
	chains  []Chain
	// populated lists the chains with jobs: the axes of the lattice.
	populated []int
	lattice   lattice
	// coupled lists the queueing centres that closed jobs visit, the widest last.
	coupled []int
	// place is each centre's index in coupled, or -1.
	place []int
	work  float64
}

// NewNetwork checks a network. It keeps the slices, which must not change afterwards.
func NewNetwork(centres []Centre, chains []Chain) (*Network, error) {
	if slices.ContainsFunc(centres, func(c Centre) bool { return c.Servers < 0 }) {
		return nil, errors.New("a centre has a negative number of servers")
	}
	n := &Network{centres: centres, chains: chains}
	states := 1.0
	var populations []int
	for k, chain := range chains {
		if err := chain.check(len(centres)); err != nil {
			return nil, fmt.Errorf("chain %d: %w", k, err)
		}
		if chain.Population > 0 {
			n.populated = append(n.populated, k)
			populations = append(populations, chain.Population)
			states *= float64(chain.Population) + 1
		}
	}
	n.findCoupled()
	if states*float64(max(1, len(n.coupled))) > maxCells {
		return nil, ErrTooLarge
	}
	n.lattice = newLattice(populations)
	n.work = n.estimateWork()
	if n.work > maxWork {
		return nil, ErrTooLarge
	}
	return n, nil
}

// Work estimates the arithmetic operations in one solution.
func (n *Network) Work() float64 { return n.work }

// Convex reports whether every cost is known to be convex in the open loads. That holds
// when no closed job queues. Otherwise load on one centre can relieve another.
func (n *Network) Convex() bool { return len(n.coupled) == 0 }

func (c Chain) check(centres int) error {
	if len(c.Demands) != centres {
		return fmt.Errorf("%d demands for %d centres", len(c.Demands), centres)
	}
	if c.Population < 0 || !isAmount(c.ThinkTime) || slices.ContainsFunc(c.Demands, isNotAmount) {
		return errors.New("a number is negative or not finite")
	}
	if c.Population > 0 && c.unloadedCycle() == 0 {
		return errors.New("a cycle takes no time")
	}
	return nil
}

func (c Chain) unloadedCycle() float64 {
	cycle := c.ThinkTime
	for _, demand := range c.Demands {
		cycle += demand
	}
	return cycle
}

func isAmount(x float64) bool    { return x >= 0 && !math.IsInf(x, 1) }
func isNotAmount(x float64) bool { return !isAmount(x) }

func (n *Network) findCoupled() {
	n.place = make([]int, len(n.centres))
	for j, centre := range n.centres {
		n.place[j] = -1
		visited := slices.ContainsFunc(n.populated, func(k int) bool { return n.chains[k].Demands[j] > 0 })
		if visited && centre.Servers > 0 {
			n.coupled = append(n.coupled, j)
		}
	}
	// The last centre is convolved with nothing, so its width costs least there.
	slices.SortStableFunc(n.coupled, func(i, j int) int { return n.centres[i].Servers - n.centres[j].Servers })
	for place, j := range n.coupled {
		n.place[j] = place
	}
}

func (n *Network) estimateWork() float64 {
	work := 0.0
	for _, centre := range n.centres {
		work += 20 + 20*math.Sqrt(float64(centre.Servers))
	}
	axes := len(n.populated)
	if len(n.coupled) == 0 && axes > 0 {
		work += float64(n.lattice.size) * float64(axes+4)
	}
	for place, j := range n.coupled {
		passes := min(n.centres[j].Servers, n.lattice.jobs+1)
		if axes == 1 && place == len(n.coupled)-1 {
			passes = 1
		}
		work += float64(n.lattice.size) * float64(passes+4) * float64(axes+4) * float64(len(n.coupled))
	}
	return work
}

// checkLoad reports whether the network has a steady state under the open load.
func (n *Network) checkLoad(load []float64) error {
	if len(load) != len(n.centres) {
		return fmt.Errorf("%d loads for %d centres", len(load), len(n.centres))
	}
	for j, centre := range n.centres {
		if !isAmount(load[j]) {
			return errors.New("a load is negative or not finite")
		}
		if centre.Servers > 0 && load[j] >= float64(centre.Servers) {
			return ErrOverloaded
		}
	}
	return nil
}
