package hints

import (
	"cmp"
	"math"
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// plannedFleet is a model and its plan, indexed.
type plannedFleet struct {
	model     *sluicev1.Model
	plan      *sluicev1.Plan
	options   Options
	siteIndex map[string]int
	tasks     map[taskKey]*task
	routes    routes
	// quotaRoom is the factor by which a zone's leaving share may grow.
	quotaRoom map[string]float64
}

type taskKey struct{ class, task string }

type task struct {
	class    *sluicev1.Class
	declared *sluicev1.Task
	// position is the task's index in its class, and next is nil for the last.
	position int
	next     *task
	// hosts are in order of marginal delay.
	hosts  []*host
	byName map[string]*host
}

// queue is a resource of one replica, under the plan.
type queue struct {
	declared          *sluicev1.Resource
	servers, replicas float64
	load, background  float64
	// stretch is time over service time, and headroom the factor by which a limit lets the load grow.
	stretch, headroom float64
}

// host is a task at a site.
type host struct {
	site                         int
	name                         string
	marginal, response, headroom float64
	// queue is where the task is most likely to be held up, or nil.
	queue                                      *queue
	queueService, queueResponse, queueMarginal float64
}

func newFleet(m *sluicev1.Model, plan *sluicev1.Plan, options Options) *plannedFleet {
	f := &plannedFleet{
		model: m, plan: plan, options: options, siteIndex: map[string]int{}, tasks: map[taskKey]*task{},
		routes: newRoutes(m, plan), quotaRoom: map[string]float64{},
	}
	for _, class := range m.GetClasses() {
		var next *task
		for i, declared := range slices.Backward(fleet.Tasks(class)) {
			next = &task{class: class, declared: declared, position: i, next: next, byName: map[string]*host{}}
			f.tasks[taskKey{class.GetName(), declared.GetName()}] = next
		}
	}
	for i, site := range m.GetSites() {
		f.siteIndex[site.GetName()] = i
		f.addHosts(i)
	}
	for _, t := range f.tasks {
		slices.SortStableFunc(t.hosts, func(a, b *host) int { return cmp.Compare(a.marginal, b.marginal) })
	}
	leaving := map[string]float64{}
	for _, zone := range plan.GetZones() {
		leaving[zone.GetName()] = zone.GetLeavingShare()
	}
	for _, zone := range m.GetZones() {
		if zone.MaxLeavingShare != nil {
			f.quotaRoom[zone.GetName()] = headroom(zone.GetMaxLeavingShare(), leaving[zone.GetName()])
		}
	}
	return f
}

// headroom is the factor by which every flow under a limit may grow. It is finite, since infinite means no limit.
func headroom(limit, used float64) float64 { return max(1, limit/max(used, 1e-12)) }

func newQueue(declared *sluicev1.Resource, result *sluicev1.ResourceResult, replicas int) queue {
	q := queue{declared: declared, servers: float64(fleet.Servers(declared)), replicas: float64(replicas), stretch: 1, headroom: math.Inf(1)}
	if busy := result.GetUtilization() * q.servers; busy > 0 {
		q.stretch = max(1, result.GetQueueMean()/busy)
	}
	if declared.MaxUtilization != nil {
		q.headroom = headroom(declared.GetMaxUtilization(), result.GetUtilization())
	}
	return q
}

func (q *queue) service(demands map[string]float64) float64 {
	return demands[q.declared.GetName()] / fleet.Speed(q.declared)
}

// portion splits a job's time at a site among its queues.
func portion(queues []queue, demands map[string]float64, of *queue) float64 {
	total := 0.0
	for i := range queues {
		total += queues[i].service(demands) * queues[i].stretch
	}
	if total == 0 {
		return 0
	}
	return of.service(demands) * of.stretch / total
}

func (f *plannedFleet) addHosts(index int) {
	site, result := f.model.GetSites()[index], f.plan.GetSites()[index]
	queues := make([]queue, len(site.GetResources()))
	for j, declared := range site.GetResources() {
		queues[j] = newQueue(declared, result.GetResources()[j], fleet.Replicas(site))
	}
	for k, work := range site.GetBackground() {
		predicted := result.GetBackground()[k]
		for j := 0; j < len(queues) && work.GetPriority() != sluicev1.Priority_PRIORITY_LOW; j++ {
			if q := &queues[j]; work.Rate != nil {
				q.load += work.GetRate() * q.service(work.GetDemands())
			} else {
				q.background += predicted.GetThroughput() * predicted.GetResponseTime() * portion(queues, work.GetDemands(), q)
			}
		}
	}
	openWeight, _ := fleet.Weights(f.model.GetObjective())
	for _, work := range result.GetWork() {
		t := f.tasks[taskKey{work.GetClass(), work.GetTask()}]
		demands, _ := fleet.DemandsAt(t.declared.GetDemands(), site)
		for j := range queues {
			queues[j].load += work.GetRate() * queues[j].service(demands) / queues[j].replicas
		}
		h := &host{site: index, name: site.GetName(), marginal: work.GetMarginalDelay() / openWeight, response: work.GetResponseTime()}
		if h.findQueue(queues, demands); site.GetLayered() != nil {
			// No one queue describes it, so schedulers cannot tell when it has had enough.
			h.headroom = 1
		}
		t.hosts, t.byName[h.name] = append(t.hosts, h), h
	}
}

// findQueue shares the waiting in the host's marginal delay among its queues, as if each had one
// server, and keeps the queue with the most. At an idle site that is the first to fill.
func (h *host) findQueue(queues []queue, demands map[string]float64) {
	h.headroom = math.Inf(1)
	var service, most, total float64
	for j := range queues {
		q := &queues[j]
		own := q.service(demands)
		if service += own; own == 0 || q.servers == 0 {
			continue
		}
		h.headroom = min(h.headroom, q.headroom)
		waiting := own * (q.stretch*q.stretch - 1 + 0.1/q.servers)
		if total += waiting; waiting > most {
			h.queue, h.queueService, most = q, own, waiting
		}
	}
	if h.queue != nil {
		h.queueMarginal = h.queueService + max(0, h.marginal-service)*most/total
		h.queueResponse = h.response * portion(queues, demands, h.queue)
	}
}
