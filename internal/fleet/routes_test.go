package fleet

import (
	"math/rand/v2"
	"slices"
	"testing"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

func TestRoutesAgreeWithReadingTheListInOrder(t *testing.T) {
	sites := []*sluicev1.Site{{Name: "a", Zone: "eu"}, {Name: "b", Zone: "eu"}, {Name: "c", Zone: "us"}, {Name: "d"}}
	places, random := []string{"a", "b", "c", "d", "eu", "us", "*", ""}, rand.New(rand.NewPCG(1, 2))
	for range 500 {
		var declared []*sluicev1.Route
		for range random.IntN(8) {
			declared = append(declared, &sluicev1.Route{From: places[random.IntN(len(places))], To: places[random.IntN(len(places))]})
		}
		from, to := sites[random.IntN(len(sites))], sites[random.IntN(len(sites))]
		var want *sluicev1.Route
		if i := slices.IndexFunc(declared, func(r *sluicev1.Route) bool { return Matches(r.From, from) && Matches(r.To, to) }); i >= 0 && from != to {
			want = declared[i]
		}
		if got := NewRoutes(declared).Between(from, to); got != want {
			t.Fatalf("from %v to %v among %v: got %v, want %v", from, to, declared, got, want)
		}
	}
}
