package main

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/sluice-lb/sluice/mva/approx"
)

// simulation runs a Spec event by event. It shares no code with the methods that it judges.
type simulation struct {
	spec    approx.Spec
	random  *rand.Rand
	now     float64
	jobs    []*job
	present [][]*job
	free    []int
	waiting [][]*job
	// done and time count each chain's, then each class's, responses.
	done, time []float64
}

type action int

const (
	pause action = iota
	begin
	serve
	take
	release
)

type step struct {
	action action
	// place is a centre or a pool.
	place  int
	amount float64
}

type job struct {
	// kind is a chain, or a class after the chains. A source has a rate, and makes the class's jobs.
	kind     int
	rate     float64
	work     *approx.Work
	steps    []step
	next     int
	started  float64
	left     float64
	speed    float64
	atCentre int
}

// simulate discards the first tenth of the events.
func simulate(m model, events int, random *rand.Rand) outcome {
	spec, kinds := m.spec, len(m.spec.Chains)+len(m.spec.Classes)
	s := &simulation{
		spec: spec, random: random, present: make([][]*job, len(spec.Centres)), waiting: make([][]*job, len(spec.Pools)),
		done: make([]float64, kinds), time: make([]float64, kinds),
	}
	for _, pool := range spec.Pools {
		s.free = append(s.free, pool.Tokens)
	}
	for k := range spec.Chains {
		for range int(spec.Chains[k].Population) {
			s.launch(k, &spec.Chains[k].Work, spec.Chains[k].ThinkTime)
		}
	}
	for c := range spec.Classes {
		s.jobs = append(s.jobs, &job{kind: len(spec.Chains) + c, rate: m.rates[c], work: &spec.Classes[c], speed: 1})
	}
	for event := range events {
		if event == events/10 {
			clear(s.done)
			clear(s.time)
			for _, j := range s.jobs {
				j.started -= s.now
			}
			s.now = 0
		}
		s.advance()
	}
	var o outcome
	for kind, done := range s.done {
		if kind < len(spec.Chains) {
			o.throughputs = append(o.throughputs, done/s.now)
		}
		o.responses = append(o.responses, s.time[kind]/done)
	}
	return o
}

func (s *simulation) launch(kind int, work *approx.Work, think float64) {
	j := &job{kind: kind, work: work, atCentre: -1}
	s.jobs = append(s.jobs, j)
	s.plan(j, think)
	s.proceed(j)
}

func (s *simulation) advance() {
	var first *job
	gap := math.Inf(1)
	for _, j := range s.jobs {
		if j.speed > 0 && j.left < gap*j.speed {
			first, gap = j, j.left/j.speed
		}
	}
	s.now += gap
	for _, j := range s.jobs {
		j.left -= gap * j.speed
	}
	if first.rate > 0 {
		first.left = s.draw(s.spec.Centres[0].ArrivalSCV) / first.rate
		s.launch(first.kind, first.work, 0)
		return
	}
	if centre := first.atCentre; centre >= 0 {
		s.present[centre], first.atCentre = without(s.present[centre], first), -1
		s.share(centre)
	}
	s.proceed(first)
}

func without(jobs []*job, j *job) []*job {
	i := slices.Index(jobs, j)
	return slices.Delete(jobs, i, i+1)
}

// draw returns a time of mean 1: gamma below an SCV of 1, and two balanced exponential branches above.
func (s *simulation) draw(scv *float64) float64 {
	switch {
	case scv == nil:
		return s.random.ExpFloat64()
	case *scv == 0:
		return 1
	case *scv < 1:
		return distuv.Gamma{Alpha: 1 / *scv, Beta: 1 / *scv, Src: s.random}.Rand()
	}
	branch := (1 - math.Sqrt((*scv-1)/(*scv+1))) / 2
	if s.random.Float64() > branch {
		branch = 1 - branch
	}
	return s.random.ExpFloat64() / (2 * branch)
}

func (s *simulation) plan(j *job, think float64) {
	j.steps, j.next = j.steps[:0], 0
	if think > 0 {
		j.steps = append(j.steps, step{pause, 0, think * s.random.ExpFloat64()})
	}
	j.steps = append(j.steps, step{action: begin})
	s.planWork(j, j.work.Demands, j.work.Visits, j.work.Holds)
}

