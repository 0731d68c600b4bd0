package approx

import (
	"math"
	"slices"
)

// linearizerPasses is fixed, so that the result is a smooth function of the load.
const linearizerPasses = 3

// meanValues is approximate mean value analysis. An arrival sees the network without itself.
// Schweitzer assumes that each chain is then spread over the stations as before;
// Linearizer measures how the spread shifts, by solving with each job removed.
type meanValues struct {
	*problem
	visitors [][]visitor
	queues   []*queue
	orders   []*ordered
	// first is where each chain's uses start in a flat vector.
	first []int
	// shifts[k] is the change in the spread when a job of chain k leaves, and shifted
	// is, for each use, the jobs that those changes add to what its arrivals see.
	shifts  []spread
	shifted []float64

	// The rest describes the sweep in progress.
	population, correction, scatter, seen []float64
	now                                   spread
}

// spread is, for one job of each chain, its share of time in each use and its cycles a second.
type spread struct{ share, pace []float64 }

func solveMeanValues(p *problem, passes int) *answer {
	m := newMeanValues(p)
	var residence []float64
	for _, c := range p.chains {
		for _, u := range c.uses {
			residence = append(residence, u.demand)
		}
	}
	converged := m.settle(residence, -1)
	without := make([][]float64, len(p.chains))
	for pass := 0; pass < passes && converged; pass++ {
		full := spread{slices.Clone(m.now.share), slices.Clone(m.now.pace)}
		shifts := make([]spread, len(p.chains))
		for k := range p.chains {
			if without[k] == nil {
				without[k] = slices.Clone(residence)
			}
			converged = converged && m.settle(without[k], k)
			shifts[k] = spread{difference(m.now.share, full.share), difference(m.now.pace, full.pace)}
		}
		if converged {
			m.adopt(shifts)
		}
		converged = m.settle(residence, -1) && converged
	}
	a := newAnswer(p)
	a.converged = converged
	for k, c := range p.chains {
		a.throughput[k] = c.population * m.now.pace[k]
		copy(a.residence[k], residence[m.first[k]:])
	}
	for j := range p.stations {
		m.checkpoint()
		if m.orders[j] != nil {
			m.orders[j].stretches(m.view(j, -1), a.stretch[j])
			continue
		}
		jobs, population := m.present(j)
		fill(a.stretch[j], m.queues[j].fit(jobs, population, m.elasticity(j, jobs)).stretch)
	}
	return a
}

func meanValuesWork(p *problem, passes int) float64 {
	_, jobs, uses := p.size()
	sweep, setup := 150*uses, 0.0
	for j, visitors := range p.visitors() {
		s, fit, count := &p.stations[j], 0.0, float64(len(visitors))
		if s.servers > 1 || len(s.rates) > 1 {
			fit = 50 * min(jobs+1, 15*math.Sqrt(jobs))
		}
		if s.irregular {
			fit = count * (fit + 30*(count+float64(len(s.open))))
		}
		sweep += fit
		setup += float64(20*s.servers + 4*len(s.rates)*(1+curveRows(s.rates, jobs)))
	}
	return setup + sweep*typicalSweeps*float64(1+passes*(len(p.chains)+1))
}

func difference(a, b []float64) []float64 {
	d := slices.Clone(a)
	for i := range d {
		d[i] -= b[i]
	}
	return d
}

func newMeanValues(p *problem) *meanValues {
	m := &meanValues{problem: p, visitors: p.visitors(), queues: make([]*queue, len(p.stations)), orders: make([]*ordered, len(p.stations))}
	uses, chains := 0, len(p.chains)
	for _, c := range p.chains {
		m.first = append(m.first, uses)
		uses += len(c.uses)
	}
	for j := range p.stations {
		if s := &p.stations[j]; s.irregular {
			m.orders[j] = newOrdered(p, j, m.visitors[j])
		} else {
			m.queues[j] = p.newQueue(s, s.load())
		}
	}
	m.shifted, m.correction, m.seen = make([]float64, uses), make([]float64, uses), make([]float64, chains)
	m.population, m.scatter = make([]float64, chains), make([]float64, chains)
	m.now = spread{make([]float64, uses), make([]float64, chains)}
	return m
}

func (m *meanValues) index(v visitor) int { return m.first[v.chain] + v.use }

func (m *meanValues) adopt(shifts []spread) {
	m.shifts = shifts
	clear(m.shifted)
	for _, visitors := range m.visitors {
		for _, arrival := range visitors {
			m.checkpoint()
			for _, v := range visitors {
				m.shifted[m.index(arrival)] += m.chains[v.chain].population * shifts[arrival.chain].share[m.index(v)]
			}
		}
	}
}

