package layered

// offered sums up the visits to a station.
type offered struct {
	traffic
	// busy and squares weigh the first and second moments of the service times by their rates.
	busy, squares float64
	// surge weighs that of the service times likewise.
	surge float64
	// residual is the mean remaining service time that an arrival finds, over the mean service time.
	residual float64
}

// findWaits estimates the next wait of every visit from what is present now.
func (s *station) findWaits() {
	var all offered
	for _, v := range s.visits {
		v.findTraffic()
		all.add(1, &v.all)
		service := v.reply().plus(v.after())
		all.busy += v.rate * service.mean
		all.squares += v.rate * service.square()
		all.surge += v.rate * service.surge
		v.nextWait, v.overlap, v.relief = 0, 0, 0
	}
	s.binding, s.fed, s.steady, s.outsideWait, s.leastWaiting = 0, 0, 0, 0, 0
	if s.servers == 1 {
		s.binding = 1
	}
	// Later phases outlast the caller's hold on any gate.
	if all.busy == 0 || s.ample && all.released == 0 {
		return
	}
	s.findOwnTraffic()
	from := s.meanSource()
	s.describeAsSource(&all, from)
	if all.released > 0 {
		s.separateOvertaking(&all.traffic)
	}
	s.pace = s.knee.pace(s.servers, s.pace)
	q := s.describeQueue(&all)
	q.pace = s.pace
	s.chargeAbove(&all)
	// A quick repeat arrives as one service ends, and so is not biased towards long ones.
	all.residual = 1 + (1-s.repeats(&all))*((all.squares+s.steady*all.surge)*all.rate/(2*all.busy*all.busy)-1)
	if !s.sharing {
		q.stretch(all.residual)
	}
	s.leastWaiting = all.busy * (q.present/s.servers - 1)
	if q.customers <= q.servers*(1+1e-12) {
		return
	}
	state := q.solve(&s.intensity)
	if state.waiting == 0 {
		return
	}
	e := s.estimateFrom(&all, &q, state)
	// Nobody waits while the customers are no more than the servers, so the backlog's effect fades in.
	// A slight one is not worth solving for.
	if share := (from.fed - slight) / (1 - slight) * min(1, q.customers-s.servers); share > 0 {
		e.moveTowards(s.behindBacklog(&all, &q, state, from), share)
	}
	if s.servers > 1 {
		s.binding = e.binding
	}
	s.shareWaits(&all, &q, e)
}

// estimate has the waits of a rare visitor and of a typical one, before its own traffic is taken out.
type estimate struct{ rare, typical, binding float64 }

func (e *estimate) moveTowards(other estimate, share float64) {
	e.rare += share * (other.rare - e.rare)
	e.typical += share * (other.typical - e.typical)
	e.binding += share * (other.binding - e.binding)
}

func (s *station) estimateFrom(all *offered, q *queue, state queueState) estimate {
	e := estimate{
		rare: (state.waiting + state.full) / s.servers, typical: state.waiting / state.busy / (1 - 1/q.customers), binding: state.binding,
	}
	if !s.sharing {
		e.typical *= all.busy / all.rate
		e.rare = (max(0, all.work-all.squares/2) + state.full*all.residual*all.busy/all.rate) * state.load / state.busy
	}
	return e
}

// shareWaits turns the wait of the queue's identical customers into one for each visit.
//
// A rare visitor sees the time average. A frequent one does not see its own traffic, and sees less of
// the others too, since they queue less without it. The queue gives the size of that second effect.
func (s *station) shareWaits(all *offered, q *queue, e estimate) {
	rare, typical := e.rare, max(e.typical, 1e-300)
	s.outsideWait = rare
	own := q.present / q.customers
	usual := own * q.give(q.present-own, own)
	for _, v := range s.visits {
		mine := min(1, v.own.present())
		others := max(0, q.present-mine)
		weight := (mine*q.give(others, ratio(q.present*own-mine*mine, others)) + slight) / (usual + slight)
		wait := rare / (1 + weight*(rare/typical-1))
		if typical > rare {
			wait = rare + (typical-rare)*2*weight/(1+weight)
		}
		hidden, exposure := v.own.present()/q.present, v.own.present()-v.own.waiting
		if !s.sharing {
			hidden, exposure = hidden+(v.own.work/all.work-hidden)/s.servers, v.own.rate
		}
		v.nextWait = s.unit(v) * min(wait*max(0, 1-hidden), s.mostWaiting(all, v)/max(exposure, 1e-300))
	}
}

