package control

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/control/learn"
	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// A description stands until a belief is both toleratedError from it and firmErrors standard errors.
	// It says more than a belief can, such as which resource is the busy one.
	toleratedError, firmErrors = 0.1, 3
	// A described resource is taken for the one that fills if the description covers this share of a job's time.
	explainedShare = 0.5
	// Doors are taken to see a site's whole load if they miss no more than this share of the arrivals.
	unseenShare = 0.1
)

func byName[T named](a, b T) int { return cmp.Compare(a.GetName(), b.GetName()) }

// believe lays the beliefs over what is declared and reported, which stays as it is.
func (v *view) believe() {
	v.sites, v.described, v.overruled = v.reported, map[string]learn.Description{}, map[string]float64{}
	beliefs := v.lessons.used
	if len(beliefs.GetSites())+len(beliefs.GetOrigins()) == 0 {
		return
	}
	all, zones := map[string]*siteFacts{}, map[string]bool{}
	for _, facts := range v.reported {
		all[facts.site.GetName()], zones[facts.site.GetZone()] = new(*facts), true
	}
	factsOf := func(name string) *siteFacts {
		if all[name] == nil {
			all[name] = &siteFacts{site: &sluicev1.Site{Name: name}}
		}
		return all[name]
	}
	classes := map[string]*sluicev1.Class{}
	for _, class := range v.declared.GetClasses() {
		classes[class.GetName()] = class
	}
	v.hasPrices = v.priced()
	partial := v.doorsSeeOnlyPart()
	served, timed := learn.Served(beliefs), map[string]bool{}
	for _, belief := range beliefs.GetSites() {
		name := belief.GetName()
		allowed, reached := served[name]
		switch {
		case belief.GetConcurrency() == nil && all[name] != nil:
			all[name].belief = belief
		case belief.GetConcurrency() != nil && reached && !zones[name]:
			v.believeDoors(factsOf(name), belief, allowed, classes, partial)
			for key := range all[name].learnt {
				timed[key.class] = true
			}
		}
	}
	for _, origin := range beliefs.GetOrigins() {
		if !zones[origin.GetName()] {
			factsOf(origin.GetName()).believeRates(origin, func(class string) bool { return timed[class] || classes[class] != nil })
		}
	}
	v.sites = slices.SortedFunc(maps.Values(all), func(a, b *siteFacts) int { return byName(a.site, b.site) })
}

// doorsSeeOnlyPart says that much of the load comes from origins with no door. Doors take such load
// for slowness, and the model has it already, so what they learn must not replace a description.
func (v *view) doorsSeeOnlyPart() bool {
	var seen, unseen float64
	hasDoors, elsewhere := map[string]bool{}, map[[2]string]float64{}
	for _, origin := range v.lessons.beliefs.GetOrigins() {
		hasDoors[origin.GetName()] = true
		for _, rate := range origin.GetRates() {
			seen += rate
		}
	}
	for _, class := range v.declared.GetClasses() {
		for origin, rate := range class.GetArrivals() {
			elsewhere[[2]string{origin, class.GetName()}] = rate
		}
	}
	for _, facts := range v.reported {
		for class, rate := range facts.rates {
			elsewhere[[2]string{facts.site.GetName(), class}] = rate
		}
		for _, rate := range facts.countedRates {
			if hasDoors[facts.site.GetName()] {
				unseen += rate
			}
		}
	}
	for key, rate := range elsewhere {
		if !hasDoors[key[0]] {
			unseen += rate
		}
	}
	return unseen > unseenShare*(seen+unseen)
}

// believeRates adds what doors count to what other schedulers do, in place of the agent's count.
// A class that is still being learnt is left out, and so doors send it by least connections.
func (f *siteFacts) believeRates(origin *sluicev1.OriginBelief, routable func(class string) bool) {
	rates := map[string]float64{}
	maps.Copy(rates, f.rates)
	for class, rate := range origin.GetRates() {
		if routable(class) {
			rates[class] = min(rate+f.countedRates[class], maxAmount)
		}
	}
	f.rates, f.hasDoors = rates, true
}

// learntWork is one class at a site that doors see.
type learntWork struct {
	*sluicev1.ServiceTime
	key workKey
	// described is its demands by the model and the agent, which may be none, and unloaded their time.
	described *sluicev1.WorkStatus
	unloaded  float64
}

