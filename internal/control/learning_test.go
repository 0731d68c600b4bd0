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

func slowSeconds(belief *sluicev1.SiteBelief) float64 {
	for _, t := range belief.GetServiceTimes() {
		if t.GetClass() == "slow" {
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

const seeds = 2

func TestWorkerCountsAndServiceTimesAreLearnt(t *testing.T) {
	eachKind(t, func(t *testing.T, policy twin.Policy, fixedSizes bool) {
		t.Helper()
		c := pools(1, fixedSizes)
		for seed := range int64(seeds) {
			h, got := record(c, policy, seed)
			plain := twin.Run(c, twin.LeastConn, twin.Options{Seed: seed})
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
		// How soon a shunned site is next tried is a matter of chance, so its return is judged on average.
		const runs = 4
		healing := 0.0
		for seed := range int64(runs) {
			h, _ := record(c, policy, seed)
			slowed := h.wait(0, "b", func(b *sluicev1.SiteBelief) bool { return slowSeconds(b) > 2*0.2 })
			healed := h.wait(25, "b", func(b *sluicev1.SiteBelief) bool { return slowSeconds(b) < 1.3*0.2 })
			if healing += healed / runs; slowed > 10 {
				t.Errorf("seed %d: the slowdown was noticed after %.0f s", seed, slowed)
			}
		}
		if healing > 10 {
			t.Errorf("its end was noticed after %.0f s on average", healing)
		}
	})
}

func TestAResizeIsNoticed(t *testing.T) {
	for _, resize := range []twin.Resize{{Site: "a", Servers: 8}, {Site: "b", Servers: 8}, {Site: "c", Servers: 4}} {
		t.Run(fmt.Sprint(resize), func(t *testing.T) {
			eachKind(t, func(t *testing.T, policy twin.Policy, fixedSizes bool) {
				t.Helper()
				c := pools(1, fixedSizes)
				c.Resizes, c.Seconds = []twin.Resize{resize}, 25
				was := c.Sites[slices.IndexFunc(c.Sites, func(s scenario.Site) bool { return s.Name == resize.Site })].Servers
				for seed := range int64(seeds) {
					h, _ := record(c, policy, seed)
					noticed := h.wait(0, resize.Site, func(b *sluicev1.SiteBelief) bool {
						jobs := int(b.GetConcurrency().GetJobs())
						if resize.Servers > was {
							return jobs > was
						}
						// In a site that is always full, half the workers look like half the speed.
						return float64(jobs)/b.GetSlowdown() <= 1.25*float64(resize.Servers)
					})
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
			if got.Mean > plain.Mean {
				t.Errorf("seed %d: the mean is %.3f s, and least-connections' %.3f s", seed, got.Mean, plain.Mean)
			}
			if a := h.last("a"); a.GetConcurrency().GetJobs() != 2 || math.Abs(slowSeconds(a)/0.2-1) > 0.25 {
				t.Errorf("seed %d: after the hang it is %v", seed, a)
			}
		}
	})
}

func TestRoundTripsAreLearnt(t *testing.T) {
	s, err := scenario.Load("regions")
	if err != nil {
		t.Fatal(err)
	}
	c := twin.Case{Scenario: s}
	c.Seconds = 30
	h, _ := record(c, twin.Proxy, 1)
	checked := 0
	for _, origin := range h.beliefs[len(h.beliefs)-1].GetOrigins() {
		for i, reach := range origin.GetSites() {
			site := c.Sites[slices.IndexFunc(c.Sites, func(s scenario.Site) bool { return s.Name == reach.GetSite() })]
			if want := c.Trip(origin.GetName(), site); math.Abs(reach.GetRoundTrip()-want) > 0.005+2*reach.GetStandardError() {
				t.Errorf("from %s it is %.3f s, not %v", origin.GetName(), want, origin.GetSites()[i])
			}
			if reach.GetRoundTrip() > 0 && reach.GetStandardError() < 0.03 {
				checked++
			}
		}
	}
	if checked < 4 {
		t.Errorf("only %d round trips are known well", checked)
	}
}

func TestALoadTesterIsServedNoWorse(t *testing.T) {
	eachKind(t, func(t *testing.T, policy twin.Policy, fixedSizes bool) {
		t.Helper()
		for _, clients := range []int{6, 12} {
			c := pools(1, fixedSizes)
			c.Clients, c.Warmup, c.Seconds, c.Origins["eu"].Rates["quick"], c.Origins["eu"].Rates["slow"] = clients, 30, 30, 0, 100
			// Clients that wait for their answers send other jobs under each policy, so one run says little.
			var got, plain float64
			for seed := range int64(6) {
				got, plain = got+twin.Run(c, policy, twin.Options{Seed: seed}).Mean, plain+twin.Run(c, twin.LeastConn, twin.Options{Seed: seed}).Mean
			}
			if got > plain {
				t.Errorf("with %d clients the mean is %.3f of least-connections'", clients, got/plain)
			}
		}
	})
}

func TestAnOverloadLeavesTheBeliefsSound(t *testing.T) {
	c := pools(1, false)
	c.Events = []scenario.Event{{Origin: "eu", From: 0, To: 20, Factor: 1.7}}
	h, _ := record(c, twin.Proxy, 1)
	for _, site := range c.Sites {
		belief := h.last(site.Name)
		work := 0.0
		for _, learnt := range belief.GetServiceTimes() {
			work += c.Origins["eu"].Rates[learnt.GetClass()] * learnt.GetSeconds()
		}
		// The load brings 7.5 s of work a second, at speed 1.
		if got, want := float64(belief.GetConcurrency().GetJobs())/work, float64(site.Servers)*site.Speed/7.5; math.Abs(got/want-1) > 0.25 {
			t.Errorf("%s can carry %.2f of the load, and is believed to carry %.2f: %v", site.Name, want, got, belief)
		}
	}
}

func TestASiteThatStartedBadlyIsTriedAgain(t *testing.T) {
	c := twin.Case{FixedSizes: true, Scenario: &scenario.Scenario{
		Sites:   []scenario.Site{{Name: "cold", Servers: 2, Speed: 1}, {Name: "warm", Servers: 4, Speed: 1}},
		Classes: map[string]float64{"slow": 0.15}, Origins: map[string]scenario.Origin{"eu": {Rates: map[string]float64{"slow": 12}}},
		Events: []scenario.Event{{Site: "cold", From: -5, To: 0, Factor: 4}}, Doors: 1, Warmup: 5, Seconds: 90,
	}}
	for seed := range int64(5) {
		if h, _ := record(c, twin.Proxy, seed); slowSeconds(h.last("cold")) > 1.5*0.15 {
			t.Errorf("seed %d: 90 s after it warmed, it is %v", seed, h.last("cold"))
		}
	}
}

func TestAStallAtTheStartIsSoonForgotten(t *testing.T) {
	s, err := scenario.Load("regions")
	if err != nil {
		t.Fatal(err)
	}
	s.Seconds = 20
	for _, at := range []float64{-59.9, -59.5, -58} {
		c := twin.Case{Scenario: s}
		for _, site := range c.Sites {
			c.Resizes = append(c.Resizes, twin.Resize{Site: site.Name, At: at}, twin.Resize{Site: site.Name, At: at + 1.5, Servers: site.Servers})
		}
		got, plain := twin.Run(c, twin.Proxy, twin.Options{Seed: 102}), twin.Run(c, twin.LeastConn, twin.Options{Seed: 102})
		if got.FirstMean > 1.05*plain.FirstMean || got.Mean > 0.9*plain.Mean {
			t.Errorf("with a stall at %v s: %+v, against least-connections' %+v", at, got, plain)
		}
	}
}
