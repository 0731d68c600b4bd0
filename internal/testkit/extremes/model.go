// Package extremes draws valid models that mix features and push numbers to their limits,
// and checks that an answer holds no figure that cannot be.
package extremes

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

var (
	// Amounts lie at and near the ends of what a time, a rate or a weight may be.
	Amounts = []float64{0, 0, 5e-324, 1e-300, 1e-160, 1e-30, 1e-12, 1e-9, 1e-6, 1e-3, 1, 1e4, 1e6, 1e11, 1e12}
	counts  = []uint32{0, 1, 1, 2, 300}
)

type dice struct{ *rand.Rand }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

func (d dice) between(low, high float64) float64 {
	return math.Round(1e4*low*math.Pow(high/low, d.Float64())) / 1e4
}

func pick[T string | uint32 | float64](d dice, options ...T) T { return options[d.IntN(len(options))] }

// Model returns the first of a seed's models that passes a check, such as model.Validate.
func Model(seed uint64, check func(*sluicev1.Model) error) *sluicev1.Model {
	for d := (dice{rand.New(rand.NewPCG(seed, 15))}); ; {
		if m := d.model(); check(m) == nil {
			Push(d.Rand, m, func() error { return check(m) })
			return m
		}
	}
}

// Push gives a few of a message's numbers extreme values, as far as the check allows.
func Push(random *rand.Rand, m proto.Message, check func() error) {
	d, numbers := dice{random}, numbersOf(m.ProtoReflect(), "")
	for range d.IntN(5) * (1 + d.IntN(3)) {
		n := numbers[d.IntN(len(numbers))]
		if _, whole := n.value.Interface().(uint32); whole {
			n.set(protoreflect.ValueOfUint32(pick(d, counts...)))
		} else {
			n.set(protoreflect.ValueOfFloat64(pick(d, Amounts...)))
		}
		if check() != nil {
			n.set(n.value)
		}
	}
}

// number is a float64 or a uint32 somewhere in a message.
type number struct {
	path  string
	value protoreflect.Value
	set   func(protoreflect.Value)
}

// numbersOf lists those that are set, always in the same order.
func numbersOf(m protoreflect.Message, path string) (numbers []number) {
	add := func(path string, value protoreflect.Value, set func(protoreflect.Value)) {
		switch v := value.Interface().(type) {
		case float64, uint32:
			numbers = append(numbers, number{path, value, set})
		case protoreflect.Message:
			numbers = append(numbers, numbersOf(v, path)...)
		}
	}
	m.Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		at := path + "." + string(field.Name())
		switch {
		case field.IsList():
			for i := range value.List().Len() {
				add(fmt.Sprintf("%s[%d]", at, i), value.List().Get(i), func(v protoreflect.Value) { value.List().Set(i, v) })
			}
		case field.IsMap():
			value.Map().Range(func(key protoreflect.MapKey, entry protoreflect.Value) bool {
				add(fmt.Sprintf("%s[%v]", at, key), entry, func(v protoreflect.Value) { value.Map().Set(key, v) })
				return true
			})
		default:
			add(at, value, func(v protoreflect.Value) { m.Set(field, v) })
		}
		return true
	})
	slices.SortFunc(numbers, func(a, b number) int { return cmp.Compare(a.path, b.path) })
	return numbers
}

func (d dice) model() *sluicev1.Model {
	m := &sluicev1.Model{}
	for i := range 1 + d.IntN(3) {
		m.Sites = append(m.Sites, d.site(fmt.Sprint("s", i), fmt.Sprint("z", i%2)))
	}
	if d.oneIn(2) {
		m.Routes = []*sluicev1.Route{{From: "*", To: "*", Latency: d.between(0.001, 0.1), Cost: pick(d, 0, 1.0)}}
		if d.oneIn(2) {
			m.Links, m.Routes[0].Demands = []*sluicev1.Resource{d.link()}, map[string]float64{"wan": d.between(0.001, 0.05)}
		}
	}
	for i := range 1 + d.IntN(2) {
		m.Classes = append(m.Classes, d.class(fmt.Sprint("c", i), m.GetSites()))
	}
	if d.oneIn(8) {
		d.addLayeredSite(m)
	}
	if d.oneIn(5) {
		m.Objective = &sluicev1.Objective{OpenWeight: new(1.0), BackgroundWeight: new(0.5), CostPrice: new(0.01)}
	}
	if d.oneIn(8) {
		m.Zones = []*sluicev1.Zone{{Name: "z0", MaxLeavingShare: new(d.between(0.05, 1))}}
	}
	if d.oneIn(8) {
		m.Method = sluicev1.Method(d.IntN(len(sluicev1.Method_name)))
	}
	return m
}

func (d dice) demands() map[string]float64 {
	demands := map[string]float64{pick(d, "cpu", "disk"): d.between(0.005, 0.2)}
	for _, name := range []string{"cpu", "disk", "wait"} {
		if d.oneIn(3) {
			demands[name] = d.between(0.005, 0.2)
		}
	}
	return demands
}

