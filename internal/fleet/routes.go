package fleet

import sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"

// Routes finds the route that a move between two sites pays: the first that matches both.
// It is safe for concurrent use.
type Routes struct {
	declared []*sluicev1.Route
	// first is the index of the first route written for two places.
	first        map[[2]string]int
	starts, ends map[string]bool
}

// NewRoutes indexes a model's routes.
func NewRoutes(declared []*sluicev1.Route) *Routes {
	r := &Routes{declared: declared, first: make(map[[2]string]int, len(declared)), starts: map[string]bool{}, ends: map[string]bool{}}
	for i, route := range declared {
		pair := [2]string{route.GetFrom(), route.GetTo()}
		if _, shadowed := r.first[pair]; !shadowed {
			r.first[pair], r.starts[pair[0]], r.ends[pair[1]] = i, true, true
		}
	}
	return r
}

// StartAt reports whether some route is written from a site, a zone or "*".
func (r *Routes) StartAt(place string) bool { return r.starts[place] }

// EndAt reports whether some route is written to a site, a zone or "*".
func (r *Routes) EndAt(place string) bool { return r.ends[place] }

// Match returns the index of the route between two sites, or the number of routes if there is none.
// It takes them to be different, so that a site can stand for others that no route tells apart from it.
func (r *Routes) Match(from, to *sluicev1.Site) int {
	earliest := len(r.declared)
	for _, start := range [...]string{from.GetName(), from.GetZone(), Anywhere} {
		if start == "" || !r.starts[start] {
			continue
		}
		for _, end := range [...]string{to.GetName(), to.GetZone(), Anywhere} {
			if i, matches := r.first[[2]string{start, end}]; matches && end != "" {
				earliest = min(earliest, i)
			}
		}
	}
	return earliest
}

// Between returns the route that a move pays, or nil if it is free, as staying is.
func (r *Routes) Between(from, to *sluicev1.Site) *sluicev1.Route {
	if i := r.Match(from, to); from != to && i < len(r.declared) {
		return r.declared[i]
	}
	return nil
}
