package whatif

import (
	"cmp"
	"fmt"

	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// hardware is the optional fields of a resource, a link or a layered site's processor.
type hardware struct {
	named
	// servers is nil where capacity is not a number of servers.
	servers **uint32
	speed   **float64
}

func hasServers(resource *sluicev1.Resource) bool {
	return resource != nil && fleet.Servers(resource) > 0 && len(resource.GetThroughputCurve()) == 0 &&
		resource.GetKind() != sluicev1.ResourceKind_RESOURCE_KIND_CSMA_CD
}

func hardwareOf(resource *sluicev1.Resource) hardware {
	h := hardware{named: resource, speed: &resource.Speed}
	if hasServers(resource) {
		h.servers = &resource.Servers
	}
	return h
}

// hardwareAt returns a link, or the named hardware of a place.
func (d *draft) hardwareAt(target, name string) ([]hardware, error) {
	if link := find(d.model.GetLinks(), target); link != nil && name == "" {
		return []hardware{hardwareOf(link)}, nil
	}
	sites, err := d.sitesAt(target)
	if err != nil {
		return nil, err
	}
	var all []hardware
	for _, site := range sites {
		for _, resource := range site.GetResources() {
			all = append(all, hardwareOf(resource))
		}
		for _, processor := range site.GetLayered().GetProcessors() {
			h := hardware{named: processor, speed: &processor.Speed}
			if processor.GetKind() != sluicev1.LayeredProcessor_KIND_DELAY {
				h.servers = &processor.Servers
			}
			all = append(all, h)
		}
	}
	return pick("resource", all, cmp.Or(name, "*"))
}

func (d *draft) setSpeed(target, name string, s *setter) error {
	picked, err := d.hardwareAt(target, name)
	for _, h := range picked {
		*h.speed = new(s.number(*cmp.Or(*h.speed, new(1.0))))
	}
	return err
}

func (d *draft) setServers(target, name string, s *setter) error {
	picked, err := d.hardwareAt(target, name)
	changed := false
	for _, h := range picked {
		if h.servers != nil {
			*h.servers, changed = s.count("servers", int(*cmp.Or(*h.servers, new(uint32(1)))), 1), true
			if resource, isResource := h.named.(*sluicev1.Resource); isResource {
				// A count that is given outright is no longer a bound.
				how := s.GetArithmetic()
				resource.AtLeast = resource.GetAtLeast() && (how == sluicev1.Arithmetic_ARITHMETIC_ADD || how == sluicev1.Arithmetic_ARITHMETIC_MULTIPLY)
			}
		}
	}
	if err == nil && !changed {
		return fmt.Errorf("%q has no number of servers to change; change its speed", picked[0].GetName())
	}
	return err
}

// tokens is a pool's size or a layered task's threads.
type tokens struct {
	named
	count *uint32
}

func (d *draft) setThreads(place, name string, s *setter) error {
	sites, err := d.sitesAt(place)
	if err != nil {
		return err
	}
	var all []tokens
	for _, site := range sites {
		for _, pool := range site.GetPools() {
			all = append(all, tokens{pool, &pool.Size})
		}
		for _, task := range site.GetLayered().GetTasks() {
			if !task.GetUnlimited() && task.Population == nil {
				task.Threads = cmp.Or(task.Threads, new(uint32(1)))
				all = append(all, tokens{task, task.Threads})
			}
		}
	}
	picked, err := pick("pool or task with threads", all, cmp.Or(name, "*"))
	for _, t := range picked {
		if count := s.count("threads", int(*t.count), 1); count != nil {
			*t.count = *count
		}
	}
	return err
}
