package twin

import (
	"fmt"
	"math"
	"math/rand/v2"

	"github.com/sluice-lb/sluice/tools/arena/scenario"
)

type dice struct{ *rand.Rand }

func (d dice) between(low, high float64) float64 { return low * math.Pow(high/low, d.Float64()) }

func (d dice) chance(p float64) bool { return d.Float64() < p }

func oneOf[T int | float64](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

// Random draws an ordinary fleet: equal or unequal sites, pools or shared cores, one to three classes and
// regions, one to eight doors, sizes from fixed to heavy-tailed, and perhaps a brownout, a pause or a surge.
func Random(seed int64) Case {
	d := dice{rand.New(rand.NewPCG(uint64(seed), 1))}
	c := Case{Scenario: &scenario.Scenario{
		Name: fmt.Sprint("random-", seed), Classes: map[string]float64{}, Origins: map[string]scenario.Origin{},
		Doors: oneOf(d, 1, 1, 2, 2, 4, 8), Spread: oneOf(d, 0, 0, 0.25, 1, 4), Warmup: 60, Seconds: 120,
	}}
	c.FixedSizes = c.Spread == 0 && d.chance(0.25)
	work := d.between(0.05, 0.25)
	for k := range oneOf(d, 1, 1, 2, 2, 3) {
		c.Classes[fmt.Sprint("class", k)], work = work, work*d.between(1.5, 5)
	}
	regions := oneOf(d, 1, 1, 1, 2, 3)
	if regions > 1 {
		c.Doors, c.Trips = min(c.Doors, 4), map[string]map[string]float64{}
	}
	d.addSites(c, regions)
	d.addLoad(c, regions)
	switch site, origin := c.Sites[d.IntN(len(c.Sites))].Name, c.OriginNames()[0]; d.IntN(6) {
	case 0:
		c.Events = []scenario.Event{{Site: site, From: 20, To: 20 + d.between(15, 80), Factor: d.between(2, 6)}}
	case 1:
		c.Events = []scenario.Event{{Origin: origin, From: 20, To: 40}, {Origin: origin, From: 70, To: 85}}
	case 2:
		c.Events = []scenario.Event{{Origin: origin, From: -60, To: 30, Factor: 0.5}}
	}
	return c
}

func region(i int) string { return fmt.Sprint("region", i) }

func (d dice) addSites(c Case, regions int) {
	equal, shared, affinity := d.chance(0.2), d.chance(0.5), len(c.Classes) > 1 && d.chance(0.3)
	servers := oneOf(d, 2, 4, 4, 8)
	for i := range max(oneOf(d, 3, 4, 6, 8), regions) {
		site := scenario.Site{Name: fmt.Sprint("site", i), Zone: region(i % regions), Servers: servers, Speed: 1, Shared: shared}
		if !equal {
			site.Servers, site.Speed = oneOf(d, 1, 2, 4, 4, 6, 8, 16), d.between(0.5, 1.8)
			if shared && d.chance(0.2) {
				site.Neighbours = 1 + d.IntN(site.Servers)
			}
		}
		if affinity {
			site.Slower = map[string]float64{c.ClassNames()[i%len(c.Classes)]: d.between(1.5, 3)}
		}
		c.Sites = append(c.Sites, site)
	}
}

// addLoad keeps the fleet from 45% to 85% busy if every site takes the same mix of classes.
func (d dice) addLoad(c Case, regions int) {
	mix, total := map[string]float64{}, 0.0
	for _, class := range c.ClassNames() {
		mix[class] = d.between(0.5, 2) / c.Classes[class]
	}
	for _, site := range c.Sites {
		work := 0.0
		for _, class := range c.ClassNames() {
			work += mix[class] * c.ServiceTime(site, scenario.Request{Class: class, Work: c.Classes[class]}) * site.Speed
		}
		total += site.Pace() * float64(site.Servers) / work
	}
	total *= 0.45 + 0.4*d.Float64()
	parts, sum := make([]float64, regions), 0.0
	for i := range parts {
		parts[i] = d.between(1, 5)
		sum += parts[i]
	}
	for i, part := range parts {
		rates := map[string]float64{}
		for class, share := range mix {
			rates[class] = share * total * part / sum
		}
		if c.Origins[region(i)] = (scenario.Origin{Rates: rates}); regions > 1 {
			c.Trips[region(i)] = map[string]float64{}
		}
		for j := range i {
			c.Trips[region(i)][region(j)] = d.between(0.02, 0.16)
			c.Trips[region(j)][region(i)] = c.Trips[region(i)][region(j)]
		}
	}
}
