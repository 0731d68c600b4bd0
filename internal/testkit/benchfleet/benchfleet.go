// Package benchfleet generates the fleets on which speed is measured.
package benchfleet

import (
	"fmt"
	"math"
	"math/rand/v2"

	"google.golang.org/protobuf/proto"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const classCount = 20

type generator struct {
	*rand.Rand
	model *sluicev1.Model
	zones []string
	// capacity is the fleet's processors times their speed.
	capacity float64
}

// New returns a fleet of sites with 4 to 64 cores and two disk pools, in up to ten zones.
// Seven sites in ten run a closed background chain. Twenty classes arrive at up to 50
// sites each, and every fourth may run in only half the zones. Load is the share of
// all processor capacity that the classes need.
func New(sites int, seed uint64, load float64) *sluicev1.Model {
	g := generator{Rand: rand.New(rand.NewPCG(seed, 0)), model: &sluicev1.Model{}}
	g.addZones(min(10, max(2, sites/5)))
	for i := range sites {
		g.addSite(i)
	}
	for i := range classCount {
		g.addClass(i, load)
	}
	return g.model
}

// Drift returns a copy of the model in which the processors of the given share
// of sites are faster or slower by the given share.
func Drift(m *sluicev1.Model, seed uint64, share, by float64) *sluicev1.Model {
	rng, drifted := rand.New(rand.NewPCG(seed, 1)), proto.CloneOf(m)
	for _, i := range rng.Perm(len(m.Sites))[:int(math.Ceil(share*float64(len(m.Sites))))] {
		cpu := drifted.Sites[i].Resources[0]
		cpu.Speed = proto.Float64(cpu.GetSpeed() * (1 + by*float64(2*rng.IntN(2)-1)))
	}
	return drifted
}

// between draws evenly on a logarithmic scale.
func (g *generator) between(low, high float64) float64 { return low * math.Pow(high/low, g.Float64()) }

func (g *generator) addZones(count int) {
	places := make([][2]float64, count)
	for i := range places {
		g.zones, places[i] = append(g.zones, fmt.Sprint("z", i)), [2]float64{g.Float64(), g.Float64()}
	}
	for i, from := range places {
		for j, to := range places {
			latency := 0.001 + 0.08*math.Hypot(from[0]-to[0], from[1]-to[1])
			g.model.Routes = append(g.model.Routes, &sluicev1.Route{From: g.zones[i], To: g.zones[j], Latency: latency})
		}
	}
}

func (g *generator) addSite(index int) {
	const fcfs = sluicev1.ResourceKind_RESOURCE_KIND_FCFS
	cores, speed := uint32(4)<<g.IntN(5), g.between(0.7, 1.6)
	g.capacity += float64(cores) * speed
	site := &sluicev1.Site{Name: fmt.Sprint("s", index), Zone: g.zones[index%len(g.zones)], Resources: []*sluicev1.Resource{
		{Name: "cpu", Servers: &cores, Speed: &speed},
		{Name: "ssd", Kind: fcfs, Servers: proto.Uint32(cores / 4), Speed: proto.Float64(g.between(0.7, 2))},
		{Name: "log", Kind: fcfs, Speed: proto.Float64(float64(cores) / 16 * g.between(0.7, 2))},
	}}
	if g.Float64() < 0.7 {
		site.Background = []*sluicev1.Background{{
			Name: "batch", Population: proto.Uint32(1 + g.Uint32N(min(40, 2*cores))), ThinkTime: g.between(0.05, 2),
			Demands: map[string]float64{"cpu": g.between(0.05, 0.4), "ssd": g.between(0.002, 0.05)},
		}}
	}
	g.model.Sites = append(g.model.Sites, site)
}

func (g *generator) addClass(index int, load float64) {
	cpu := g.between(0.005, 0.2)
	needs := map[string]float64{"cpu": cpu, "ssd": cpu * g.between(0.02, 0.4), "log": cpu * g.between(0.005, 0.1)}
	class := &sluicev1.Class{Name: fmt.Sprint("c", index), Arrivals: map[string]float64{}, Demands: map[string]*sluicev1.Demands{}}
	if index%4 > 0 {
		class.Demands["*"] = &sluicev1.Demands{Seconds: needs}
	} else {
		for _, zone := range g.Perm(len(g.zones))[:max(2, len(g.zones)/2)] {
			class.Demands[g.zones[zone]] = &sluicev1.Demands{Seconds: needs}
		}
	}
	sites, total := g.model.Sites, 0.0
	for _, i := range g.Perm(len(sites))[:min(50, max(1, len(sites)/4))] {
		class.Arrivals[sites[i].Name] = g.ExpFloat64()
		total += class.Arrivals[sites[i].Name]
	}
	for name, weight := range class.Arrivals {
		class.Arrivals[name] = weight/total*load*g.capacity/classCount/cpu + 0.001
	}
	g.model.Classes = append(g.model.Classes, class)
}