func (v *view) believeDoors(facts *siteFacts, belief *sluicev1.SiteBelief, allowed []string, classes map[string]*sluicev1.Class, partial bool) {
	name := belief.GetName()
	if facts.belief, facts.silent = belief, facts.silent && !v.lessons.hasDoors(); facts.site.GetLayered() != nil {
		return // No one queue describes it.
	}
	description := learn.Description{Seconds: map[learn.Work]float64{}}
	work := map[workKey]workState{}
	maps.Copy(work, facts.work)
	var all []learntWork
	for _, t := range belief.GetServiceTimes() {
		key := workKey{class: t.GetClass()}
		state := work[key]
		if len(allowed) > 0 && !slices.Contains(allowed, key.class) || len(classes[key.class].GetTasks()) > 0 {
			continue
		}
		if counted := v.lessons.outcomes[placement{key, name}]; !counted.closedAt.IsZero() {
			state.outcomes = counted
			work[key] = state
		}
		w := learntWork{ServiceTime: t, key: key, described: estimate(facts.site, declaredAt(classes[key.class].GetDemands(), facts.site).GetSeconds(), state, nil)}
		if w.unloaded = unloadedSeconds(facts.site, w.described.GetDemands()); w.unloaded > 0 {
			description.Seconds[learn.Work{Class: key.class}] = w.unloaded
			if size := w.unloaded * capacity(facts.site, w.described.GetDemands()); !math.IsInf(size, 0) {
				description.Concurrency = max(description.Concurrency, size)
			}
		}
		all = append(all, w)
	}
	facts.work, facts.learnt, v.described[name] = work, map[workKey]*sluicev1.WorkStatus{}, description
	if len(all) == 0 {
		return
	}
	// The best estimates decide, so that the view to route by has the same shape as the one to answer from.
	described := !slices.ContainsFunc(all, func(w learntWork) bool { return w.unloaded == 0 })
	if described && (partial || agrees(findBelief(v.lessons.beliefs, name), description)) {
		for _, w := range all {
			facts.learnt[w.key] = w.described
		}
		return
	}
	v.overrule(facts, all)
}

func findBelief(beliefs *sluicev1.Beliefs, site string) *sluicev1.SiteBelief {
	at, _ := slices.BinarySearchFunc(beliefs.GetSites(), site, func(b *sluicev1.SiteBelief, name string) int { return cmp.Compare(b.GetName(), name) })
	return beliefs.GetSites()[at]
}

// unloadedSeconds is the time of a job that meets no other.
func unloadedSeconds(site *sluicev1.Site, demands map[string]float64) (seconds float64) {
	for _, resource := range site.GetResources() {
		seconds += demands[resource.GetName()] / fleet.Speed(resource)
	}
	return seconds
}

func contradicts(t *sluicev1.ServiceTime, described float64) bool {
	return math.Abs(math.Log(t.GetSeconds()/described)) > max(toleratedError, firmErrors*t.GetStandardError()/t.GetSeconds())
}

func agrees(belief *sluicev1.SiteBelief, description learn.Description) bool {
	for _, t := range belief.GetServiceTimes() {
		if described := description.Seconds[learn.Work{Class: t.GetClass()}]; described > 0 && contradicts(t, described) {
			return false
		}
	}
	size, c := cmp.Or(description.Concurrency, math.Inf(1)), belief.GetConcurrency()
	return size*(1+toleratedError) >= float64(c.GetLow()) && (c.GetAtLeast() || size <= float64(c.GetHigh())*(1+toleratedError))
}

// overrule writes a belief into a site. One resource takes the learnt concurrency, and all of a job's time that
// the others do not account for. Background work there is dropped, since the learnt times include its effect.
func (v *view) overrule(facts *siteFacts, work []learntWork) {
	site, filling := proto.CloneOf(facts.site), learn.Resource(facts.belief)
	if v.lessons.hopeful() {
		// Live picks go by the jobs in flight, which says more than the plan could about who waits behind whom.
		filling.Kind, filling.PerClassService, filling.Scv = sluicev1.ResourceKind_RESOURCE_KIND_UNSPECIFIED, false, nil
	}
	var learnt, described float64
	for _, w := range work {
		if w.unloaded > 0 {
			learnt, described = learnt+(w.GetJobs()+1)*w.GetSeconds(), described+(w.GetJobs()+1)*w.unloaded
		}
	}
	replaced := find(site.GetResources(), learn.Workers)
	if described > 0 {
		if v.overruled[site.GetName()] = min(learnt/described, maxAmount); replaced == nil && described >= explainedShare*learnt {
			replaced = busiest(site, work)
		}
	}
	if replaced != nil {
		filling.Name, filling.MaxUtilization, filling.UnitCost, filling.Speed = replaced.GetName(), replaced.MaxUtilization, replaced.UnitCost, replaced.Speed
	}
	if filling.UnitCost == nil && !v.lessons.hopeful() && !v.hasPrices {
		filling.UnitCost = new(1.0)
	}
	var own, whole float64
	for _, w := range work {
		status := learntDemands(site, filling, w)
		facts.learnt[w.key] = status
		own, whole = own+(w.GetJobs()+1)*status.GetDemands()[filling.GetName()]/fleet.Speed(filling), whole+(w.GetJobs()+1)*w.GetSeconds()
	}
	// It has the servers that give the learnt capacity, shared among the replicas if they can be.
	servers, replicas := max(1, math.Round(float64(filling.GetServers())*min(1, own/whole))), float64(fleet.Replicas(site))
	if each := math.Round(servers / replicas); each > 0 && !differ(each*replicas, servers, 1+toleratedError) {
		servers = each
	} else {
		mergeReplicas(site)
	}
	filling.Servers = new(uint32(servers))
	site.Resources = append(slices.DeleteFunc(site.Resources, func(r *sluicev1.Resource) bool { return r.GetName() == filling.GetName() }), filling)
	site.Pools, site.Background = nil, nil
	facts.site = site
}

