package control_test

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/control"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/tools/arena/scenario"
	"github.com/sluice-lb/sluice/tools/tune/twin"
)

// pools has 2, 4 and 8 workers, the last twice as slow, which two classes keep three quarters busy.
func pools(doors int, fixedSizes bool) twin.Case {
	return twin.Case{FixedSizes: fixedSizes, Scenario: &scenario.Scenario{
		Sites:   []scenario.Site{{Name: "a", Servers: 2, Speed: 1}, {Name: "b", Servers: 4, Speed: 1}, {Name: "c", Servers: 8, Speed: 0.5}},
		Classes: map[string]float64{"quick": 0.03, "slow": 0.2},
		Origins: map[string]scenario.Origin{"eu": {Rates: map[string]float64{"quick": 110, "slow": 21}}},
		Doors:   doors, Warmup: 60, Seconds: 60,
	}}
}

var doorKinds = map[string]twin.Policy{"proxy": twin.Proxy, "attach": twin.Attach}

// history holds the beliefs after each round.
type history struct {
	times   []float64
	beliefs []*sluicev1.Beliefs
}

func record(c twin.Case, policy twin.Policy, seed int64) (h history, result twin.Result) {
	result = twin.Run(c, policy, twin.Options{Seed: seed, Watch: func(at float64, _ time.Time, core *control.Core) {
		if at <= c.Seconds {
			h.times, h.beliefs = append(h.times, at), append(h.beliefs, core.Learnt())
		}
	}})
	return h, result
}

func siteIn(beliefs *sluicev1.Beliefs, name string) *sluicev1.SiteBelief {
	for _, site := range beliefs.GetSites() {
		if site.GetName() == name {
			return site
		}
	}
	return nil
}

func (h history) last(site string) *sluicev1.SiteBelief {
	return siteIn(h.beliefs[len(h.beliefs)-1], site)
}

// wait is the seconds from a time until a belief about a site first holds.
func (h history) wait(from float64, site string, holds func(*sluicev1.SiteBelief) bool) float64 {
	for i, at := range h.times {
		if at >= from && holds(siteIn(h.beliefs[i], site)) {
			return at - from
		}
	}
	return math.Inf(1)
}

func secondsOf(belief *sluicev1.SiteBelief, class string) float64 {
	for _, t := range belief.GetServiceTimes() {
		if t.GetClass() == class {
			return t.GetSeconds()
		}
	}
	return math.NaN()
}

// eachKind runs a test for both kinds of door, and for fixed and exponential sizes.
func eachKind(t *testing.T, test func(t *testing.T, policy twin.Policy, fixedSizes bool)) {
	t.Helper()
	for name, policy := range doorKinds {
		for _, fixedSizes := range []bool{true, false} {
			t.Run(fmt.Sprint(name, " fixed=", fixedSizes), func(t *testing.T) {
				t.Parallel()
				test(t, policy, fixedSizes)
			})
		}
	}
}

const seeds = 3

func TestWorkerCountsAndServiceTimesAreLearnt(t *testing.T) {
	eachKind(t, func(t *testing.T, policy twin.Policy, fixedSizes bool) {
		t.Helper()
		c := pools(1, fixedSizes)
		for seed := range int64(seeds) {
			h, got := record(c, policy, seed)
			plain := twin.Run(c, twin.LeastConn, twin.Options{Seed: seed})
			t.Logf("%.2f / %.2f", got.Mean/plain.Mean, got.P99/plain.P99)
			if got.Mean > 0.95*plain.Mean {
				t.Errorf("seed %d: the mean is %.3f s, and least-connections' %.3f s", seed, got.Mean, plain.Mean)
			}
			for _, site := range c.Sites {
				belief := h.last(site.Name)
				size := belief.GetConcurrency()
				if truth := uint32(site.Servers); size.GetLow() > truth || size.GetHigh() < truth && !size.GetAtLeast() || fixedSizes && size.GetJobs() != truth {
					t.Errorf("seed %d: %s has %d workers, not %v", seed, site.Name, site.Servers, size)
				}
				for _, learnt := range belief.GetServiceTimes() {
					if want := c.Classes[learnt.GetClass()] / site.Speed; math.Abs(learnt.GetSeconds()-want) > 0.05*want+3*learnt.GetStandardError() {
						t.Errorf("seed %d: at %s it takes %.3f s, not %v", seed, site.Name, want, learnt)
					}
				}
			}
		}
	})
}

