package approx

import (
	"math"
	"slices"
)

// maxRecursionServers keeps clear of the width at which the recursion's subtraction loses all precision.
const maxRecursionServers = 20

// recursion is mean value analysis over every population, with the thesis's waiting
// time (equation 4.19) at FCFS stations whose classes differ in mean service time.
type recursion struct {
	*problem
	lattice
	visitors [][]visitor
	queues   []*queue
	// waits[j][i] is an arrival's wait in population i: a time if j is irregular, else per unit of service.
	waits [][]float64
	// marginals[j][i] is the distribution of closed jobs at a station with several servers.
	marginals [][][]float64
}

func recursionWork(p *problem) float64 {
	states, jobs, uses := p.size()
	if p.isProductForm() || !p.isWhole() || p.isLoadDependent() || len(p.formulas()) > 0 || p.anyUse(use.isNotExponential) {
		return math.Inf(1)
	}
	each := 30 * uses
	for j, visitors := range p.visitors() {
		s := &p.stations[j]
		if s.servers > maxRecursionServers || states*jobs > 2e7 {
			return math.Inf(1)
		}
		if s.servers > 1 {
			each += jobs * float64(5+2*len(visitors))
		}
		if s.irregular {
			// The plain load joins the mixes only if there is any, but the choice must not depend on that.
			mixes := 30.0
			for i := 1; i < len(visitors)+len(s.open); i++ {
				mixes *= float64(s.servers+i) / float64(i)
			}
			each += mixes
		}
	}
	return states * each
}

func solveRecursion(p *problem) *answer {
	r := &recursion{problem: p, lattice: newLattice(p), visitors: p.visitors()}
	for j := range p.stations {
		r.queues = append(r.queues, p.newQueue(&p.stations[j], p.stations[j].load()))
		r.waits = append(r.waits, make([]float64, r.lattice.size))
		r.marginals = append(r.marginals, make([][]float64, r.lattice.size))
	}
	a := newAnswer(p)
	for index := range r.lattice.size {
		p.checkpoint()
		for k, c := range p.chains {
			if a.throughput[k] = 0; r.count(index, k) == 0 {
				continue
			}
			for i, u := range c.uses {
				a.residence[k][i] = u.demand * r.stretch(u.station, index-r.strides[k], u)
			}
			a.throughput[k] = float64(r.count(index, k)) / (c.think + sum(a.residence[k]))
		}
		for j := range p.stations {
			r.waits[j][index] = r.wait(j, index, a)
		}
	}
	for j, s := range p.stations {
		for i, u := range s.open {
			a.stretch[j][i] = r.stretch(j, r.lattice.size-1, u)
		}
	}
	return a
}

func (r *recursion) stretch(j, index int, u use) float64 {
	if r.stations[j].irregular {
		return 1 + r.waits[j][index]/u.service
	}
	return 1 + r.waits[j][index]
}

// occupant is a class that can be in service.
type occupant struct {
	busy, waiting, service float64
	most                   int
}

func (r *recursion) wait(j, index int, a *answer) float64 {
	s := &r.stations[j]
	var occupants []occupant
	busy, waiting := s.load(), 0.0
	for _, v := range r.visitors[j] {
		if u, x := r.use(v), a.throughput[v.chain]; x > 0 {
			o := occupant{x * u.demand, x * (a.residence[v.chain][v.use] - u.demand), u.service, r.count(index, v.chain)}
			occupants, busy, waiting = append(occupants, o), busy+o.busy, waiting+o.waiting
		}
	}
	allBusy := busy
	if s.servers > 1 {
		allBusy = r.allBusy(j, index, a.throughput)
	}
	if !s.irregular {
		return (waiting + allBusy) / r.queues[j].headroom
	}
	for _, u := range s.open {
		if u.demand > 0 {
			occupants = append(occupants, occupant{busy: u.demand, service: u.service, most: s.servers})
		}
	}
	first, gaps := departureGaps(occupants, s.servers, busy, r.checkpoint)
	wait := allBusy * first
	for i, o := range occupants {
		wait += o.waiting * gaps[i]
	}
	// The open jobs that wait are in proportion to the wait itself.
	return wait * float64(s.servers) / r.queues[j].headroom
}

func (r *recursion) allBusy(j, index int, throughput []float64) float64 {
	q, jobs := r.queues[j], 0
	for _, v := range r.visitors[j] {
		jobs += r.count(index, v.chain)
	}
	marginal := make([]float64, jobs+1)
	for _, v := range r.visitors[j] {
		if x := throughput[v.chain]; x > 0 {
			for n, chance := range r.marginals[j][index-r.strides[v.chain]] {
				marginal[n+1] += x * r.use(v).demand * chance * q.stretch(n) / float64(n+1)
			}
		}
	}
	marginal[0] = max(0, 1-sum(marginal))
	r.marginals[j][index] = marginal
	allBusy := 0.0
	for n, chance := range marginal {
		allBusy += chance * q.allBusy(n)
	}
	return allBusy
}

// departureGaps returns the mean time to the next departure when all servers are busy, and
// that time given that each class is in service. It weighs each mix of classes multinomially.
func departureGaps(occupants []occupant, servers int, busy float64, checkpoint func()) (first float64, gaps []float64) {
	gaps = make([]float64, len(occupants))
	weights := slices.Clone(gaps)
	var visit func(i, left int, weight, rate float64) (total, gap float64)
	visit = func(i, left int, weight, rate float64) (total, gap float64) {
		if left == 0 {
			return weight, weight / rate
		}
		if left > 1 {
			checkpoint()
		}
		for count := 0; i < len(occupants) && count <= min(left, occupants[i].most); count++ {
			w, g := visit(i+1, left-count, weight, rate)
			total, gap = total+w, gap+g
			if count > 0 {
				weights[i], gaps[i] = weights[i]+w, gaps[i]+g
			}
			weight *= occupants[i].busy / busy / float64(count+1)
			rate += 1 / occupants[i].service
		}
		return total, gap
	}
	total, gap := visit(0, servers, 1, 0)
	for i := range gaps {
		gaps[i] /= max(weights[i], math.SmallestNonzeroFloat64)
	}
	return gap / max(total, math.SmallestNonzeroFloat64), gaps
}