// settle solves for the residences with one job of a chain removed, or of none if it is -1.
func (m *meanValues) settle(residence []float64, removed int) bool {
	for k, c := range m.chains {
		m.population[k] = c.population
	}
	if removed >= 0 {
		m.population[removed] = max(0, m.population[removed]-1)
	}
	if m.shifts != nil {
		m.correct(removed)
	}
	return iteration{innerTolerance, 3000, 1}.run(residence, m.sweep)
}

// correct adapts the shifts to the present population, once, so that a sweep stays linear in the uses.
func (m *meanValues) correct(removed int) {
	for k, c := range m.chains {
		for i := m.first[k]; i < m.first[k]+len(c.uses); i++ {
			m.correction[i] = m.shifted[i] - min(1, m.population[k])*m.shifts[k].share[i]
		}
	}
	if removed < 0 {
		return
	}
	c := m.chains[removed]
	for i, u := range c.uses {
		for _, v := range m.visitors[u.station] {
			m.correction[m.index(v)] -= min(1, c.population) * m.shifts[v.chain].share[m.first[removed]+i]
		}
	}
}

func (m *meanValues) sweep(residence, next []float64) {
	for k, c := range m.chains {
		own := residence[m.first[k]:][:len(c.uses)]
		m.now.pace[k], m.scatter[k] = 1/(c.think+sum(own)), 0
		for i := range own {
			m.now.share[m.first[k]+i] = own[i] * m.now.pace[k]
			m.scatter[k] += m.excessVariance(visitor{k, i})
		}
	}
	for j, visitors := range m.visitors {
		m.checkpoint()
		if m.orders[j] == nil {
			m.sweepRegular(j, next)
			continue
		}
		for _, v := range visitors {
			m.checkpoint()
			u, i := m.use(v), m.index(v)
			visits := u.demand / u.service
			away := max(0, 1/m.now.pace[v.chain]-residence[i]) / visits
			next[i] = visits * m.orders[j].visit(m.view(j, v.chain), *u, away)
		}
	}
}

func (m *meanValues) sweepRegular(j int, next []float64) {
	jobs, population := m.present(j)
	typical := 0.0
	for n, v := range m.visitors[j] {
		share := m.now.share[m.index(v)]
		m.seen[n] = max(0, jobs-min(1, m.population[v.chain])*share+m.correction[m.index(v)])
		typical += m.seen[n] * m.population[v.chain] * share / max(jobs, 1e-300)
	}
	q := m.queues[j]
	o := q.fit(typical, population-1, m.elasticity(j, jobs))
	for n, v := range m.visitors[j] {
		// The fit is a tangent, which must not take a distant chain below what is possible.
		stretch := max(o.stretch+o.slope*(m.seen[n]-typical), o.stretch/4)
		next[m.index(v)] = m.use(v).demand * stretch
	}
}

// present returns the closed jobs at a station, and the population that they come from.
func (m *meanValues) present(j int) (jobs, population float64) {
	for _, v := range m.visitors[j] {
		jobs += m.population[v.chain] * m.now.share[m.index(v)]
		population += m.population[v.chain]
	}
	return jobs, population
}

// excessVariance estimates by how much queueing makes a use's job count vary more than a Poisson count.
func (m *meanValues) excessVariance(v visitor) float64 {
	u, population := m.use(v), m.population[v.chain]
	busy := population * m.now.pace[v.chain] * u.demand
	waiting := max(0, population*m.now.share[m.index(v)]-busy)
	return waiting * (1 + waiting + busy/m.stations[u.station].capacity())
}

// elasticity is how steeply arrivals at a station fall as jobs gather there. They hardly
// do if those jobs would otherwise be waiting in another long queue.
func (m *meanValues) elasticity(j int, jobs float64) float64 {
	if len(m.queues[j].head) == 0 || jobs == 0 {
		return 1
	}
	var elsewhere, slope float64
	for _, v := range m.visitors[j] {
		here := m.population[v.chain] * m.now.share[m.index(v)]
		away := m.population[v.chain] - here + 1e-3
		elsewhere += away
		slope += here * here / (jobs * jobs * (away + m.scatter[v.chain] - m.excessVariance(v)))
	}
	return min(elsewhere*slope, 20)
}

// view lists the closed jobs at a station as a job of a chain sees them, or an open job if it is -1.
func (m *meanValues) view(j, arrival int) []presence {
	view := m.orders[j].view[:0]
	for _, v := range m.visitors[j] {
		population, share, pace := m.population[v.chain], m.now.share[m.index(v)], m.now.pace[v.chain]
		if v.chain == arrival {
			population = max(0, population-1)
		}
		if arrival >= 0 && m.shifts != nil {
			share = max(0, share+m.shifts[arrival].share[m.index(v)])
			pace = max(0, pace+m.shifts[arrival].pace[v.chain])
		}
		u := m.use(v)
		view = append(view, presence{u, population, population * share, population * pace * u.demand})
	}
	return view
}
