package policy

import (
	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// These stand in for no time and for endless servers, so that capacities stay finite.
const leastService, manyServers = 1e-12, 1e6

// Fleet is what dispatchers are told about a model. It does not change.
type Fleet struct {
	Model  *sluicev1.Model
	Routes *fleet.Routes
	// Tasks is by class, and then in order.
	Tasks [][]*Task

	siteIndex map[string]int
	// typicalService is the mean service time, over all hosts by capacity.
	typicalService float64
	// rate is the arrivals of all classes.
	rate float64
}

// Task is a class, or one of its tasks.
type Task struct {
	// Index numbers the tasks of all classes.
	Index       int
	Class, Name string
	Hosts       []Host
	// rates is the class's arrival rate, by origin.
	rates []float64
}

// Host is a site that can run a task.
type Host struct {
	Site int
	// demand is the total on servers of speed 1, and service the total here.
	demand, service float64
	// capacity is the jobs a second that fill the site, and servers is of the resource that fills.
	capacity, servers float64
	// net is capacity with background work allowed for.
	net float64
}

// NewFleet describes a valid model. The plan gives the rates of classes that have a population.
func NewFleet(m *sluicev1.Model, plan *sluicev1.Plan) *Fleet {
	f := &Fleet{Model: m, Routes: fleet.NewRoutes(m.GetRoutes()), siteIndex: map[string]int{}, Tasks: make([][]*Task, len(m.GetClasses()))}
	for i, site := range m.GetSites() {
		f.siteIndex[site.GetName()] = i
	}
	var count int
	var weighted, capacity float64
	for c, class := range m.GetClasses() {
		rates := f.ratesOf(class, plan.GetClasses()[c].GetRate())
		f.rate += plan.GetClasses()[c].GetRate()
		for _, declared := range fleet.Tasks(class) {
			t := &Task{Index: count, Class: class.GetName(), Name: declared.GetName(), rates: rates}
			for i, site := range m.GetSites() {
				if demands, runs := fleet.DemandsAt(declared.GetDemands(), site); runs {
					h := newHost(i, site, demands)
					t.Hosts = append(t.Hosts, h)
					if h.service > leastService {
						weighted, capacity = weighted+h.capacity*h.service, capacity+h.capacity
					}
				}
			}
			f.Tasks[c], count = append(f.Tasks[c], t), count+1
		}
	}
	if f.typicalService = 1; capacity > 0 {
		f.typicalService = weighted / capacity
	}
	return f
}

func (f *Fleet) ratesOf(class *sluicev1.Class, predicted float64) []float64 {
	rates, clients := make([]float64, len(f.siteIndex)), 0.0
	for name, rate := range class.GetArrivals() {
		rates[f.siteIndex[name]] = rate
	}
	for _, population := range class.GetPopulation() {
		clients += float64(population)
	}
	for name, population := range class.GetPopulation() {
		rates[f.siteIndex[name]] += predicted * float64(population) / max(clients, 1)
	}
	return rates
}

func newHost(index int, site *sluicev1.Site, demands map[string]float64) Host {
	replicas := float64(fleet.Replicas(site))
	h := Host{Site: index, servers: manyServers}
	for _, r := range site.GetResources() {
		h.demand += demands[r.GetName()]
		h.service += demands[r.GetName()] / fleet.Speed(r)
	}
	h.service = max(h.service, leastService)
	h.capacity = replicas * manyServers / h.service
	h.net = h.capacity
	for _, r := range site.GetResources() {
		servers := float64(fleet.Servers(r))
		if servers == 0 || demands[r.GetName()] == 0 {
			continue
		}
		capacity := replicas * servers * fleet.Speed(r) / demands[r.GetName()]
		if capacity <= h.capacity {
			h.capacity, h.servers = capacity, replicas*servers
		}
		h.net = min(h.net, capacity*leftByBackground(site, r))
	}
	return h
}

// leftByBackground is the share of a resource that open background leaves idle, shared with the
// closed jobs that would be there if nothing queued.
func leftByBackground(site *sluicev1.Site, r *sluicev1.Resource) float64 {
	var open, closed float64
	for _, work := range site.GetBackground() {
		here, cycle := work.GetDemands()[r.GetName()]/fleet.Speed(r), work.GetThinkTime()
		for _, other := range site.GetResources() {
			cycle += work.GetDemands()[other.GetName()] / fleet.Speed(other)
		}
		if here > 0 {
			open, closed = open+work.GetRate()*here, closed+float64(work.GetPopulation())*here/cycle
		}
	}
	servers := float64(fleet.Servers(r))
	return max(servers-open, 1e-3*servers) / (servers + closed)
}

// latencies returns the round trip from a site to each of a task's hosts.
func (f *Fleet) latencies(t *Task, from int) []float64 {
	sites, latencies := f.Model.GetSites(), make([]float64, len(t.Hosts))
	for i, h := range t.Hosts {
		latencies[i] = f.Routes.Between(sites[from], sites[h.Site]).GetLatency()
	}
	return latencies
}
