package control

import (
	"maps"
	"math"
	"slices"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// flow is work that a scheduler may ask to have routed.
type flow struct {
	workKey
	origin string
}

// placement is a class or task at a site.
type placement struct {
	workKey
	site string
}

type rowKey struct {
	flow
	from string
}

func keyOf(row *sluicev1.Row) rowKey {
	return rowKey{flow{workKey{row.GetClass(), row.GetTask()}, row.GetOrigin()}, row.GetFrom()}
}

// weights are shares by site. Those of a row are shared, and so never changed.
type weights = map[string]float64

// rowIndex finds the weights of rows.
type rowIndex map[rowKey]weights

func indexRows(rows []*sluicev1.Row) rowIndex {
	index := make(rowIndex, len(rows))
	for _, row := range rows {
		key := keyOf(row)
		index[key] = row.GetWeights()
		if first := (rowKey{flow: key.flow}); key.task != "" && index[first] == nil {
			index[first] = row.GetWeights()
		}
	}
	return index
}

// nearest stands in the task's first row for jobs at a site that these rows never send them to.
func (index rowIndex) nearest(key rowKey) weights {
	if found := index[key]; found != nil {
		return found
	}
	return index[rowKey{flow: key.flow}]
}

// walk follows a model's jobs from task to task, asking route for the weights wherever they get.
// It returns those as rows, and the jobs a second that each placement receives.
func walk(m *sluicev1.Model, route func(rowKey) weights) (rows []*sluicev1.Row, rates map[placement]float64) {
	rates = map[placement]float64{}
	for _, class := range m.GetClasses() {
		arrivals := origins(class)
		for _, origin := range slices.Sorted(maps.Keys(arrivals)) {
			at := map[string]float64{origin: arrivals[origin]}
			for _, task := range fleet.Tasks(class) {
				work, next := workKey{class.GetName(), task.GetName()}, map[string]float64{}
				for _, from := range slices.Sorted(maps.Keys(at)) {
					shares := route(rowKey{flow{work, origin}, from})
					if len(shares) > 0 {
						rows = append(rows, &sluicev1.Row{Class: work.class, Origin: origin, Task: work.task, From: from, Weights: shares})
					}
					for site, share := range shares {
						next[site] += at[from] * share
						rates[placement{work, site}] += at[from] * share
					}
				}
				at = next
			}
		}
	}
	return rows, rates
}

// placements are those to which some row sends work.
func placements(rows []*sluicev1.Row) map[placement]bool {
	used := map[placement]bool{}
	for _, row := range rows {
		for site := range row.GetWeights() {
			used[placement{keyOf(row).workKey, site}] = true
		}
	}
	return used
}

func ratesUnder(m *sluicev1.Model, rows []*sluicev1.Row) map[placement]float64 {
	_, rates := walk(m, indexRows(rows).nearest)
	return rates
}

// normalized returns the weights of the sites to keep, scaled to sum to 1, or nil if they have none.
func normalized(all weights, keep func(site string) bool) weights {
	kept, total := weights{}, 0.0
	for site, share := range all {
		if share > 0 && keep(site) {
			kept[site] = share
		}
	}
	for _, site := range slices.Sorted(maps.Keys(kept)) {
		total += kept[site]
	}
	if total == 0 {
		return nil
	}
	for site := range kept {
		kept[site] /= total
	}
	return kept
}

// addScaled adds a multiple of some weights to others.
func addScaled(to, these weights, factor float64) {
	for site, share := range these {
		if share*factor > 0 {
			to[site] += share * factor
		}
	}
}

// distance is the most by which any one share differs.
func distance(a, b weights) (most float64) {
	for site := range a {
		most = max(most, math.Abs(a[site]-b[site]))
	}
	for site := range b {
		most = max(most, math.Abs(a[site]-b[site]))
	}
	return most
}

// withClasses returns a model that shares all but its classes with m.
func withClasses(m *sluicev1.Model, classes []*sluicev1.Class) *sluicev1.Model {
	m = shallow(m)
	m.Classes = classes
	return m
}

// shallow returns a message that shares its fields' values with m, and so needs no list of them.
func shallow[M proto.Message](m M) M {
	copied := m.ProtoReflect().New()
	m.ProtoReflect().Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		copied.Set(field, value)
		return true
	})
	return copied.Interface().(M)
}

// origins returns a class's rates by origin. Clients stand in for the rates of a closed class.
func origins(class *sluicev1.Class) map[string]float64 {
	if len(class.GetPopulation()) == 0 {
		return class.GetArrivals()
	}
	clients := map[string]float64{}
	for origin, population := range class.GetPopulation() {
		clients[origin] = float64(population)
	}
	return clients
}

// withArrivals returns a model whose arrival rates are multiplied.
func withArrivals(m *sluicev1.Model, factor func(class, origin string) float64) *sluicev1.Model {
	var classes []*sluicev1.Class
	for _, class := range m.GetClasses() {
		arrivals := make(map[string]float64, len(class.GetArrivals()))
		for origin, rate := range class.GetArrivals() {
			arrivals[origin] = rate * factor(class.GetName(), origin)
		}
		changed := shallow(class)
		changed.Arrivals = arrivals
		classes = append(classes, changed)
	}
	return withClasses(m, classes)
}

func totalRate(class *sluicev1.Class) (rate float64) {
	arrivals := origins(class)
	for _, origin := range slices.Sorted(maps.Keys(arrivals)) {
		rate += arrivals[origin]
	}
	return rate
}