func TestASlowdownIsNoticedAndSoIsItsEnd(t *testing.T) {
	eachKind(t, func(t *testing.T, policy twin.Policy, fixedSizes bool) {
		t.Helper()
		c := pools(1, fixedSizes)
		c.Origins["eu"].Rates["quick"], c.Events = 60, []scenario.Event{{Site: "b", From: 0, To: 25, Factor: 3}}
		for seed := range int64(seeds) {
			h, got := record(c, policy, seed)
			plain := twin.Run(c, twin.LeastConn, twin.Options{Seed: seed})
			slowed := h.wait(0, "b", func(b *sluicev1.SiteBelief) bool { return secondsOf(b, "slow") > 2*0.2 })
			healed := h.wait(25, "b", func(b *sluicev1.SiteBelief) bool { return secondsOf(b, "slow") < 1.3*0.2 })
			t.Logf("%.0f %.0f  %.2f / %.2f", slowed, healed, got.Mean/plain.Mean, got.P99/plain.P99)
			if slowed > 10 || healed > 20 {
				t.Errorf("seed %d: the slowdown was noticed after %.0f s, and its end after %.0f s", seed, slowed, healed)
			}
		}
	})
}

func TestAResizeIsNoticed(t *testing.T) {
	for _, resize := range []twin.Resize{{Site: "a", Servers: 8}, {Site: "b", Servers: 8}, {Site: "c", Servers: 4}} {
		t.Run(fmt.Sprint(resize), func(t *testing.T) {
			eachKind(t, func(t *testing.T, policy twin.Policy, fixedSizes bool) {
				t.Helper()
				c := pools(1, fixedSizes)
				c.Resizes = []twin.Resize{resize}
				was := c.Sites[slices.IndexFunc(c.Sites, func(s scenario.Site) bool { return s.Name == resize.Site })].Servers
				for seed := range int64(seeds) {
					h, got := record(c, policy, seed)
					plain := twin.Run(c, twin.LeastConn, twin.Options{Seed: seed})
					noticed := h.wait(0, resize.Site, func(b *sluicev1.SiteBelief) bool {
						jobs := int(b.GetConcurrency().GetJobs())
						if resize.Servers > was {
							return jobs > was
						}
						// In a site that is always full, half the workers look like half the speed.
						return float64(jobs)/b.GetSlowdown() <= 1.25*float64(resize.Servers)
					})
					t.Logf("%.0f %v %.2f / %.2f", noticed, h.last(resize.Site).GetConcurrency(), got.Mean/plain.Mean, got.P99/plain.P99)
					if noticed > 20 {
						t.Errorf("seed %d: it took %.0f s", seed, noticed)
					}
				}
			})
		})
	}
}

func TestAHungSiteIsLeftAndTakenBack(t *testing.T) {
	eachKind(t, func(t *testing.T, policy twin.Policy, fixedSizes bool) {
		t.Helper()
		c := pools(1, fixedSizes)
		c.Resizes = []twin.Resize{{Site: "a"}, {Site: "a", At: 20, Servers: 2}}
		for seed := range int64(seeds) {
			h, got := record(c, policy, seed)
			plain := twin.Run(c, twin.LeastConn, twin.Options{Seed: seed})
			t.Logf("%.2f / %.2f %v", got.Mean/plain.Mean, got.P99/plain.P99, h.last("a"))
			if got.Mean > plain.Mean {
				t.Errorf("seed %d: the mean is %.3f s, and least-connections' %.3f s", seed, got.Mean, plain.Mean)
			}
			if a := h.last("a"); a.GetConcurrency().GetJobs() != 2 || math.Abs(secondsOf(a, "slow")/0.2-1) > 0.25 {
				t.Errorf("seed %d: after the hang it is %v", seed, a)
			}
		}
	})
}