func (d dice) resource(name string, kind sluicev1.ResourceKind) *sluicev1.Resource {
	r := &sluicev1.Resource{Name: name, Kind: kind, Servers: new(pick[uint32](d, 1, 1, 2, 8)), UnitCost: new(1.0)}
	if d.oneIn(4) {
		r.Speed = new(d.between(0.5, 2))
	}
	switch d.IntN(12) {
	case 0, 1:
		r.Scv = new(pick(d, 0, 0.5, 4))
	case 2:
		r.PerClassService = kind == sluicev1.ResourceKind_RESOURCE_KIND_FCFS
	case 3:
		r.Servers, r.UnitCost = nil, nil
		for range 1 + d.IntN(4) {
			r.ThroughputCurve = append(r.ThroughputCurve, d.between(0.1, 4))
		}
	}
	if d.oneIn(8) {
		r.Mtbf, r.Mttr, r.Recovery = new(d.between(1, 1000)), new(d.between(0.01, 10)), sluicev1.Recovery(d.IntN(3))
	}
	if d.oneIn(12) {
		r.MaxUtilization = new(d.between(0.3, 1))
	}
	return r
}

func (d dice) link() *sluicev1.Resource {
	if d.oneIn(3) {
		return &sluicev1.Resource{Name: "wan", Kind: sluicev1.ResourceKind_RESOURCE_KIND_CSMA_CD, PropagationDelay: new(1e-3)}
	}
	return d.resource("wan", sluicev1.ResourceKind_RESOURCE_KIND_FCFS)
}

func (d dice) site(name, zone string) *sluicev1.Site {
	site := &sluicev1.Site{Name: name, Zone: zone, Resources: []*sluicev1.Resource{
		d.resource("cpu", sluicev1.ResourceKind_RESOURCE_KIND_PS), d.resource("disk", sluicev1.ResourceKind_RESOURCE_KIND_FCFS),
		{Name: "wait", Kind: sluicev1.ResourceKind_RESOURCE_KIND_DELAY},
	}}
	if d.oneIn(6) {
		site.Replicas = new(uint32(2))
	}
	for k := 0; k < 2 && d.oneIn(2); k++ {
		site.Background = append(site.Background, d.background(fmt.Sprint("b", k)))
	}
	if d.oneIn(4) {
		pool := &sluicev1.Pool{Name: "workers", Size: pick[uint32](d, 1, 3, 20), Holds: []string{"cpu", "wait"}}
		if site.Pools = append(site.Pools, pool); d.oneIn(2) {
			pool.Holds = append(pool.Holds, "handles")
			site.Pools = append(site.Pools, &sluicev1.Pool{Name: "handles", Size: 2, Holds: []string{"disk"}})
		}
		if d.oneIn(3) {
			pool.RetryTime = new(d.between(0.01, 1))
		}
		if len(site.GetBackground()) > 0 && d.oneIn(2) {
			pool.Background = []string{"b0"}
		}
	}
	return site
}

func (d dice) background(name string) *sluicev1.Background {
	work := &sluicev1.Background{Name: name, Demands: d.demands()}
	if d.oneIn(3) {
		if work.Rate = new(d.between(0.1, 2)); d.oneIn(3) {
			work.ArrivalScv = new(pick(d, 0, 0.5, 4))
		}
	} else {
		work.Population, work.ThinkTime = new(1+d.Uint32N(5)), pick(d, 0, d.between(0.1, 5), d.between(0.1, 5))
	}
	if d.oneIn(4) {
		work.Priority = sluicev1.Priority(d.IntN(len(sluicev1.Priority_name)))
	}
	return work
}

func (d dice) class(name string, sites []*sluicev1.Site) *sluicev1.Class {
	keys := func() map[string]*sluicev1.Demands { return map[string]*sluicev1.Demands{"*": {Seconds: d.demands()}} }
	class, origin := &sluicev1.Class{Name: name, Demands: keys()}, sites[d.IntN(len(sites))].GetName()
	if d.oneIn(5) {
		class.Demands, class.Tasks = nil, []*sluicev1.Task{{Name: "t0", Demands: keys()}, {Name: "t1", Demands: keys()}}
	}
	if d.oneIn(6) {
		class.Transfer = new(2.0)
	}
	if d.oneIn(12) {
		class.Population, class.ThinkTime = map[string]uint32{origin: 1 + d.Uint32N(5)}, new(d.between(0.1, 5))
		return class
	}
	if class.Arrivals = map[string]float64{origin: d.between(0.2, 10), "s0": d.between(0.2, 5)}; d.oneIn(5) {
		class.ArrivalScv = new(pick(d, 0, 0.5, 4))
	}
	return class
}

func (d dice) addLayeredSite(m *sluicev1.Model) {
	front := &sluicev1.LayeredEntry{Name: "get", Phases: []*sluicev1.LayeredPhase{{Demand: d.between(0.005, 0.1), Calls: map[string]float64{"query": 2}}}}
	back := &sluicev1.LayeredEntry{Name: "query", Phases: []*sluicev1.LayeredPhase{{Demand: d.between(0.005, 0.1)}, {Demand: d.between(0.001, 0.02)}}}
	for _, class := range m.GetClasses() {
		if class.Demands != nil {
			class.Demands["stack"], front.Serves = &sluicev1.Demands{}, append(front.Serves, &sluicev1.LayeredWork{Class: class.GetName()})
		}
	}
	m.Sites = append(m.Sites, &sluicev1.Site{Name: "stack", Layered: &sluicev1.LayeredModel{
		Processors: []*sluicev1.LayeredProcessor{{Name: "host", Servers: new(uint32(2)), Speed: new(1.0)}},
		Tasks: []*sluicev1.LayeredTask{
			{Name: "web", Processor: "host", Threads: new(uint32(4)), Entries: []*sluicev1.LayeredEntry{front}},
			{Name: "db", Processor: "host", Threads: new(uint32(2)), Entries: []*sluicev1.LayeredEntry{back}},
		},
	}})
}
