package sizing

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sort"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat/combin"
)

// Chains with up to these many transitions are solved a few dozen times to optimize a design,
// or a few times to measure one. Either takes some seconds at the limit.
const (
	optimizedTransitions = 1e6
	measuredTransitions  = 4e6
)

// chain is the exact Markov chain of a system. A state is a set of servers that are down and
// a placement of the jobs, and its index is set x placements + placement.
type chain struct {
	*system
	ctx        context.Context
	placements int
	// queues holds each placement's queue lengths.
	queues []int32
	// bit is each server's bit in a set, or 0 if it never fails.
	bit []int
	generator
	// A transition's rate is its factor, times the service rate of its owner if it has one.
	factor []float64
	owner  []int16
	rates  []float64
	// chance is the stationary distribution. The other vectors are where the next solves start.
	chance, unscaled, throughputBias, queueBias []float64
}

const noOwner = -1

// transitions estimates the size of the chain.
func (s *system) transitions() float64 {
	n, jobs, failing := float64(len(s.servers)), float64(s.jobs), float64(len(s.failing()))
	hops := 0
	for _, v := range s.servers {
		hops += len(v.next)
	}
	states := math.Exp(combin.LogGeneralizedBinomial(jobs+n-1, jobs) + failing*math.Ln2)
	busy, up := jobs/(jobs+n-1), 1-failing/n/2
	return states * max(n, failing+float64(hops)*busy*up)
}

type transition struct {
	to, owner int
	factor    float64
}

func newChain(ctx context.Context, s *system) *chain {
	c := &chain{system: s, ctx: ctx, bit: make([]int, len(s.servers))}
	failing := s.failing()
	for k, i := range failing {
		c.bit[i] = 1 << k
	}
	moves := c.placeJobs()
	c.start = []int32{0}
	var row []transition
	for down := range 1 << len(failing) {
		for placement := range c.placements {
			row = row[:0]
			for _, move := range moves[placement] {
				if down&c.bit[move.owner] == 0 {
					row = append(row, transition{down*c.placements + move.to, move.owner, move.factor})
				}
			}
			for _, i := range failing {
				mean := s.servers[i].mtbf
				if down&c.bit[i] != 0 {
					mean = s.servers[i].mttr
				}
				row = append(row, transition{(down^c.bit[i])*c.placements + placement, noOwner, 1 / mean})
			}
			c.addState(row)
		}
	}
	c.rate = make([]float64, len(c.to))
	c.unscaled, c.throughputBias, c.queueBias = make([]float64, c.states()), make([]float64, c.states()), make([]float64, c.states())
	return c
}

func (c *chain) addState(row []transition) {
	slices.SortFunc(row, func(a, b transition) int { return a.to - b.to })
	state := c.states()
	c.above = append(c.above, int32(len(c.to)+sort.Search(len(row), func(k int) bool { return row[k].to > state })))
	for _, t := range row {
		c.to, c.owner, c.factor = append(c.to, int32(t.to)), append(c.owner, int16(t.owner)), append(c.factor, t.factor)
	}
	c.start = append(c.start, int32(len(c.to)))
}

// placeJobs lists the placements and the moves out of each. In the combinatorial number system
// a placement's index is the sum over i > 0 of ways[i][jobs at servers i and later].
func (c *chain) placeJobs() [][]transition {
	n := len(c.servers)
	ways := make([][]int, n+1)
	ways[n] = slices.Repeat([]int{1}, c.jobs+2)
	for i := n - 1; i > 0; i-- {
		ways[i] = make([]int, c.jobs+2)
		for jobs := 1; jobs < len(ways[i]); jobs++ {
			ways[i][jobs] = ways[i][jobs-1] + ways[i+1][jobs]
		}
	}
	c.placements = ways[1][c.jobs+1]
	moves := make([][]transition, c.placements)
	// A job that moves from i to a later j adds gain[j] - gain[i] to the index. To an earlier j, loss[j] - loss[i].
	gain, loss := make([]int, n), make([]int, n)
	for placement := range moves {
		rest, later := placement, c.jobs
		for i := 1; i < n; i++ {
			jobs := sort.SearchInts(ways[i], rest+1) - 1
			c.queues = append(c.queues, int32(later-jobs))
			rest, later = rest-ways[i][jobs], jobs
			gain[i], loss[i] = gain[i-1]+ways[i][jobs+1]-ways[i][jobs], loss[i-1]+ways[i][jobs]-ways[i][max(0, jobs-1)]
		}
		c.queues = append(c.queues, int32(later))
		for i, queue := range c.queues[placement*n:] {
			if queue == 0 {
				continue
			}
			for _, h := range c.servers[i].next {
				if h.to > i {
					moves[placement] = append(moves[placement], transition{placement + gain[h.to] - gain[i], i, h.chance})
				} else if h.to < i {
					moves[placement] = append(moves[placement], transition{placement + loss[h.to] - loss[i], i, h.chance})
				}
			}
		}
	}
	return moves
}

