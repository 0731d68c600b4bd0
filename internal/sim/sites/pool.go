package sites

import (
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/sim/event"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// pool is one replica's stock of tokens.
type pool struct {
	free        int
	first, last *Visit // the jobs that wait
}

func (s *Site) addPools() {
	for _, declared := range s.declared.GetPools() {
		s.pools = append(s.pools, slices.Repeat([]pool{{free: int(declared.GetSize())}}, fleet.Replicas(s.declared)))
	}
}

// As makes the work take the tokens that a class or background entry needs. It returns the work.
func (w *Work) As(taker fleet.Taker) *Work {
	pools := w.site.declared.GetPools()
	var held []Need
	for p, declared := range pools {
		if !fleet.IsNested(pools, declared) && taker.Needs(declared) {
			held = append(held, w.extractHeld(pools, p)...)
		}
	}
	w.Needs = append(w.Needs, held...)
	return w
}

// extractHeld removes and returns the needs that a pool holds, with its token taken before the first and returned after the last.
func (w *Work) extractHeld(pools []*sluicev1.Pool, p int) (held []Need) {
	for _, name := range pools[p].GetHolds() {
		if inner := fleet.PoolIndex(pools, name); inner >= 0 {
			held = append(held, w.extractHeld(pools, inner)...)
			continue
		}
		resource := fleet.ResourceIndex(w.site.declared.GetResources(), name)
		if i := slices.IndexFunc(w.Needs, func(n Need) bool { return n.Resource == resource }); i >= 0 {
			held = append(held, w.Needs[i])
			w.Needs = slices.Delete(w.Needs, i, i+1)
		}
	}
	if last := len(held) - 1; last >= 0 {
		held[0].takes, held[last].returns = slices.Insert(held[0].takes, 0, p), append(held[last].returns, p)
	}
	return held
}

// takeTokens reports whether the visit has all that its need takes. If not, it will be woken.
func (v *Visit) takeTokens() bool {
	site := v.work.site
	for takes := v.work.Needs[v.need].takes; v.taken < len(takes); v.taken++ {
		p := &site.pools[takes[v.taken]][v.replica]
		switch retry := site.declared.GetPools()[takes[v.taken]].GetRetryTime(); {
		case p.free > 0:
			p.free--
			continue
		case retry > 0:
			site.fleet.calendar.Set(&v.wake, v.random.Exponential(retry))
		case p.first == nil:
			p.first, p.last = v, v
		default:
			p.last.behind, p.last = v, v
		}
		return false
	}
	return true
}

// giveBack hands a token to the first job that waits, if any does.
func (p *pool) giveBack(calendar *event.Calendar) {
	v := p.first
	if v == nil {
		p.free++
		return
	}
	p.first, v.behind = v.behind, nil
	v.taken++
	calendar.Set(&v.wake, 0)
}
