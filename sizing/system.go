package sizing

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/sluice-lb/sluice/internal/contain"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// system is a valid problem's closed network.
type system struct {
	// watch ends the work at any pass over the servers. It may be nil.
	watch   *contain.Watch
	jobs    int
	servers []server
	// visits is the sum over the servers.
	visits float64
	// curved is set if some cost is not linear.
	curved bool
}

type server struct {
	name               string
	visits             float64
	next               []hop
	unitCost, exponent float64
	// A server that never fails has mttr 0 and a positive mtbf.
	mtbf, mttr       float64
	minRate, maxRate float64
}

type hop struct {
	to     int
	chance float64
}

func (s *server) fails() bool           { return s.mttr > 0 }
func (s *server) availability() float64 { return s.mtbf / (s.mtbf + s.mttr) }

func (s *server) cost(rate float64) float64 { return s.unitCost * math.Pow(rate, s.exponent) }

func (s *server) marginalCost(rate float64) float64 {
	return s.exponent * s.unitCost * math.Pow(rate, s.exponent-1)
}

func (s *server) allowed(rate float64) float64 { return min(max(rate, s.minRate), s.maxRate) }

// repairTime is 0 for repairs so quick that they change no figure, and whose rate could overflow.
func repairTime(g *sluicev1.SizedServer) float64 {
	const instant = 1e-30
	if g.GetMttr() < instant {
		return 0
	}
	return g.GetMttr()
}

func newSystem(problem *sluicev1.SizingProblem) *system {
	given := problem.GetServers()
	s := &system{jobs: int(problem.GetPopulation())}
	for _, g := range given {
		s.servers = append(s.servers, server{
			name: g.GetName(), visits: g.GetVisits(), unitCost: g.GetUnitCost(), exponent: cmp.Or(g.GetCostExponent(), 1),
			mtbf: cmp.Or(g.GetMtbf(), 1), mttr: repairTime(g), minRate: g.GetMinRate(), maxRate: cmp.Or(g.GetMaxRate(), math.Inf(1)),
		})
	}
	routed := isRouted(problem)
	if routed {
		hops := hopsOf(given)
		for i, visits := range visitsOf(given, hops) {
			s.servers[i].visits, s.servers[i].next = visits, hops[i]
		}
	}
	for _, v := range s.servers {
		s.visits += v.visits
		s.curved = s.curved || v.exponent != 1
	}
	if !routed {
		shared := make([]hop, len(given))
		for i := range shared {
			shared[i], s.servers[i].next = hop{i, s.servers[i].visits / s.visits}, shared
		}
	}
	return s
}

// each gives one number for each server.
func (s *system) each(value func(i int, v *server) float64) []float64 {
	s.watch.Check()
	values := make([]float64, len(s.servers))
	for i := range values {
		values[i] = value(i, &s.servers[i])
	}
	return values
}

func (s *system) cost(rates []float64) float64 {
	total := 0.0
	for i, rate := range rates {
		total += s.servers[i].cost(rate)
	}
	return total
}

func (s *system) minRates() []float64 {
	return s.each(func(_ int, v *server) float64 { return v.minRate })
}

func (s *system) maxRates() []float64 {
	return s.each(func(_ int, v *server) float64 { return v.maxRate })
}

// ratesFor returns the allowed rates nearest to those that a throughput would just saturate.
func (s *system) ratesFor(throughput float64) []float64 {
	return s.each(func(_ int, v *server) float64 { return v.allowed(throughput * v.visits / v.availability()) })
}

func (s *system) isBounded() bool { return floats.Min(s.maxRates()) < math.Inf(1) }

// failing lists the servers that fail.
func (s *system) failing() []int {
	var list []int
	for i := range s.servers {
		if s.servers[i].fails() {
			list = append(list, i)
		}
	}
	return list
}

func isRouted(problem *sluicev1.SizingProblem) bool {
	return slices.ContainsFunc(problem.GetServers(), func(s *sluicev1.SizedServer) bool { return len(s.GetNext()) > 0 })
}

// hopsOf returns each server's transitions, in order and scaled to sum to 1.
func hopsOf(servers []*sluicev1.SizedServer) [][]hop {
	index := map[string]int{}
	for i, s := range servers {
		index[s.GetName()] = i
	}
	all := make([][]hop, len(servers))
	for i, s := range servers {
		for name, chance := range s.GetNext() {
			if chance > 0 {
				all[i] = append(all[i], hop{index[name], chance})
			}
		}
		slices.SortFunc(all[i], func(a, b hop) int { return a.to - b.to })
		sum := 0.0
		for _, h := range all[i] {
			sum += h.chance
		}
		for k := range all[i] {
			all[i][k].chance /= sum
		}
	}
	return all
}

// visitsOf solves the balance of flows. The first server that states its visits sets
// the scale, and failing that the first server has one visit.
func visitsOf(servers []*sluicev1.SizedServer, hops [][]hop) []float64 {
	n := len(servers)
	anchor := max(0, slices.IndexFunc(servers, func(s *sluicev1.SizedServer) bool { return s.GetVisits() > 0 }))
	balance, visits := mat.NewDense(n, n, nil), make([]float64, n)
	for from := range hops {
		balance.Set(from, from, 1)
		for _, h := range hops[from] {
			if h.to != anchor {
				balance.Set(h.to, from, balance.At(h.to, from)-h.chance)
			}
		}
	}
	visits[anchor] = cmp.Or(max(0, servers[anchor].GetVisits()), 1)
	vector := mat.NewVecDense(n, visits)
	if err := vector.SolveVec(balance, vector); err != nil {
		// The check refuses these.
		return slices.Repeat([]float64{math.NaN()}, n)
	}
	return visits
}
