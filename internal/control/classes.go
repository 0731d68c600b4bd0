package control

import (
	"cmp"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// reportedClasses returns those that reports name and a round has room for, and the tasks named of each.
func (v *view) reportedClasses() (classes map[string]*sluicev1.Class, reportedTasks map[string]map[string]bool) {
	classes, reportedTasks = map[string]*sluicev1.Class{}, map[string]map[string]bool{}
	reach := map[string]classReach{}
	mention := func(name string, origins, hosts int) {
		if classes[name] == nil {
			classes[name], reportedTasks[name] = &sluicev1.Class{Name: name}, map[string]bool{}
		}
		reach[name] = classReach{name: name, origins: reach[name].origins + origins, hosts: reach[name].hosts + hosts}
	}
	for _, facts := range v.sites {
		for name := range facts.rates {
			mention(name, 1, 0)
		}
		for name := range facts.lapsedRates {
			if _, live := facts.rates[name]; !live {
				mention(name, 1, 0)
			}
		}
		for key := range facts.learnt {
			mention(key.class, 0, 1)
		}
		for key, work := range facts.work {
			if work.serves {
				mention(key.class, 0, 1)
				reportedTasks[key.class][key.task] = true
			}
		}
	}
	for _, name := range v.crowdedOut(reach) {
		delete(classes, name)
	}
	return classes, reportedTasks
}

func (v *view) addClasses(declared []*sluicev1.Class) {
	classes, reportedTasks := v.reportedClasses()
	for _, class := range declared {
		classes[class.GetName()] = class
	}
	for _, name := range slices.Sorted(maps.Keys(classes)) {
		for _, task := range slices.Sorted(maps.Keys(reportedTasks[name])) {
			if tasks := classes[name].GetTasks(); find(tasks, task) == nil && (task != "" || len(tasks) > 0) {
				v.warn(warnTaskUnknown, "", name, "reports of %s are not used: they must match the tasks that the model lists for the class", workKey{name, task})
			}
		}
		v.addClass(classes[name])
	}
	solved := map[string]bool{}
	for _, key := range v.keys {
		solved[key.class] = true
	}
	for i, site := range v.model.GetSites() {
		v.model.Sites[i] = renamePoolUsers(site, func(class string) []string {
			if !solved[class] {
				return nil
			}
			return []string{class}
		})
	}
}

// classReach counts the sites at which reports say that a class arrives, and can run.
type classReach struct {
	name           string
	origins, hosts int
	routed         int // 1 if the table in force has it
}

// A class costs a round a look at every site, much more for each that can run it, and an arc
// from each origin that routes tell apart to each of those. The unit is an arc.
const arcsPerSite, arcsPerHost, maxArcs = 0.5, 20, 1e7

// crowdedOut lists the reported classes for which a round has no room. Those in the table come first, so
// that a flood of new names displaces nothing, and then those that most sites know of.
func (v *view) crowdedOut(reach map[string]classReach) (left []string) {
	starts := map[string]bool{anywhere: true}
	for _, route := range v.model.GetRoutes() {
		starts[route.GetFrom()] = true
	}
	for _, row := range v.routed {
		if class, reported := reach[row.GetClass()]; reported && class.routed == 0 {
			class.routed = 1
			reach[class.name] = class
		}
	}
	ranked := slices.SortedFunc(maps.Values(reach), func(a, b classReach) int {
		return cmp.Or(b.routed-a.routed, b.hosts+b.origins-a.hosts-a.origins, cmp.Compare(a.name, b.name))
	})
	arcs := 0.0
	for i, class := range ranked {
		hosts, origins := float64(class.hosts), float64(min(class.origins, len(starts)))
		if arcs += arcsPerSite*float64(len(v.sites)) + (arcsPerHost+origins)*hosts; i >= maxClasses || i > 0 && arcs > maxArcs {
			left = append(left, class.name)
		}
	}
	if len(left) > 0 {
		v.warn(warnClassIncomplete, "", "", "reports name %d classes, and a round has room for %d: those in the table, and then those that most sites know of",
			len(ranked), len(ranked)-len(left))
	}
	return left
}

func (v *view) addClass(declared *sluicev1.Class) {
	name := declared.GetName()
	class := shallow(declared)
	class.Demands, class.Tasks = nil, nil
	if len(declared.GetPopulation()) == 0 {
		class.Arrivals = v.arrivals(declared)
	} else {
		class.Population = maps.Clone(declared.GetPopulation())
		maps.DeleteFunc(class.Population, func(origin string, _ uint32) bool { return v.site[origin] == nil })
	}
	v.rates[name] = origins(class)
	status := &sluicev1.ClassStatus{Name: name, Complete: len(v.rates[name]) > 0}
	if !status.GetComplete() {
		v.warn(warnClassIncomplete, "", name, "class %q is not routed: no origin has declared or reported its arrivals", name)
	}
	resolve := func(task string, inModel map[string]*sluicev1.Demands) map[string]*sluicev1.Demands {
		key := workKey{name, task}
		demands := v.demands(key, inModel)
		if len(demands) == 0 {
			status.Complete = false
			v.warn(warnClassIncomplete, "", name, "%s is not routed: no site that could run it has known demands", key)
		} else if len(demands) > 1 {
			v.doubtArrivals(class, declared, v.doubtCapacity(key, demands, inModel))
		}
		return demands
	}
	if len(declared.GetTasks()) == 0 {
		class.Demands = resolve("", declared.GetDemands())
	}
	for _, task := range declared.GetTasks() {
		class.Tasks = append(class.Tasks, &sluicev1.Task{Name: task.GetName(), Demands: resolve(task.GetName(), task.GetDemands())})
	}
	if len(class.GetPopulation()) == 0 {
		status.Rate = totalRate(class)
	}
	v.classes = append(v.classes, status)
	if status.GetComplete() {
		v.model.Classes = append(v.model.Classes, class)
		for _, task := range fleet.Tasks(class) {
			key := workKey{name, task.GetName()}
			v.keys, v.hosts[key] = append(v.keys, key), task.GetDemands()
		}
	}
}

func (v *view) arrivals(declared *sluicev1.Class) map[string]float64 {
	rates := map[string]float64{}
	for _, origin := range slices.Sorted(maps.Keys(declared.GetArrivals())) {
		if v.site[origin] != nil {
			rates[origin] = declared.GetArrivals()[origin]
		} else {
			v.warn(warnSiteIncomplete, origin, declared.GetName(), "class %q is not routed from %q: that site is not declared and has not reported", declared.GetName(), origin)
		}
	}
	for _, facts := range v.sites {
		origin := facts.site.GetName()
		_, inModel := rates[origin]
		if rate, ok := facts.rates[declared.GetName()]; ok {
			rates[origin] = rate
		} else if rate, ok := facts.lapsedRates[declared.GetName()]; ok && !inModel {
			rates[origin] = rate
		}
	}
	return rates
}

// renamePoolUsers returns the site with each class that its pools list replaced by any number of
// names. A pool that would be left with none is dropped, since an empty list means every class.
func renamePoolUsers(site *sluicev1.Site, names func(class string) []string) *sluicev1.Site {
	if len(site.GetPools()) == 0 {
		return renameServed(site, names)
	}
	site = proto.CloneOf(site)
	var dropped []string
	site.Pools = slices.DeleteFunc(site.Pools, func(pool *sluicev1.Pool) bool {
		listed := pool.GetClasses()
		pool.Classes = nil
		for _, class := range listed {
			pool.Classes = append(pool.Classes, names(class)...)
		}
		unused := len(listed) > 0 && len(pool.GetClasses())+len(pool.GetBackground()) == 0
		if unused {
			dropped = append(dropped, pool.GetName())
		}
		return unused
	})
	for _, pool := range site.GetPools() {
		pool.Holds = slices.DeleteFunc(pool.Holds, func(name string) bool { return slices.Contains(dropped, name) })
	}
	return site
}
