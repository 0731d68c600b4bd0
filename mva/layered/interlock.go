package layered

import "slices"

// traffic describes requests at one replica of a station. Every field is linear in their rate.
type traffic struct {
	rate float64
	// held requests hold their caller, and released ones are in their later phases.
	held, released float64
	// work is what a newcomer would have to wait for, at one server.
	work float64
	// waiting requests are in this queue, and queueing ones in this or a deeper one.
	waiting, queueing float64
	// backlog is the requests present, and those that wait for a thread above on their account.
	backlog float64
}

func (t *traffic) add(share float64, u *traffic) {
	t.rate += share * u.rate
	t.held += share * u.held
	t.released += share * u.released
	t.work += share * u.work
	t.waiting += share * u.waiting
	t.queueing += share * u.queueing
	t.backlog += share * u.backlog
}

func (t *traffic) present() float64 { return t.held + t.released }

// findOwnTraffic sets each visit's own traffic: the part of all the traffic here that an arrival
// cannot meet, because it comes from the same user, or through the same thread, by whatever path.
// For a reference task that calls the station directly, that is Schweitzer's one customer in N.
// Between distant layers it is the correction for interlock.
func (s *station) findOwnTraffic() {
	s.traceUp()
	for _, a := range s.above {
		for _, e := range a.task.entries {
			e.findOwnTraffic(a.reach)
		}
	}
	for _, v := range s.visits {
		if v.own = (traffic{}); v.from != nil {
			v.own = v.from.own
		}
	}
}

// traceUp finds the traffic at the station that each phase above is waiting for.
func (s *station) traceUp() {
	s.watch.Check()
	for _, a := range s.above {
		for _, e := range a.task.entries {
			for _, p := range e.phases {
				p.below = traffic{}
			}
		}
	}
	for _, v := range s.visits {
		if v.from != nil {
			v.from.below.add(1, &v.all)
		}
	}
	for _, a := range slices.Backward(s.above) {
		for _, e := range a.task.entries {
			for _, v := range e.callers {
				if v.from != nil && len(e.phases) > 0 {
					v.from.below.add(ratio(v.rate, e.throughput), &e.phases[0].below)
					v.from.below.backlog += v.lineForBelow()
				}
			}
		}
	}
}

// findOwnTraffic adds the share of one thread to what the callers own already.
// After the reply the caller is free again, so later phases own only the thread's share.
func (e *entry) findOwnTraffic(reach float64) {
	var first, later traffic
	for _, v := range e.callers {
		if v.from != nil {
			first.add(ratio(v.rate, e.throughput), &v.from.own)
		}
	}
	if task := e.task; task.binding > 0 {
		task.watch.Check()
		weight, thread := task.binding/reach, 1/task.servers
		// The callers' own requests fill part of that thread. The rest of it comes out of everyone else's.
		filled := e.filled()
		rest := ratio(max(0, thread-filled), 1-filled)
		for i, other := range task.entries {
			for _, p := range other.phases {
				if later.add(weight*thread, &p.below); p.first {
					first.add(weight*rest*(1-e.mine[i]), &p.below)
				} else {
					first.add(weight*rest, &p.below)
				}
			}
		}
	}
	for _, p := range e.phases {
		if p.own = later; p.first {
			p.own = first
		}
	}
}

// filled is the share of the task's busy threads that serve the same user or thread as a request to the entry.
func (e *entry) filled() (share float64) {
	for i, other := range e.task.entries {
		share += e.mine[i] * ratio(other.throughput*other.reply.mean, e.task.busy)
	}
	return share
}

// findMine traces the requests to each entry in turn.
func (s *station) findMine() {
	for i, traced := range s.entries {
		for _, v := range s.visits {
			if v.all = (traffic{}); v.to == traced {
				v.all.rate = ratio(v.rate, traced.throughput)
			}
		}
		s.findOwnTraffic()
		for _, e := range s.entries {
			e.mine[i] = 0
			for _, v := range e.callers {
				e.mine[i] += ratio(v.rate, e.throughput) * v.own.rate
			}
		}
	}
}

// findLost passes down how much of its time the user or thread behind each phase spends in queues.
func (s *station) findLost() {
	thread := 0.0
	for _, e := range s.entries {
		thread += e.throughput * ratio(e.holding().queueing, max(s.servers, s.busy))
	}
	for _, e := range s.entries {
		callers := 0.0
		for _, v := range e.callers {
			if v.from != nil {
				callers += ratio(v.rate, e.throughput) * v.from.lost
			}
		}
		for _, p := range e.phases {
			if p.lost = s.binding * thread; p.first {
				p.lost += (1 - s.binding) * callers
			}
		}
	}
}

// chargeAbove tells each pool above who its threads wait for here. It reads what findOwnTraffic left.
//
// They wait for one another, which makes a full pool slower than its average. They also wait for
// the pool's own callers, who come by other paths. A caller queueing for a thread causes none of that.
func (s *station) chargeAbove(all *offered) {
	for _, a := range s.above {
		if !a.task.queues() {
			continue
		}
		var through traffic
		own := 0.0
		for _, e := range a.task.entries {
			for _, p := range e.phases {
				through.add(1, &p.below)
				own += p.below.waiting * p.own.present()
			}
		}
		waiting, seen := through.waiting*s.replicas/a.task.replicas, all.present()-ratio(own, through.waiting)
		if a.task.servers > 1 {
			s.voteKnee(a, &through, all)
		}
		for _, v := range a.task.visits {
			if v.from == nil {
				continue
			}
			elsewhere := v.from.own.present()
			for i, e := range a.task.entries {
				if len(e.phases) > 0 {
					elsewhere -= v.to.mine[i] * e.phases[0].below.present() / a.reach
				}
			}
			v.relief += waiting * clamp(ratio(elsewhere, seen), 0, 1)
		}
	}
}
