package approx

import (
	"math"
	"slices"
)

// subnetworkBudget is the work up to which a subnetwork is solved exactly, not by Linearizer.
const subnetworkBudget = 3e5

// clustering solves each subnetwork with its local chains only. To it, the other chains
// are open load and the other stations are a delay (thesis, section 3.3).
type clustering struct {
	parts []part
	// home is the part that each chain is local to, and owner the part of each station, or -1.
	home, owner []int
}

func newClustering(p *problem, subnetworks []Subnetwork) solver {
	if !p.isProductForm() {
		return solver{method: Clustering, work: math.Inf(1)}
	}
	if subnetworks == nil {
		subnetworks = findSubnetworks(p)
	}
	c := &clustering{home: slices.Repeat([]int{-1}, len(p.chains)), owner: slices.Repeat([]int{-1}, len(p.stations))}
	work := meanValuesWork(p, 0)
	for _, sub := range subnetworks {
		if len(sub.Chains) == 0 || len(sub.Centres) == 0 {
			continue
		}
		for _, k := range sub.Chains {
			c.home[k] = len(c.parts)
		}
		for _, j := range sub.Centres {
			c.owner[j] = len(c.parts)
		}
		piece := p.extract(sub)
		for k := range piece.chains {
			piece.chains[k].think++ // It will have the time spent elsewhere.
		}
		s := choose(piece, subnetworkBudget, Exact, Linearizer)
		c.parts = append(c.parts, part{sub, s})
		work += typicalSweeps * (s.work + 3000)
	}
	return solver{Clustering, work, c.solve}
}

func (c *clustering) isLocal(chain, station int) bool {
	return c.home[chain] >= 0 && c.home[chain] == c.owner[station]
}

// thinning discounts a foreign chain's load, since its jobs do not queue behind themselves.
func thinning(p *problem, k int, u use, throughput float64) float64 {
	s := &p.stations[u.station]
	return 1 / (1 + throughput*u.demand/((s.capacity()-s.load())*max(1, p.chains[k].population)))
}

func foreignResidence(p *problem, k int, u use, throughput, stretch float64) float64 {
	s, thin := &p.stations[u.station], thinning(p, k, u, throughput)
	if s.servers == 1 {
		return u.demand * thin * stretch
	}
	alone := 1.0
	if len(s.rates) > 0 {
		alone /= s.rates[0]
	}
	return u.demand * (alone + thin*(stretch-alone))
}

// solve iterates on the throughputs, the stretches and the headroom that foreign load leaves.
func (c *clustering) solve(p *problem) *answer {
	chains, stations := len(p.chains), len(p.stations)
	a, visitors := solveMeanValues(p, 0), p.visitors()
	foreign := func(j int, throughput []float64) (load float64) {
		for _, v := range visitors[j] {
			if u := p.use(v); !c.isLocal(v.chain, j) {
				load += throughput[v.chain] * u.demand * thinning(p, v.chain, *u, throughput[v.chain])
			}
		}
		return load
	}
	x, room := slices.Concat(a.throughput, make([]float64, 2*stations)), make([]float64, stations)
	for j := range stations {
		room[j] = p.stations[j].capacity() - p.stations[j].load()
		x[chains+j], x[chains+stations+j] = a.stretch[j][0], max(room[j]-foreign(j, a.throughput), 1e-6*room[j])
	}
	a.converged = iteration{outerTolerance, 1000, 1}.runNested(x, func(x, next []float64) bool {
		copy(next, x)
		throughput, stretch, headroom := next[:chains], next[chains:chains+stations], next[chains+stations:]
		c.sweep(p, a, throughput, stretch, headroom)
		for j := range headroom {
			// Unlike room less foreign load, which has the same fixed point, this stays positive.
			headroom[j] *= room[j] / (headroom[j] + foreign(j, throughput))
		}
		return a.converged
	})
	return a
}

func (c *clustering) sweep(p *problem, a *answer, throughput, stretch, headroom []float64) {
	load := func(j int) float64 {
		capacity := p.stations[j].capacity()
		return min(max(0, capacity-headroom[j]), capacity*(1-1e-14))
	}
	elsewhere := func(k int) (time float64) {
		for i, u := range p.chains[k].uses {
			if !c.isLocal(k, u.station) {
				a.residence[k][i] = foreignResidence(p, k, u, throughput[k], stretch[u.station])
				time += a.residence[k][i]
			}
		}
		return time
	}
	a.converged = true
	for j, owner := range c.owner {
		if owner < 0 {
			stretch[j] = p.newQueue(&p.stations[j], load(j)).stretch(0)
		}
	}
	for _, part := range c.parts {
		piece := p.extract(part.Subnetwork)
		for i, j := range part.Centres {
			piece.stations[i].open = []use{{demand: load(j)}}
		}
		for i, k := range part.Chains {
			piece.chains[i].think += elsewhere(k)
		}
		a.insert(p, part.Subnetwork, part.solve(piece))
		for _, j := range part.Centres {
			stretch[j] = a.stretch[j][0]
		}
		for _, k := range part.Chains {
			throughput[k] = a.throughput[k]
		}
	}
	for k, home := range c.home {
		if home < 0 {
			throughput[k] = p.chains[k].population / (p.chains[k].think + elsewhere(k))
		}
	}
	copy(a.throughput, throughput)
	for j := range stretch {
		fill(a.stretch[j], stretch[j])
	}
}
