package mixed

import (
	"math"
	"slices"
)

// lane is the movable work at one centre that takes one outermost pool, or none.
//
// However many kinds of job there are, the core sees two at most: one with the smallest demand, and at a
// PerClass centre one with the largest. A job is a mix of the two with its load and second moment,
// which are all that the wait depends on.
type lane struct {
	centre, pool int
	// small and large index the kinds. Plain load stands in for small where there is no pool.
	small, large int
	// rate is the coordinate of the jobs' arrival rate at a PerClass centre in a pool.
	rate int
}

// addLanes also finds each centre's range of movable demands.
func (n *Network) addLanes() {
	for j := range n.centres {
		c := &n.centres[j]
		c.least = math.Inf(1)
		for _, s := range n.spec.Movable {
			if s.Demands[j] > 0 {
				c.least, c.most = min(c.least, s.Demands[j]), max(c.most, s.Demands[j])
			}
		}
		if c.PerClass && c.most > 0 {
			c.visit = c.least
		}
	}
	for _, s := range n.spec.Movable {
		n.checkpoint()
		for j, demand := range s.Demands {
			if pool := n.poolAround(j, s); demand > 0 && n.laneOf(j, pool) == nil {
				n.addLane(j, pool)
			}
		}
	}
}

func (n *Network) addLane(j, pool int) {
	c, l := &n.centres[j], lane{centre: j, pool: pool, small: absent, large: absent, rate: absent}
	addKind := func(demand float64) int {
		k := kind{Stream{Demands: make([]float64, len(n.centres))}, n.addUnbounded()}
		if k.Demands[j] = demand; pool != absent {
			k.Takes = []Take{{pool, 1}}
		}
		n.kinds = append(n.kinds, k)
		return len(n.kinds) - 1
	}
	if pool == absent {
		c.plain = true
	} else {
		l.small = addKind(c.least)
	}
	if c.isSplit() {
		l.large = addKind(c.most)
	}
	if c.PerClass && pool != absent {
		l.rate = n.addUnbounded()
	}
	n.lanes = append(n.lanes, l)
}

// isSplit reports whether the centre's lanes have two kinds. Demands that differ by rounding alone count as one.
func (c *centre) isSplit() bool { return c.PerClass && c.most > c.least*(1+1e-6) }

func (n *Network) laneOf(j, pool int) *lane {
	if i := slices.IndexFunc(n.lanes, func(l lane) bool { return l.centre == j && l.pool == pool }); i >= 0 {
		return &n.lanes[i]
	}
	return nil
}

// poolAround returns the outermost pool whose token some work holds at a centre, or absent.
func (n *Network) poolAround(j int, s Stream) int {
	for _, take := range s.Takes {
		if n.anyHeld(take.Pool, func(held int) bool { return held == j }) {
			return take.Pool
		}
	}
	return absent
}

// anyHeld reports whether any centre that a pool holds, at any depth, passes a test.
func (n *Network) anyHeld(pool int, test func(centre int) bool) bool {
	p := &n.spec.Pools[pool]
	return slices.ContainsFunc(p.Centres, test) || slices.ContainsFunc(p.Inner, func(inner int) bool { return n.anyHeld(inner, test) })
}

// eachTaken visits the pools whose tokens open work takes, the nested ones too.
func (n *Network) eachTaken(s Stream, visit func(pool int)) {
	var descend func(pool int)
	descend = func(pool int) {
		if n.anyHeld(pool, func(j int) bool { return s.Demands[j] > 0 }) {
			visit(pool)
			for _, inner := range n.spec.Pools[pool].Inner {
				descend(inner)
			}
		}
	}
	for _, take := range s.Takes {
		descend(take.Pool)
	}
}

// Uses calls use with what one movable job a second adds to each coordinate after the centres' loads.
// The job must be one of the Spec's.
func (n *Network) Uses(job Stream, use func(coordinate int, amount float64)) {
	add := func(coordinate int, amount float64) {
		if coordinate != absent && amount > 0 {
			use(coordinate, amount)
		}
	}
	n.eachTaken(job, func(pool int) { add(n.pools[pool].rate, 1) })
	for j, demand := range job.Demands {
		if demand == 0 {
			continue
		}
		c, l, large := &n.centres[j], n.laneOf(j, n.poolAround(j, job)), 0.0
		if l.large != absent {
			large = (demand - c.least) / (c.most - c.least)
			add(n.kinds[l.large].coordinate, large*demand/c.most)
		}
		if l.small != absent {
			add(n.kinds[l.small].coordinate, (1-large)*demand/c.least)
		}
		add(l.rate, 1)
		add(c.rate, 1)
		add(c.burstOf(job.Source), demand)
	}
}

// separateWait turns the times of the smallest and largest movable job at a PerClass centre into
// a stretch and a wait for each visit, which hold for any job.
func (e *evaluation) separateWait(j int) {
	c, result := &e.centres[j], &e.Centres[j]
	// Where all are alike, it does not matter which part of their time is which.
	stretch := 1 / c.speed
	if i := slices.IndexFunc(e.lanes, func(l lane) bool { return l.centre == j && l.large != absent }); i >= 0 {
		stretch = (e.response[e.lanes[i].large] - result.Stretch*c.least) / (c.most - c.least)
	}
	result.Wait = (result.Stretch - stretch) * c.visit
	result.Stretch = stretch
	result.Mean -= result.Wait * e.inner[j] / c.visit
	for i := len(e.spec.Streams); i < len(e.kinds); i++ {
		if e.kinds[i].Demands[j] > 0 {
			e.delayKind(i, j, -result.Wait)
		}
	}
}