// planWork visits the centres in order, each at most once, and then takes the holds.
func (s *simulation) planWork(j *job, demands, visits []float64, holds []approx.Hold) {
	for centre, demand := range demands {
		chance := 1.0
		if visits != nil {
			chance = cmp.Or(visits[centre], 1)
		}
		if demand > 0 && (chance == 1 || s.random.Float64() < chance) {
			j.steps = append(j.steps, step{serve, centre, demand / chance * s.draw(s.spec.Centres[centre].SCV)})
		}
	}
	for _, hold := range holds {
		j.steps = append(j.steps, step{action: take, place: hold.Pool})
		s.planWork(j, hold.Demands, nil, hold.Holds)
		j.steps = append(j.steps, step{action: release, place: hold.Pool})
	}
}

// proceed takes a job's steps until one needs time.
func (s *simulation) proceed(j *job) {
	for j.next < len(j.steps) {
		at := j.steps[j.next]
		j.next++
		switch at.action {
		case begin:
			j.started = s.now
		case pause:
			j.left, j.speed = at.amount, 1
			return
		case serve:
			j.left, j.atCentre = at.amount, at.place
			s.join(j, at.place)
			return
		case take:
			if !s.take(j, at.place) {
				return
			}
		case release:
			s.release(at.place)
		}
	}
	s.done[j.kind]++
	s.time[j.kind] += s.now - j.started
	if j.kind >= len(s.spec.Chains) {
		s.jobs = without(s.jobs, j)
		return
	}
	s.plan(j, s.spec.Chains[j.kind].ThinkTime)
	s.proceed(j)
}

func (s *simulation) take(j *job, pool int) bool {
	if s.free[pool] > 0 {
		s.free[pool]--
		return true
	}
	if delay := s.spec.Pools[pool].RetryDelay; delay > 0 {
		j.left, j.speed, j.next = delay*s.random.ExpFloat64(), 1, j.next-1
	} else {
		j.speed, s.waiting[pool] = 0, append(s.waiting[pool], j)
	}
	return false
}

func (s *simulation) release(pool int) {
	if len(s.waiting[pool]) == 0 {
		s.free[pool]++
		return
	}
	first := s.waiting[pool][0]
	s.waiting[pool] = slices.Delete(s.waiting[pool], 0, 1)
	s.proceed(first)
}

func (s *simulation) join(j *job, centre int) {
	place := len(s.present[centre])
	for s.spec.Centres[centre].Preemptive && place > 0 && s.present[centre][place-1].work.Priority < j.work.Priority {
		place--
	}
	s.present[centre] = slices.Insert(s.present[centre], place, j)
	s.share(centre)
}

// share hands out a centre's servers among its jobs, which are in order of priority and arrival.
func (s *simulation) share(centre int) {
	c, jobs := &s.spec.Centres[centre], s.present[centre]
	servers := float64(cmp.Or(c.Servers, len(jobs)))
	for len(jobs) > 0 {
		equals := 1
		for !c.FCFS && equals < len(jobs) && (!c.Preemptive || jobs[equals].work.Priority == jobs[0].work.Priority) {
			equals++
		}
		given := min(servers, float64(equals))
		for _, j := range jobs[:equals] {
			j.speed = given / float64(equals)
		}
		servers, jobs = servers-given, jobs[equals:]
	}
}

// simulateChannel runs the protocol that Lam's formula describes, with constant frames. A frame that
// has the channel to itself for one slot is sent. Otherwise each slot has a winner with chance 1/e.
func simulateChannel(m model, frames int, random *rand.Rand) outcome {
	frame, propagation := m.spec.Classes[0].Demands[0], m.spec.Centres[0].Propagation
	gap := func() float64 { return random.ExpFloat64() / m.rates[0] }
	var free, total float64
	arrival := gap()
	for range frames {
		next, start := arrival+gap(), max(free, arrival)
		for contended := next < start+2*propagation; contended; contended = random.Float64() > 1/math.E {
			start += 2 * propagation
		}
		total += start + frame + propagation/2 - arrival
		free, arrival = start+frame+propagation, next
	}
	return outcome{responses: []float64{total / float64(frames)}}
}
