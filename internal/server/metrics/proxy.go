package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice-lb/sluice/routing"
)

// Traffic is the part of a proxy that takes requests.
type Traffic interface {
	Ready() bool
	Collect(chan<- prometheus.Metric)
}

// Proxy is the [Source] of a proxy. It is ready with or without an optimizer.
type Proxy struct {
	Traffic
	// Link says how fresh the table is, and whether the latest report was taken.
	Link func() (table routing.Status, reporting bool)
	// SitesStale says that the sites file has changed to something unusable.
	SitesStale func() bool
}

func (p Proxy) collect(s sink) {
	p.Collect(s)
	table, reporting := p.Link()
	s.flag("proxy_reporting", "1 while the optimizer takes this proxy's reports.", reporting)
	s.gauge("proxy_table_generation", "The generation of the table in use, or 0 before the first.", float64(table.Generation))
	s.gauge("proxy_table_staleness_seconds", "Time since the optimizer last confirmed the table.", table.Staleness.Seconds())
	s.flag("proxy_sites_file_stale", "1 while a changed sites file is unusable.", p.SitesStale())
}
