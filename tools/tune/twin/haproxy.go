package twin

import (
	"cmp"
	"math"
	"slices"

	"github.com/sluice-lb/sluice/tools/arena/scenario"
)

// backend is one of HAProxy's, under leastconn or first, with its queue.
type backend struct {
	w       *world
	servers []*server
	first   bool
	waiting []*job
	turn    int
	// logged, if set, hears of each job that ends.
	logged func(j *job, site int, sent float64)
}

type server struct {
	site, weight, maxConn, conns int
	// moved is the backend's turn when its count last changed. Of servers that tie, the one that has waited longest is next.
	moved int
}

func (s *server) open() bool { return s.weight > 0 && (s.maxConn == 0 || s.conns < s.maxConn) }

// key is how leastconn ranks a server. All idle ones are equal, whatever their weights.
func (s *server) key() float64 {
	if s.conns == 0 {
		return 0
	}
	return float64(s.conns+1) / float64(s.weight)
}

func (b *backend) accept(j *job) {
	b.waiting = append(b.waiting, j)
	b.dispatch()
}

func (b *backend) dispatch() {
	for len(b.waiting) > 0 {
		var best *server
		for _, s := range b.servers {
			if s.open() && (best == nil || !b.first && cmp.Or(cmp.Compare(s.key(), best.key()), s.moved-best.moved) < 0) {
				best = s
			}
		}
		if best == nil {
			return
		}
		j, sent := b.waiting[0], b.w.Now()
		b.waiting = b.waiting[1:]
		b.count(best, +1)
		b.w.send(j, best.site, func() {
			if b.count(best, -1); b.logged != nil {
				b.logged(j, best.site, sent)
			}
			b.dispatch()
		})
	}
}

func (b *backend) count(s *server, change int) {
	b.turn++
	s.conns, s.moved = s.conns+change, b.turn
}

func (b *backend) conns() (total int) {
	for _, s := range b.servers {
		total += s.conns
	}
	return total
}

func newBackend(w *world, has func(scenario.Site) bool) *backend {
	b := &backend{w: w}
	for i, site := range w.Sites {
		if has == nil || has(site) {
			b.servers = append(b.servers, &server{site: i, weight: 1})
		}
	}
	return b
}

// weighed sets each weight by the site's true capacity.
func (b *backend) weighed() *backend {
	capacity := func(s *server) float64 { return b.w.Sites[s.site].Pace() * float64(b.w.Sites[s.site].Servers) }
	most := 0.0
	for _, s := range b.servers {
		most = max(most, capacity(s))
	}
	for _, s := range b.servers {
		s.weight = max(1, int(math.Round(256*capacity(s)/most)))
	}
	return b
}

// LeastConn is HAProxy as it is usually run.
func LeastConn(w *world, _ string, _ int) Balancer { return newBackend(w, nil) }

// Rivals are the arena's: LeastConn, and HAProxy as experts would run it who know every site's size and speed.
func Rivals(c Case) []Policy {
	all := []Policy{LeastConn, func(w *world, _ string, _ int) Balancer { return newBackend(w, nil).weighed() }, queueAtTheDoor}
	if len(c.Origins) > 1 {
		all = append(all, localFirst(1), localFirst(1.3))
	}
	return all
}

func queueAtTheDoor(w *world, origin string, _ int) Balancer {
	b := newBackend(w, nil)
	took := func(s *server) float64 { return w.Trip(origin, w.Sites[s.site]) + w.MeanWork()/w.Sites[s.site].Pace() }
	slices.SortStableFunc(b.servers, func(x, y *server) int { return cmp.Compare(took(x), took(y)) })
	for _, s := range b.servers {
		s.maxConn = (w.Sites[s.site].Servers + w.Doors - 1) / w.Doors
	}
	b.first = true
	return b
}

type spillOver struct {
	near, far *backend
	full      int
}

func (s spillOver) accept(j *job) {
	if s.near.conns() >= s.full {
		s.far.accept(j)
	} else {
		s.near.accept(j)
	}
}

func localFirst(slack float64) Policy {
	return func(w *world, origin string, _ int) Balancer {
		near, servers := newBackend(w, func(s scenario.Site) bool { return s.Zone == origin }), 0
		for _, s := range near.servers {
			servers += w.Sites[s.site].Servers
		}
		far := newBackend(w, func(s scenario.Site) bool { return s.Zone != origin })
		return spillOver{near.weighed(), far.weighed(), int(math.Ceil(slack * float64(servers) / float64(w.Doors)))}
	}
}
