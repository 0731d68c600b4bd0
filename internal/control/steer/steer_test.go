package steer_test

import (
	"slices"
	"testing"

	"github.com/sluice-lb/sluice/internal/control/steer"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// backend sends 48 jobs a second to 4 quick workers and 8 that take twice as long, and none to a site far away.
func backend(change func(*steer.Backend)) []steer.Setting {
	hint := func(servers uint32, service, load, trip float64) *sluicev1.SiteHint {
		return &sluicev1.SiteHint{MarginalDelay: 0.3 + trip, RouteTime: trip, Queue: &sluicev1.QueueHint{Servers: servers, ServiceTime: service, Load: load}}
	}
	b := steer.Backend{Sites: []string{"quick", "slow", "far"}, ByConnections: true, Alone: true, Tick: 1, Rows: []*sluicev1.Row{{
		Weights: map[string]float64{"quick": 0.625, "slow": 0.375},
		Hints: &sluicev1.Hints{Rate: 48, Schedulers: 1, Sites: map[string]*sluicev1.SiteHint{
			"quick": hint(4, 0.1, 3, 0), "slow": hint(8, 0.2, 3.6, 0), "far": hint(4, 0.1, 0, 0.3),
		}},
	}}}
	change(&b)
	return steer.Settings(b)
}

func TestSettings(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*steer.Backend)
		want   []steer.Setting
	}{
		// Both end 40 jobs a second, and the slow one's are worth half.
		"limits are sizes":             {func(*steer.Backend) {}, []steer.Setting{{Weight: 1, MaxConn: 4}, {Weight: 0.5, MaxConn: 8}, {}}},
		"round robin takes the shares": {func(b *steer.Backend) { b.ByConnections = false }, []steer.Setting{{Weight: 1, MaxConn: 0}, {Weight: 0.6, MaxConn: 0}, {}}},
		"now and then they are raised": {func(b *steer.Backend) { b.Tick = 0 }, []steer.Setting{{Weight: 1, MaxConn: 6}, {Weight: 0.5, MaxConn: 12}, {}}},
		// Each of four doors has a quarter, and half as much again.
		"doors share a site": {func(b *steer.Backend) { b.Rows[0].Hints.Schedulers = 4 }, []steer.Setting{{Weight: 1, MaxConn: 2}, {Weight: 0.5, MaxConn: 3}, {}}},
		// The site is drained, so the table does not name it.
		"a long queue lifts them": {func(b *steer.Backend) { b.Waiting = 18; delete(b.Rows[0].Hints.Sites, "far") }, []steer.Setting{{Weight: 1, MaxConn: 8}, {Weight: 0.5, MaxConn: 16}, {}}},
		"no rows, no settings":    {func(b *steer.Backend) { b.Rows = nil }, nil},
	} {
		if got := backend(c.change); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
	alone := backend(func(b *steer.Backend) { b.Sites = []string{"quick", "far"} })
	if standby := alone[1]; standby.Weight == 0 || standby.MaxConn != 1 {
		t.Errorf("with one site in use, the spare has %v", standby)
	}
	if far := backend(func(b *steer.Backend) { b.Waiting = 3 })[2]; far.Weight != 0.25 || far.MaxConn == 0 {
		t.Errorf("with jobs waiting, the spare has %v", far)
	}
}
