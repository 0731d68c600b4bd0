package agent

import "github.com/sluice-lb/sluice/internal/fleet"

// usable says whether the optimizer will accept a name, or its absence where it is optional.
func usable(name string) bool { return name == "" || fleet.CheckName("", name) == nil }

// table holds a tally for each name. Names may come from requests, so the undeclared ones are bounded.
type table[K comparable, V any] struct {
	tallies    map[K]*V
	order      []K // as first seen
	declared   map[K]bool
	undeclared int
	limit      int
}

// get returns the tally for a key made of the given names, or nil if it is new and cannot be taken in.
func (t *table[K, V]) get(key K, names ...string) *V {
	if tally, ok := t.tallies[key]; ok {
		return tally
	}
	if !t.declared[key] {
		if t.undeclared >= t.limit || names[0] == "" {
			return nil
		}
		for _, name := range names {
			// One such name would spoil every report.
			if !usable(name) {
				return nil
			}
		}
		t.undeclared++
	}
	if t.tallies == nil {
		t.tallies = map[K]*V{}
	}
	t.tallies[key] = new(V)
	t.order = append(t.order, key)
	return t.tallies[key]
}

// truncate forgets all but the first keys.
func (t *table[K, V]) truncate(keys int) {
	for _, key := range t.order[keys:] {
		delete(t.tallies, key)
		if !t.declared[key] {
			t.undeclared--
		}
	}
	t.order = t.order[:keys]
}
