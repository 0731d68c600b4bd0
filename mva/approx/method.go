package approx

import "math"

// Method names a way of solving a network.
type Method string

// The methods that [Options] can ask for.
const (
	Automatic  Method = ""
	Exact      Method = "exact"
	Linearizer Method = "linearizer"
	Clustering Method = "clustering"
	Schweitzer Method = "schweitzer"
	Marie      Method = "marie"
	// ClassFCFS is the recursion of mean value analysis with class-dependent FCFS service.
	ClassFCFS Method = "class-fcfs"
)

// The methods that follow from what is in the network.
const (
	PollaczekKhinchine Method = "pollaczek-khinchine"
	Diffusion          Method = "diffusion"
	Priority           Method = "priority"
	CSMACD             Method = "csma-cd"
	Pools              Method = "pools"
	IdenticalSites     Method = "identical-sites"
)

const (
	// defaultBudget is some tens of milliseconds, and maxWork about a minute.
	defaultBudget = 5e7
	maxWork       = 5e10
	// clusteringAllowance multiplies the budget, since the only cheaper method is several times less accurate.
	clusteringAllowance = 10
)

// solver is a method set up for one problem.
type solver struct {
	method Method
	// work estimates the arithmetic operations. It is infinite if the method does not apply.
	work  float64
	solve func(*problem) *answer
}

func newSolver(p *problem, method Method, subnetworks []Subnetwork) solver {
	switch method {
	case Exact:
		return solver{method, exactWork(p), solveExact}
	case Marie:
		return solver{method, marieWork(p), solveMarie}
	case ClassFCFS:
		return solver{method, recursionWork(p), solveRecursion}
	case Clustering:
		return newClustering(p, subnetworks)
	}
	passes := 0
	if method == Linearizer {
		passes = linearizerPasses
	}
	return solver{method, meanValuesWork(p, passes), func(p *problem) *answer { return solveMeanValues(p, passes) }}
}

// choose returns the first method that fits the budget, or else the cheapest.
func choose(p *problem, budget float64, methods ...Method) solver {
	cheapest := solver{work: math.Inf(1)}
	for _, method := range methods {
		// Clustering begins with Schweitzer's solution, and so does its estimate.
		if method == Clustering && meanValuesWork(p, 0) > clusteringAllowance*budget {
			continue
		}
		s := newSolver(p, method, nil)

		if s.work <= budget || method == Clustering && s.work <= clusteringAllowance*budget {
			return s
		}
		if s.work <= cheapest.work {
			cheapest = s
		}
	}
	return cheapest
}
