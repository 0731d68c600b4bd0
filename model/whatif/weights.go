package whatif

import (
	"cmp"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

type rowKey struct{ class, origin, task, from string }

// weights is a routing, indexed. Each row is relative shares by site.
type weights map[rowKey]map[string]float64

func keyOf(row *sluicev1.Row) rowKey {
	return rowKey{row.GetClass(), row.GetOrigin(), row.GetTask(), cmp.Or(row.GetFrom(), row.GetOrigin())}
}

// weightsOf indexes rows. The last row of a kind counts.
func weightsOf(rows []*sluicev1.Row) weights {
	w := make(weights, len(rows))
	for _, row := range rows {
		w[keyOf(row)] = row.GetWeights()
	}
	return w
}

func sitesByName(m *sluicev1.Model) map[string]*sluicev1.Site {
	sites := make(map[string]*sluicev1.Site, len(m.GetSites()))
	for _, site := range m.GetSites() {
		sites[site.GetName()] = site
	}
	return sites
}

func sortedKeys[V uint32 | float64](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }

func sum(m map[string]float64) (total float64) {
	for _, key := range sortedKeys(m) {
		total += m[key]
	}
	return total
}

func runsAt(task *sluicev1.Task, site *sluicev1.Site) bool {
	_, runs := fleet.DemandsAt(task.GetDemands(), site)
	return runs && site != nil
}

// originWeights returns the arrival rate, or else the clients, of each origin that has any.
func originWeights(class *sluicev1.Class) map[string]float64 {
	origins := map[string]float64{}
	maps.Copy(origins, class.GetArrivals())
	for origin, clients := range class.GetPopulation() {
		origins[origin] = float64(clients)
	}
	maps.DeleteFunc(origins, func(_ string, weight float64) bool { return weight == 0 })
	return origins
}

// originRates returns jobs a second by origin. Each client asks as often as the mean one in a plan of the solved model.
func originRates(class *sluicev1.Class, solved *sluicev1.Model, plan *sluicev1.Plan) map[string]float64 {
	origins := originWeights(class)
	if len(class.GetPopulation()) > 0 {
		clients := sum(originWeights(find(solved.GetClasses(), class.GetName())))
		each := find(plan.GetClasses(), class.GetName()).GetRate() / max(1, clients)
		for origin := range origins {
			origins[origin] *= each
		}
	}
	return origins
}

// projection is a routing as schedulers would follow it on an edited fleet.
type projection struct {
	// model has only the jobs that find a site for every task, and rows are their shares.
	model    *sluicev1.Model
	rows     []*sluicev1.Row
	unrouted float64
}

// project renormalizes each row over the sites that can still run its work.
// The unedited model and its plan give the rates of classes that have clients.
func (w weights) project(m, unedited *sluicev1.Model, today *sluicev1.Plan) projection {
	p, sites := projection{model: m}, sitesByName(m)
	for i, class := range m.GetClasses() {
		rates := originRates(class, unedited, today)
		for _, origin := range slices.Concat(sortedKeys(class.GetArrivals()), sortedKeys(class.GetPopulation())) {
			j := journey{weights: w, sites: sites, class: class.GetName(), origin: origin, tasks: fleet.Tasks(class), chances: map[rowKey]float64{}}
			chance := j.survival(0, origin)
			p.rows = append(p.rows, j.rows...)
			if chance == 1 {
				continue
			}
			if p.model == m {
				p.model = proto.CloneOf(m)
			}
			p.unrouted += rates[origin] * (1 - chance)
			scaleOrigin(p.model.GetClasses()[i], origin, chance)
		}
	}
	return p
}

// journey follows the jobs of one class and origin through their tasks.
type journey struct {
	weights       weights
	sites         map[string]*sluicev1.Site
	class, origin string
	tasks         []*sluicev1.Task
	chances       map[rowKey]float64
	rows          []*sluicev1.Row
}

// survival returns the chance that a job finds a site for this task and all later ones,
// and records the shares of the jobs that do.
func (j *journey) survival(task int, from string) float64 {
	if task == len(j.tasks) {
		return 1
	}
	key := rowKey{j.class, j.origin, j.tasks[task].GetName(), from}
	if chance, known := j.chances[key]; known {
		return chance
	}
	row, shares := j.weights[key], map[string]float64{}
	var usable, surviving float64
	for _, site := range sortedKeys(row) {
		if row[site] > 0 && runsAt(j.tasks[task], j.sites[site]) {
			shares[site] = row[site] * j.survival(task+1, site)
			usable, surviving = usable+row[site], surviving+shares[site]
		}
	}
	j.chances[key] = 0
	if surviving > 0 {
		j.chances[key] = surviving / usable
		j.rows = append(j.rows, &sluicev1.Row{Class: key.class, Origin: key.origin, Task: key.task, From: from, Weights: shares})
	}
	return j.chances[key]
}

// next turns the chance of being at each site into that of running the key's task at each.
func (w weights) next(key rowKey, at map[string]float64) map[string]float64 {
	next := map[string]float64{}
	for _, key.from = range sortedKeys(at) {
		total := sum(w[key])
		for site, weight := range w[key] {
			if weight > 0 {
				next[site] += at[key.from] * weight / total
			}
		}
	}
	return next
}

// moved returns the tasks a second that a plan runs at other sites than w does, and their share of all tasks.
func (w weights) moved(m *sluicev1.Model, plan *sluicev1.Plan) (rate, share float64) {
	after, all := weightsOf(plan.GetRouting()), 0.0
	for _, class := range m.GetClasses() {
		rates := originRates(class, m, plan)
		for _, origin := range sortedKeys(rates) {
			was, is := map[string]float64{origin: 1}, map[string]float64{origin: 1}
			for _, task := range fleet.Tasks(class) {
				key := rowKey{class: class.GetName(), origin: origin, task: task.GetName()}
				was, is = w.next(key, was), after.next(key, is)
				all += rates[origin]
				for _, site := range sortedKeys(is) {
					// Smaller differences are rounding.
					if gain := is[site] - was[site]; gain > 1e-12 {
						rate += rates[origin] * gain
					}
				}
			}
		}
	}
	if all == 0 {
		return 0, 0
	}
	return rate, rate / all
}
