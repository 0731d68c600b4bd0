package fleet

import (
	"slices"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Taker is work that may need a token: a class or a background entry.
type Taker struct {
	Name       string
	Background bool
}

// Needs reports whether the work needs a token of an outermost pool in order to use what it holds.
func (t Taker) Needs(pool *sluicev1.Pool) bool {
	if t.Background {
		return slices.Contains(pool.GetBackground(), t.Name)
	}
	return slices.Contains(pool.GetClasses(), t.Name) || len(pool.GetClasses())+len(pool.GetBackground()) == 0
}

// PoolIndex returns the position of the named pool, or -1.
func PoolIndex(pools []*sluicev1.Pool, name string) int {
	return slices.IndexFunc(pools, func(p *sluicev1.Pool) bool { return p.GetName() == name })
}

// IsNested reports whether another pool holds this one.
func IsNested(pools []*sluicev1.Pool, pool *sluicev1.Pool) bool {
	return slices.ContainsFunc(pools, func(outer *sluicev1.Pool) bool { return slices.Contains(outer.GetHolds(), pool.GetName()) })
}

// Held lists the resources that a pool holds, through nested pools too. The pools must not form a cycle.
func Held(pools []*sluicev1.Pool, pool *sluicev1.Pool) (resources []string) {
	for _, name := range pool.GetHolds() {
		if inner := PoolIndex(pools, name); inner >= 0 {
			resources = append(resources, Held(pools, pools[inner])...)
		} else {
			resources = append(resources, name)
		}
	}
	return resources
}

// IsClosed reports whether a class has clients that wait for their answers, in place of arrivals.
func IsClosed(class *sluicev1.Class) bool { return len(class.GetPopulation()) > 0 }
