package mixed

import (
	"slices"

	"gonum.org/v1/gonum/floats"
)

const (
	// negligible stands in for a load of zero, so that ratios have their limits.
	negligible = 1e-30
	// rescaleAbove keeps the sums of a series finite.
	rescaleAbove = 1e150
)

// rates is the work done a second with 1, 2, ... jobs present. The last value goes on.
type rates []float64

func (m rates) at(jobs int) float64 { return m[min(jobs, len(m))-1] }

func (m rates) capacity() float64 { return m[len(m)-1] }

// occupancy returns the chances of 0, 1, ... jobs under an open load. The last entry is
// that of len(m) jobs or more.
func (m rates) occupancy(load float64) []float64 {
	chances := make([]float64, len(m)+1)
	weight, total, first := 1.0, 0.0, 0
	for n := range chances {
		if n == len(m) {
			weight *= m.capacity() / (m.capacity() - load)
		}
		chances[n], total = weight, total+weight
		weight *= load / m.at(n+1)
		if weight > rescaleAbove {
			for i := first; i <= n; i++ {
				chances[i] /= rescaleAbove
			}
			for chances[first] == 0 {
				first++
			}
			weight, total = weight/rescaleAbove, total/rescaleAbove
		} else if weight < 1/rescaleAbove {
			weight = 0
		}
	}
	for n := range chances {
		chances[n] /= total
	}
	return chances
}

// queueing returns an open job's time over its demand, less that of a lone job.
// The sum has no cancellation, so it keeps its precision at the lightest load.
func (m rates) queueing(load float64) float64 {
	chances, lone, sum := m.occupancy(load), 1/m[0], 0.0
	for n, chance := range chances[1:] {
		found := float64(n + 1)
		if n+1 == len(m) {
			found += load / (m.capacity() - load)
		}
		sum += chance * ((found+1)/m.at(n+2) - lone)
	}
	return sum
}

// leastStretch is the time over its demand of a job that always has just the company that suits it best.
func (m rates) leastStretch() float64 {
	least := 1 / m[0]
	for i, rate := range m {
		least = min(least, float64(i+1)/rate)
	}
	return least
}

// contention is the part of an open job's stretch that depends on how evenly jobs arrive. That is its queueing,
// but where company speeds jobs up, as batching does, no more than lies above the least stretch.
func (m rates) contention(load float64) float64 {
	queueing := m.queueing(load)
	if queueing >= 0 {
		return queueing
	}
	return min(-queueing, max(0, queueing+1/m[0]-m.leastStretch()))
}

// stretches returns the stretch of an arrival that finds 0, 1, ... jobs besides those of an open load.
// Beyond the last, each job found adds 1 over the capacity that the load leaves.
//
// It is equation 3.3.12 of the thesis, summed by Pascal's rule. Only ratios of the sums are
// kept, between neighbours and from one row to the next, since the sums themselves overflow.
func (m rates) stretches(load float64, count int, checkpoint func()) []float64 {
	last := len(m) - 1
	tail := m.capacity() / (m.capacity() - load)
	neighbours, inverse := make([]float64, last), 1/tail
	for i := last - 1; i >= 0; i-- {
		neighbours[i] = 1 / (inverse + load/m[i])
		inverse *= neighbours[i]
	}
	stretches := make([]float64, min(count, last))
	for n := range stretches {
		checkpoint()
		growth := tail
		for i := last - 1; i > n; i-- {
			next := 1 + load/m[i]*neighbours[i]*growth
			neighbours[i], growth = neighbours[i]*growth/next, next
		}
		stretches[n] = float64(n+1) / m[n] * growth * neighbours[n]
	}
	return stretches
}

// service is what a centre has to offer.
type service struct {
	// rates are the mean ones, and slowRates those of servers that are slow in place of failing.
	rates, slowRates rates
	free             freeServers
}

func (c *Centre) newService() service {
	if c.Curve != nil || c.isDelay() {
		return service{rates: c.Curve}
	}
	slow := make(rates, c.Servers)
	for i := range slow {
		slow[i] = c.Capacity() * (float64(i+1) / float64(c.Servers))
	}
	if !c.fails() || c.Restart {
		return service{rates: slow}
	}
	free := binomial(c.Servers, c.MTTR/(c.MTBF+c.MTTR), c.availability()*c.MTTR)
	mean := free.meanRates()
	// Rounding must not leave the two with different poles.
	for i := range mean {
		mean[i] = min(mean[i], c.Capacity())
	}
	mean[len(mean)-1] = c.Capacity()
	return service{mean, slow, free}
}

// freeServers describes K, the number of servers that are not broken.
type freeServers struct {
	// chances[i] is that of K = least+i. It is nil if K never changes.
	least   int
	chances []float64
	mean    float64
	// memory is the time over which K stays correlated.
	memory float64
}

// binomial returns the free servers when each is lost independently.
func binomial(servers int, lost, memory float64) freeServers {
	odds := lost / (1 - lost)
	mode := min(servers, int(float64(servers+1)*(1-lost)))
	f := freeServers{least: mode, chances: []float64{1}, mean: float64(servers) * (1 - lost), memory: memory}
	for weight := 1.0; f.least > 0 && weight > negligible; f.least-- {
		weight *= odds * float64(f.least) / float64(servers-f.least+1)
		f.chances = append(f.chances, weight)
	}
	slices.Reverse(f.chances)
	for k, weight := mode, 1.0; k < servers && weight > negligible; k++ {
		weight *= float64(servers-k) / float64(k+1) / odds
		f.chances = append(f.chances, weight)
	}
	floats.Scale(1/floats.Sum(f.chances), f.chances)
	return f
}

// meanRates returns the mean of min(n, K) for each n.
func (f freeServers) meanRates() rates {
	m := make(rates, f.least+len(f.chances)-1)
	atLeast := 0.0
	for k := len(m); k > 0; k-- {
		if k >= f.least {
			atLeast += f.chances[k-f.least]
		}
		m[k-1] = atLeast
	}
	return floats.CumSum(m, m)
}
