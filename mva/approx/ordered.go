package approx

import (
	"math"
	"slices"
)

// presence is a closed chain at a station, as an arrival finds it.
type presence struct {
	*use
	population, jobs, busy float64
}

// ordered is a station where the order of service matters. An arrival waits for the work of equal
// or higher priority that it finds, and for higher work that comes meanwhile. With
// one server and only Poisson arrivals this is the Pollaczek-Khinchine formula and its
// preemptive form. Several servers act as one fast one while all are busy.
type ordered struct {
	*station
	// priorities is in falling order. queues has for each the open load of that priority or higher.
	priorities []int
	queues     []*queue
	view       []presence
	checkpoint func()
	// starved reports that closed jobs left too little for the open work below them.
	starved bool
}

// level is the state of one priority.
type level struct {
	// contention is the chance that all servers are busy, over the busy servers.
	contention float64
	// higher is the servers busy with higher priorities, and refill those that add to the backlog.
	higher, refill, backlog float64
	// ahead is what is found of the same priority: work if FCFS, else jobs.
	ahead float64
}

const leastFree = 1e-9

func newOrdered(p *problem, j int, visitors []visitor) *ordered {
	o := &ordered{station: &p.stations[j], checkpoint: p.checkpoint, view: make([]presence, len(visitors))}
	for _, v := range visitors {
		o.priorities = append(o.priorities, p.use(v).priority)
	}
	for _, u := range o.open {
		o.priorities = append(o.priorities, u.priority)
	}
	slices.Sort(o.priorities)
	o.priorities = slices.Compact(o.priorities)
	slices.Reverse(o.priorities)
	load := 0.0
	for _, priority := range o.priorities {
		for _, u := range o.open {
			if u.priority == priority {
				load += u.demand
			}
		}
		o.queues = append(o.queues, p.newQueue(o.station, load))
	}
	return o
}

// stretches sets the stretch of each open stream, which is infinite if it is starved.
func (o *ordered) stretches(view []presence, stretch []float64) {
	for i, u := range o.open {
		o.checkpoint()
		o.starved = false
		stretch[i] = o.visit(view, u, math.Inf(1)) / u.service
		if o.starved {
			stretch[i] = math.Inf(1)
		}
	}
}

// visit returns the time of one visit by a job that left here a mean time ago.
func (o *ordered) visit(view []presence, u use, away float64) float64 {
	l := o.level(view, u.priority, away)
	if l.backlog > 0 {
		// When this job left there was no higher work, so only so much can have gathered.
		l.backlog /= 1 + l.backlog/(l.higher*away)
	}
	// Half-settled figures must not let a frame beat its time on a quiet channel.
	return u.service + max(o.wait(l, u.service)+o.channelCorrection(view), quietCorrection*o.propagation)
}

func (o *ordered) wait(l level, service float64) float64 {
	servers := float64(o.servers)
	if !o.fcfs {
		l.ahead *= service
	}
	return (l.contention*l.higher*service+l.ahead)/max(servers-l.higher, leastFree) + l.backlog/max(servers-l.refill, leastFree)
}

// tally sums the jobs of one priority.
type tally struct {
	// busy counts servers, and remaining the work left on them.
	busy, remaining float64
	// The closed jobs, how many of them wait, with what work, and the load that they can still add.
	population, jobs, waiting, work, refill float64
	// The open load, its visits a second and its part of remaining.
	load, rate, openRemaining float64
}

func (o *ordered) tally(view []presence, priority int, away float64) (t tally) {
	// A job that returns soon finds a service that began when it left, not a random one.
	residual := func(u *use) float64 {
		if away == 0 {
			return u.service
		}
		return u.service + (u.residual+u.burst-u.service)/(1+u.residual/away)
	}
	for _, c := range view {
		if c.priority == priority {
			waiting := max(0, c.jobs-c.busy)
			t.busy += c.busy
			t.remaining += c.busy * residual(c.use)
			t.population += c.population
			t.jobs += c.jobs
			t.waiting += waiting
			t.work += waiting * c.service
			t.refill += c.busy * (1 - 1/max(1, c.population))
		}
	}
	for i := range o.open {
		if u := &o.open[i]; u.priority == priority {
			t.load += u.demand
			t.rate += u.demand / u.service
			t.openRemaining += u.demand * residual(u)
		}
	}
	t.busy, t.remaining, t.refill = t.busy+t.load, t.remaining+t.openRemaining, t.refill+t.load
	return t
}

// level works down the priorities to the given one.
func (o *ordered) level(view []presence, priority int, away float64) level {
	servers := float64(o.servers)
	var l level
	var jobs, population, work, remaining float64
	for i := 0; ; i++ {
		t := o.tally(view, o.priorities[i], away)
		jobs, population = jobs+t.jobs, population+t.population
		l.contention = 1
		if o.servers > 1 {
			l.contention = min(o.queues[i].fit(jobs, population, 1).allBusy/max(l.higher+t.busy, 1e-300), 1)
		}
		l.backlog = work + l.contention*remaining
		// The open jobs that wait follow from their own wait by Little's law, a linear equation.
		free := max(servers-l.higher, leastFree)
		spare := max(free-t.load, leastFree)
		o.starved = o.starved || free <= t.load
		cleared := l.backlog * free / max(servers-l.refill, leastFree)
		if o.fcfs {
			l.ahead = t.work + l.contention*t.remaining
			open := (l.contention*l.higher*t.openRemaining + t.load*(cleared+l.ahead)) / spare
			l.ahead += open
			work += open
		} else {
			l.ahead = t.waiting + l.contention*t.busy
			l.ahead += (t.load*(l.contention*l.higher+l.ahead) + t.rate*cleared) / spare
			work += (t.openRemaining*(l.contention*l.higher+l.ahead) + t.load*cleared) / free
		}
		if o.priorities[i] == priority {
			return l
		}
		l.higher, l.refill = l.higher+t.busy, l.refill+t.refill
		work, remaining = work+t.work, remaining+t.remaining
	}
}
