package scenario

import (
	"math"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/stat"
)

const sound = `{"sites": [{"name": "a", "zone": "eu", "servers": 2, "speed": 0.5, "slower": {"x": 3}}], "classes": {"x": 0.1},
"origins": {"eu": {"rates": {"x": 500}}}, "trips": {"eu": {"eu": 0.01}}, "doors": 2, "warmup": 10, "seconds": 90,
"events": [{"origin": "eu", "from": 0, "to": 10, "factor": 0}, {"origin": "eu", "from": 10, "to": 20, "factor": 2}, {"site": "a", "from": 5, "to": 6, "factor": 4}]}`

func parse(t *testing.T, text string) *Scenario {
	t.Helper()
	s, err := Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestEveryBuiltinLoads(t *testing.T) {
	if all, _ := files.ReadDir("builtin"); len(all) != len(Builtin) {
		t.Errorf("%d files for %d names", len(all), len(Builtin))
	}
	for _, name := range Builtin {
		if s, err := Load(name); err != nil || s.Name != name || s.Warmup != 60 {
			t.Errorf("%s: %+v, %v", name, s, err)
		}
	}
}

func TestFaultsAreNamed(t *testing.T) {
	for _, c := range []struct{ old, new, want string }{
		{`"servers"`, `"severs"`, "severs"},
		{`"name": "a"`, `"name": "a b"`, "a name takes"},
		{`"speed": 0.5`, `"speed": 0`, "speed must be positive"},
		{`"speed": 0.5`, `"speed": 1, "neighbours": 1`, "need shared"},
		{`{"x": 500}`, `{"y": 500}`, `rate of "y"`},
		{`{"x": 500}`, `{"x": 1e30}`, "more than"},
		{`{"eu": 0.01}`, `{"us": 0.01}`, `to "us"`},
		{`"site": "a"`, `"site": "b"`, "event 3"},
		{`"doors": 2`, `"doors": 0`, "a door"},
		{`4}]}`, `4}]}{}`, "more after"},
	} {
		if _, err := Parse([]byte(strings.Replace(sound, c.old, c.new, 1))); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %s", c.new, err, c.want)
		}
	}
}

func TestRequestsFollowTheRates(t *testing.T) {
	s := parse(t, sound)
	requests := s.Requests(1)
	if !slices.Equal(requests, s.Requests(1)) || slices.Equal(requests, s.Requests(2)) {
		t.Error("the seed does not decide the requests")
	}
	for _, c := range []struct{ from, to, want float64 }{{-10, 0, 2500}, {0, 10, 0}, {10, 20, 5000}, {20, 90, 17500}} {
		var byDoor [2]float64
		for _, r := range requests {
			if c.from <= r.At && r.At < c.to {
				byDoor[r.Door]++
			}
		}
		if off := max(math.Abs(byDoor[0]-c.want), math.Abs(byDoor[1]-c.want)); off > 4*math.Sqrt(c.want) {
			t.Errorf("from %v to %v: %v requests, want %v at each door", c.from, c.to, byDoor, c.want)
		}
	}
}

func TestSizesHaveTheirMeanAndSpread(t *testing.T) {
	for spread, scv := range map[float64]float64{0: 1, 0.5: 0.5} {
		s := parse(t, sound)
		s.Spread = spread
		var sizes []float64
		for _, r := range s.Requests(1) {
			sizes = append(sizes, r.Work/0.1)
		}
		if mean, variance := stat.MeanVariance(sizes, nil); math.Abs(mean-1) > 0.02 || math.Abs(variance/scv-1) > 0.08 {
			t.Errorf("spread %v: mean %v, variance %v", spread, mean, variance)
		}
	}
}

func TestServiceTime(t *testing.T) {
	s := parse(t, sound).Scaled(2)
	for at, want := range map[float64]float64{5: 6, 10: 24, 12: 6} {
		if got := s.ServiceTime(s.Sites[0], Request{At: at, Work: 1, Class: "x"}); got != want {
			t.Errorf("at %v: %v, want %v", at, got, want)
		}
	}
}