// eachQueue visits every queue that has jobs, in every state.
func (c *chain) eachQueue(visit func(state, server int, jobs float64, up bool)) {
	n := len(c.servers)
	for state := range c.states() {
		down, placement := state/c.placements, state%c.placements
		for i, jobs := range c.queues[placement*n : (placement+1)*n] {
			if jobs > 0 {
				visit(state, i, float64(jobs), down&c.bit[i] == 0)
			}
		}
	}
}

// leastServices is the shortest response time that is believed, in service times. No visit takes less than one.
const leastServices = 0.99

// measure solves the chain for some rates.
func (c *chain) measure(rates []float64) (performance, error) {
	c.rates = rates
	for k, owner := range c.owner {
		if c.rate[k] = c.factor[k]; owner != noOwner {
			c.rate[k] *= rates[owner]
		}
	}
	c.prepare(c.placements)
	if err := c.stationary(c.ctx, c.unscaled); err != nil {
		return performance{}, err
	}
	// Failures ignore the jobs, so the chance of each set is known. Rare ones gain digits from it.
	c.chance = slices.Clone(c.unscaled)
	for down := range c.states() / c.placements {
		block := c.chance[down*c.placements : (down+1)*c.placements]
		if sum := floats.Sum(block); sum != 0 {
			floats.Scale(c.chanceOfSet(down)/sum, block)
		}
	}
	p := performance{
		responseTimes: make([]float64, len(rates)),
		check:         checkChain, checkedBy: fmt.Sprintf("the exact Markov chain, of %d states", c.states()),
	}
	c.eachQueue(func(state, i int, jobs float64, up bool) {
		p.responseTimes[i] += c.chance[state] * jobs
		if up {
			p.throughput += c.chance[state] * rates[i] / c.visits
		}
	})
	for i, v := range c.servers {
		p.responseTimes[i] /= p.throughput * v.visits
		// The solver's error is absolute, and can swamp the states of a server that is hardly ever visited.
		if !(p.responseTimes[i]*rates[i] > leastServices) {
			return p, errUnsettled
		}
	}
	if !(p.throughput > 0) {
		return p, errUnsettled
	}
	return p, nil
}

func (c *chain) chanceOfSet(down int) float64 {
	return floats.Prod(c.each(func(i int, v *server) float64 {
		if down&c.bit[i] != 0 {
			return v.mttr / (v.mtbf + v.mttr)
		}
		return v.availability()
	}))
}

// throughputGradient is by rate, at the rates last measured.
func (c *chain) throughputGradient() ([]float64, error) {
	reward, gradient := make([]float64, c.states()), make([]float64, len(c.servers))
	c.eachQueue(func(state, i int, _ float64, up bool) {
		if up {
			reward[state] += c.rates[i] / c.visits
			gradient[i] += c.chance[state] / c.visits
		}
	})
	return gradient, c.addGradient(gradient, reward, c.throughputBias)
}

// queueGradient is that of one server's mean number of jobs.
func (c *chain) queueGradient(server int) ([]float64, error) {
	reward, gradient := make([]float64, c.states()), make([]float64, len(c.servers))
	for state := range reward {
		reward[state] = float64(c.queues[state%c.placements*len(c.servers)+server])
	}
	return gradient, c.addGradient(gradient, reward, c.queueBias)
}

// addGradient adds the effect of each rate on a mean reward. The bias is the extra reward to come
// from each state, so a faster transition is worth the difference in bias between its ends.
func (c *chain) addGradient(gradient, reward, bias []float64) error {
	floats.AddConst(-floats.Dot(c.chance, reward), reward)
	if err := c.bias(c.ctx, reward, bias); err != nil {
		return err
	}
	for state, chance := range c.chance {
		for k := c.start[state]; k < c.start[state+1]; k++ {
			if owner := c.owner[k]; owner != noOwner {
				gradient[owner] += chance * c.factor[k] * (bias[c.to[k]] - bias[state])
			}
		}
	}
	return nil
}
