package layered

import (
	"cmp"
	"math"
	"slices"
)

// ancestor is a task above a station. One replica of the station hears from reach of its replicas.
type ancestor struct {
	task  *station
	reach float64
}

// findAncestors needs the callers' ancestors. It reports whether the replicas within reach
// are sure to send equal shares, which they must for one replica to stand for all exactly.
func (s *station) findAncestors() (even bool) {
	even = true
	var previous *station
	var grouped, partial bool
	for _, v := range s.visits {
		if v.from == nil || v.from.entry.task == previous {
			continue
		}
		s.watch.Check()
		previous = v.from.entry.task
		s.above = append(s.above, ancestor{previous, v.fanIn})
		for _, a := range previous.above {
			paths := a.reach * v.fanIn
			even = even && (paths <= a.task.replicas || math.Mod(paths, a.task.replicas) == 0)
			partial = partial || a.reach < a.task.replicas
			s.above = append(s.above, ancestor{a.task, min(a.task.replicas, paths)})
		}
		grouped = grouped || v.to == nil && v.fanIn > 1
	}
	slices.SortFunc(s.above, func(a, b ancestor) int { return cmp.Or(a.task.rank-b.task.rank, cmp.Compare(b.reach, a.reach)) })
	reaches := len(slices.Compact(slices.Clone(s.above)))
	s.above = slices.CompactFunc(s.above, func(a, b ancestor) bool { return a.task == b.task })
	// Replicas that share a processor are neighbours, whose callers may or may not be the same.
	return s.replicas == 1 || even && reaches == len(s.above) && (!grouped || !partial)
}

// findGates needs the ancestors, and the callers' gates.
func (s *station) findGates() {
	for _, a := range s.above {
		s.watch.Check()
		bypassed := slices.ContainsFunc(s.visits, func(v *visit) bool {
			return v.from == nil || v.from.entry.task != a.task && (!v.from.first || !slices.Contains(v.from.entry.task.gates, a.task))
		})
		if !bypassed {
			s.gates = append(s.gates, a.task)
			s.ample = s.ample || a.task.servers > 0 && a.task.servers*a.reach <= s.servers
		}
	}
}