// slight is a presence too small to tell visitors apart by. It keeps ratios and bounds clear of their limits.
const slight = 0.01

// mostWaiting bounds the share of its time that a customer may wait here.
// It can wait only while others are being served, which matters to one that is nearly always here.
func (s *station) mostWaiting(all *offered, v *visit) float64 {
	// A user and the thread that it holds can count as more than one customer.
	return (1 + slight) * max(1, v.own.present()) * max(0, all.busy-v.own.present()+v.own.waiting) / s.servers
}

// unit is what a wait is proportional to: under sharing the demand, and otherwise nothing.
func (s *station) unit(v *visit) float64 {
	if s.sharing {
		return v.slice.mean
	}
	return 1
}

// finishWaits applies what the stations below found out.
func (s *station) finishWaits() {
	short, units := s.leastWaiting, 0.0
	for _, v := range s.visits {
		kept := 1 - min(1, ratio(v.relief, min(s.busy, s.servers)))
		short += v.rate * max(0, min(v.wait, v.overlap)-kept*v.overlap)
		v.nextWait, v.overlap = kept*v.nextWait, kept*v.overlap
		short, units = short-v.rate*v.nextWait, units+v.rate*s.unit(v)
	}
	// Those present beyond the number of servers are waiting, however the shares came out.
	for _, v := range s.visits {
		v.nextWait += v.overlap + s.unit(v)*ratio(max(0, short), units)
	}
}

func (v *visit) findTraffic() {
	reply, after := v.reply(), v.after()
	service := reply.plus(after)
	v.all = traffic{
		rate:     v.rate,
		held:     v.rate * (v.wait + reply.mean),
		released: v.rate * after.mean,
		work:     v.rate * (v.wait*service.mean + service.square()/2),
		waiting:  v.rate * v.wait,
		queueing: v.rate * (v.wait + reply.queueing),
		backlog:  v.rate * (v.wait + service.mean),
	}
}

// separateOvertaking lets callers meet the later phases of their own last requests.
//
// With one thread the caller must wait those out, and cannot be in anyone's way until they end.
// So that overlap is taken out of the queue, which is then an ordinary one, and added to the wait.
// With more threads the later phases are like one more customer.
func (s *station) separateOvertaking(all *traffic) {
	for _, v := range s.visits {
		overtaking, remaining := v.findOvertaking()
		if s.servers == 1 {
			v.overlap = overtaking * remaining
		} else if own := v.own.present(); own > 0 {
			// Earlier requests may linger too, each a whole cycle further back.
			seen := overtaking * (1 + remaining*v.own.rate)
			kept := max(0, 1-seen/own)
			own := v.own
			v.own = traffic{}
			v.own.add(kept, &own)
		}
	}
	if s.servers > 1 {
		return
	}
	*all = traffic{}
	for _, v := range s.visits {
		overlapping := v.rate * min(v.wait, v.overlap)
		v.all.held -= overlapping
		v.all.waiting -= overlapping
		v.all.work -= overlapping * v.to.holding().mean
		all.add(1, &v.all)
	}
	s.findOwnTraffic()
}

// describeQueue finds the queue of identical customers that is most like the station.
func (s *station) describeQueue(all *offered) queue {
	present := all.present()
	var own, lost float64
	for _, v := range s.visits {
		if v.from != nil {
			own += v.all.present() * min(1, v.own.present())
			lost += v.all.present() * max(0, v.from.lost-v.own.queueing)
		}
	}
	own, lost = own/present, lost/present
	q := queue{watch: s.watch, servers: s.servers, present: present, customers: manyCustomers, step: 1}
	if own*manyCustomers > present {
		q.customers = present / own
		if calm := (1 - own - lost) * (q.customers - 1) * (1 - own); lost >= calm {
			q.congestion = 1
		} else {
			q.congestion = lost / calm
		}
	}
	return q
}

// repeats is the share of the arrivals that follow a reply to the same caller within a service time.
func (s *station) repeats(all *offered) (share float64) {
	for _, v := range s.visits {
		if v.from != nil && v.to != nil {
			s.watch.Check()
			count, repeat := v.from.callsTo(s)
			share += v.rate / all.rate * repeat * v.from.returnsWithin(s, count, all.squares/(2*all.busy*s.servers))
		}
	}
	return share
}
