package observe

import (
	"cmp"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/measure/estimate"
	"github.com/sluice-lb/sluice/internal/measure/hoststat"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const defaultDisk = "disk"

// diskMeter follows one block device.
type diskMeter struct {
	source  *sluicev1.DiskSource
	learner learner
	last    *hoststat.Disk // nil if the last reading failed
	// parallel says that the device has been read and is not a spinning disk.
	parallel bool
	busy     average
}

func (m *diskMeter) read(r *reading) {
	site := r.report.GetSite()
	resource := find(site.GetResources(), cmp.Or(m.source.GetResource(), defaultDisk))
	if resource == nil {
		return
	}
	spent, known := m.sample(r, resource.GetName())
	servers, busy := float64(max(1, resource.GetServers())), spent.Busy
	switch {
	case resource.GetKind() == sluicev1.ResourceKind_RESOURCE_KIND_DELAY || m.parallel && servers == 1:
		// How many requests the device can serve at once is unknown. It is busy all the time long
		// before it is full, so it only adds the time that requests take.
		resource.Kind, resource.MaxUtilization = sluicev1.ResourceKind_RESOURCE_KIND_DELAY, nil
		servers, busy = 0, spent.Requests
	case servers > 1:
		busy = min(spent.Requests, servers*spent.Busy)
	}
	m.learner.add(r, busy, known, resource, estimate.Resource{Servers: servers})
	m.learner.report(r, resource)
	resource.Speed = new(fleet.Speed(resource)) // the estimates assume it, so the model's must not apply
	if servers == 0 {
		return
	}
	if known {
		r.setUtilization(resource.GetName(), busy/r.elapsed/servers)
		m.busy.add(busy, r.elapsed)
	}
	l, rest := load{site: site, resource: resource, busy: m.busy.mean()}, m.learner.result.Background
	for _, work := range site.GetBackground() {
		rest -= l.declared(work)
	}
	l.addRest(rest)
}

func (m *diskMeter) sample(r *reading, resource string) (spent hoststat.DiskTime, known bool) {
	disk, err := r.host.Disk(m.source.GetDevice())
	r.troubles.note(resource, err)
	if err != nil {
		m.last = nil
		return spent, false
	}
	if m.last != nil && r.elapsed > 0 {
		spent, known = disk.Since(*m.last, r.elapsed)
	}
	m.last, m.parallel = &disk, !disk.Serial
	return spent, known
}
