package approx

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

// lattice indexes the population vectors of a problem.
type lattice struct {
	populations, strides []int
	size, jobs           int
}

func newLattice(p *problem) lattice {
	l := lattice{size: 1}
	for _, c := range p.chains {
		l.populations, l.strides = append(l.populations, int(c.population)), append(l.strides, l.size)
		l.size *= int(c.population) + 1
		l.jobs += int(c.population)
	}
	return l
}

func (l *lattice) count(index, chain int) int {
	return index / l.strides[chain] % (l.populations[chain] + 1)
}

// convolution solves a product-form problem with load-dependent stations exactly. It
// multiplies the stations' generating functions, and only ever adds positive terms.
type convolution struct {
	*problem
	lattice
	// tilt scales each chain's times so that the likely states have the largest terms.
	tilt []float64
	// mix is each chain's share of each station's tilted load, and busy is that load.
	mix  [][]float64
	busy []float64
	// rest[j][n] is the weight of the other stations when j has n closed jobs, over busy[j]^n.
	rest [][]float64
}

func convolutionWork(p *problem) float64 {
	states, jobs, _ := p.size()
	if !p.isWhole() || states > 1e6 {
		return math.Inf(1)
	}
	stations := float64(len(p.stations))
	return meanValuesWork(p, 0) + states*(jobs+1)*float64(2+len(p.chains))*stations*(2+math.Log2(stations))
}

func newConvolution(p *problem) *convolution {
	return &convolution{problem: p, lattice: newLattice(p), tilt: solveMeanValues(p, 0).throughput}
}

func (c *convolution) solve() *answer {
	width := len(c.stations)
	c.mix, c.busy, c.rest = make([][]float64, width), make([]float64, width), make([][]float64, width)
	queues, weights := make([]*queue, width), make([][]float64, width)
	visitors := c.visitors()
	for j := range c.stations {
		c.mix[j] = make([]float64, len(c.chains))
		for _, v := range visitors[j] {
			c.mix[j][v.chain] = c.tilt[v.chain] * c.use(v).demand
		}
		c.busy[j] = max(sum(c.mix[j]), 1e-300)
		floats.Scale(1/c.busy[j], c.mix[j])
		queues[j] = c.newQueue(&c.stations[j], c.stations[j].load())
		weights[j] = series(c.jobs, func(n int) float64 { return c.busy[j] * queues[j].stretch(n) / float64(n+1) })
	}
	a := newAnswer(c.problem)
	c.leaveOut(0, width, c.thinking(), weights, func(j int, others []float64) {
		// Index 0 is the full population, and 1+k lacks a job of chain k.
		total, stretch := make([]float64, 1+len(c.chains)), make([]float64, 1+len(c.chains))
		c.rest[j] = make([]float64, c.jobs+1)
		c.powers(j, others, func(n int, power []float64) {
			c.rest[j][n] = power[c.lattice.size-1]
			for i, stride := range slices.Concat([]int{0}, c.strides) {
				weight := weights[j][n] * power[c.lattice.size-1-stride]
				total[i] += weight
				stretch[i] += weight * queues[j].stretch(n)
			}
		})
		fill(a.stretch[j], stretch[0]/total[0])
		for _, v := range visitors[j] {
			a.residence[v.chain][v.use] = c.use(v).demand * stretch[1+v.chain] / total[1+v.chain]
		}
	})
	for k, chain := range c.chains {
		a.throughput[k] = chain.population / (chain.think + sum(a.residence[k]))
	}
	return a
}

// series returns terms 0 to last of a series with the given ratios, scaled to a peak of 1.
func series(last int, ratio func(n int) float64) []float64 {
	terms := make([]float64, last+1)
	for n := range last {
		terms[n+1] = terms[n] + math.Log(ratio(n))
	}
	peak := slices.Max(terms)
	for n := range terms {
		terms[n] = math.Exp(terms[n] - peak)
	}
	return terms
}

func (c *convolution) thinking() []float64 {
	v := make([]float64, c.lattice.size)
	fill(v, 1)
	for k, chain := range c.chains {
		own := series(c.populations[k], func(n int) float64 { return c.tilt[k] * chain.think / float64(n+1) })
		for i := range v {
			v[i] *= own[c.count(i, k)]
		}
	}
	return v
}

// leaveOut visits each station in a range with v times all the others in it. Halving shares the products.
func (c *convolution) leaveOut(from, to int, v []float64, weights [][]float64, visit func(j int, others []float64)) {
	if to-from == 1 {
		visit(from, v)
		return
	}
	times := func(from, to int) []float64 {
		product := v
		for j := from; j < to; j++ {
			next := make([]float64, len(v))
			c.powers(j, product, func(n int, power []float64) { floats.AddScaled(next, weights[j][n], power) })
			floats.Scale(1/slices.Max(next), next)
			product = next
		}
		return product
	}
	middle := (from + to) / 2
	c.leaveOut(from, middle, times(middle, to), weights, visit)
	c.leaveOut(middle, to, times(from, middle), weights, visit)
}

// powers visits v times each power of a station's mix of chains.
func (c *convolution) powers(j int, v []float64, visit func(n int, power []float64)) {
	power, next := slices.Clone(v), make([]float64, len(v))
	for n := 0; n <= c.jobs; n++ {
		c.checkpoint()
		visit(n, power)
		clear(next)
		for k, stride := range c.strides {
			span := stride * (c.populations[k] + 1)
			for start := 0; start < len(v) && c.mix[j][k] > 0; start += span {
				floats.AddScaled(next[start+stride:start+span], c.mix[j][k], power[start:start+span-stride])
			}
		}
		power, next = next, power
	}
}
