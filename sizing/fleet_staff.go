package sizing

import (
	"math"

	"gonum.org/v1/gonum/floats"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// pool estimates what one resource adds to the delay as its servers change and its load does not.
// It is Erlang's C formula, scaled to agree with a plan. Every guess made with it is solved in full.
type pool struct {
	load, scale float64
	servers     int
	// blocking is Erlang's B formula.
	blocking float64
}

func (p pool) resized(servers int) pool {
	if servers < p.servers || p.servers == 0 {
		p.servers, p.blocking = 0, 1
	}
	for p.servers < servers {
		p.servers++
		p.blocking = p.load * p.blocking / (float64(p.servers) + p.load*p.blocking)
	}
	return p
}

func (p pool) delay() float64 {
	idle := max(float64(p.servers)-p.load, 1e-6)
	return p.scale * p.load / idle * p.blocking * float64(p.servers) / (idle + p.load*p.blocking)
}

// poolsOf returns the pools of a plan, and how far its delay would be above the target if none had a queue.
func (s *fleetSearch) poolsOf(plan *sluicev1.Plan, counts []int, m *sluicev1.Model) (pools []pool, excess float64) {
	jobs := 0.0
	for _, class := range plan.GetClasses() {
		jobs += class.GetRate()
	}
	for i, site := range plan.GetSites() {
		for _, work := range site.GetBackground() {
			jobs += work.GetThroughput() * float64(max(1, m.GetSites()[i].GetReplicas()))
		}
	}
	excess = plan.GetDelay() - s.target
	for j, result := range resultsOf(plan, s.knobs) {
		p := pool{load: min(result.GetUtilization(), 1-1e-4) * float64(counts[j]), scale: 1}.resized(counts[j])
		if waiting := p.delay(); waiting > 1e-3 {
			p.scale = min(max((result.GetQueueMean()-p.load)/waiting, 1e-6), 20)
		}
		p.scale *= s.knobs[j].replicas / max(jobs, smallest)
		pools, excess = append(pools, p), excess-p.delay()
	}
	return pools, excess
}

// restaff returns cheap counts that should meet the target under a trial's routings. From the
// fewest servers that carry the load, it keeps adding the one that does most for its price.
// Caution is how many times over it allows for the margin by which the trial missed.
func (s *fleetSearch) restaff(t *trial, caution float64) []int {
	if t.isOverloaded() {
		return s.relieve(t)
	}
	pools, excess := make([][]pool, len(t.plans)), make([]float64, len(t.plans))
	counts := s.counts(func(k *knob) int { return k.low })
	for i, plan := range t.plans {
		pools[i], excess[i] = s.poolsOf(plan, t.counts, s.scenarios[i].model)
		excess[i] += caution * min(max(0, plan.GetDelay()-s.target), 0.01*s.target)
		for j, p := range pools[i] {
			k := &s.knobs[j]
			counts[j] = max(counts[j], k.allowed(max(p.load/k.maxUtilization-1e-3, p.load+1e-6)))
		}
	}
	// gains is what one more server would take off the delay, by scenario and knob.
	gains := make([][]float64, len(pools))
	resize := func(i, j int) {
		pools[i][j] = pools[i][j].resized(counts[j])
		gains[i][j] = pools[i][j].delay() - pools[i][j].resized(counts[j]+1).delay()
	}
	for i := range pools {
		gains[i] = make([]float64, len(counts))
		for j := range counts {
			resize(i, j)
			excess[i] += pools[i][j].delay()
		}
	}
	for j := s.bestBuy(counts, gains, excess); j >= 0 && s.ctx.Err() == nil; j = s.bestBuy(counts, gains, excess) {
		counts[j]++
		for i := range pools {
			excess[i] -= gains[i][j]
			resize(i, j)
		}
	}
	return counts
}

// bestBuy returns the knob that most helps the scenarios above the target for its price, or -1.
func (s *fleetSearch) bestBuy(counts []int, gains [][]float64, excess []float64) int {
	worth := make([]float64, len(counts))
	for i := range gains {
		if excess[i] > 0 {
			for j, gain := range gains[i] {
				worth[j] += min(gain, excess[i])
			}
		}
	}
	for j := range worth {
		if k := &s.knobs[j]; counts[j] >= k.high || worth[j] < 1e-9*s.target {
			worth[j] = 0
		} else {
			worth[j] /= max(k.price, smallest)
		}
	}
	if j := floats.MaxIdx(worth); worth[j] > 0 {
		return j
	}
	return -1
}

// relieve grows the bottlenecks of a trial that is overloaded.
func (s *fleetSearch) relieve(t *trial) []int {
	growth := map[resourceKey]float64{}
	for _, plan := range t.plans {
		for _, b := range plan.GetBottlenecks() {
			key := resourceKey{b.GetSite(), b.GetResource()}
			growth[key] = max(growth[key], 1.1/math.Max(plan.GetMaxLoadFactor(), 0.02))
		}
	}
	counts := make([]int, len(s.knobs))
	for j := range counts {
		counts[j] = s.knobs[j].allowed(float64(t.counts[j]) * max(1, growth[s.knobs[j].resourceKey]))
	}
	return counts
}