// priced says that the model gives some server a price. If not, sizing counts learnt workers at 1 each.
func (v *view) priced() bool {
	return slices.ContainsFunc(v.declared.GetSites(), func(site *sluicev1.Site) bool {
		return slices.ContainsFunc(site.GetResources(), func(r *sluicev1.Resource) bool { return r.UnitCost != nil })
	})
}

func mergeReplicas(site *sluicev1.Site) {
	for _, resource := range site.GetResources() {
		if servers := fleet.Servers(resource); servers > 0 && len(resource.GetThroughputCurve()) == 0 {
			resource.Servers = new(uint32(min(servers*fleet.Replicas(site), maxMergedServers)))
		}
	}
	site.Replicas = nil
}

const maxMergedServers = 100_000

// busiest is the resource that the described work would fill first, or nil if it has only delays.
func busiest(site *sluicev1.Site, work []learntWork) (found *sluicev1.Resource) {
	most := 0.0
	for _, resource := range site.GetResources() {
		load := 0.0
		for _, w := range work {
			load += (w.GetJobs() + 1) * w.described.GetDemands()[resource.GetName()] / throughput(resource)
		}
		if load > most {
			found, most = resource, load
		}
	}
	return found
}

// learntDemands keeps the described demands at the other resources, as far as they leave a tenth of the time.
func learntDemands(site *sluicev1.Site, filling *sluicev1.Resource, w learntWork) *sluicev1.WorkStatus {
	demands := maps.Clone(w.described.GetDemands())
	delete(demands, filling.GetName())
	elsewhere := unloadedSeconds(site, demands)
	if most := (1 - toleratedError) * w.GetSeconds(); elsewhere > most {
		demands, elsewhere = scaled(demands, most/elsewhere).GetSeconds(), most
	}
	demands[filling.GetName()] = min((w.GetSeconds()-elsewhere)*fleet.Speed(filling), maxAmount)
	return &sluicev1.WorkStatus{
		Demands: demands, Source: sluicev1.DemandSource_DEMAND_SOURCE_LEARNT,
		StandardErrors: map[string]float64{filling.GetName(): w.GetStandardError() * fleet.Speed(filling)},
	}
}

// timedFactor is the factor on some work's demands that its agent's response times call for, or 1.
// Demands that were observed are never lowered: the servers really were that busy.
func (v *view) timedFactor(facts *siteFacts, key workKey, status *sluicev1.WorkStatus) float64 {
	if facts.belief == nil || facts.belief.GetConcurrency() != nil {
		return 1
	}
	name, work := facts.site.GetName(), learn.Work{Class: key.class, Task: key.task}
	if v.described[name].Seconds == nil {
		v.described[name] = learn.Description{Seconds: map[learn.Work]float64{}}
	}
	v.described[name].Seconds[work] = unloadedSeconds(facts.site, status.GetDemands())
	described := cmp.Or(v.lessons.against[name].Seconds[work], v.described[name].Seconds[work])
	observed := status.GetSource() == sluicev1.DemandSource_DEMAND_SOURCE_MEASURED || status.GetSource() == sluicev1.DemandSource_DEMAND_SOURCE_ESTIMATED
	for _, t := range findBelief(v.lessons.beliefs, name).GetServiceTimes() {
		if t.GetClass() != key.class || t.GetTask() != key.task || described == 0 || !contradicts(t, described) {
			continue
		}
		if factor := min(max(t.GetSeconds()/described, leastFactor), mostFactor); factor > 1 || !observed {
			v.overruled[name] = max(v.overruled[name], factor)
			return factor
		}
	}
	return 1
}
