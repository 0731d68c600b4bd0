// Package metrics serves a process's Prometheus metrics and its health probes.
//
// Nothing is counted twice: the figures are read, at each scrape, from the parts that keep them.
package metrics

import (
	"fmt"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/sluice-lb/sluice/internal/auth"
)

const maxScrapes = 8

// Source is the part of a process that does its work.
type Source interface {
	// Ready says that it can do so now.
	Ready() bool
	collect(sink)
}

// Handler serves /metrics to readers, and /readyz and /healthz to anyone.
func Handler(version string, guard *auth.Guard, source Source) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collector(func(s sink) {
		s.labelled("build_info", "Always 1, with the version as a label.", prometheus.GaugeValue, "version", map[string]float64{version: 1})
		collectGuard(s, guard)
		source.collect(s)
	}))
	routes := http.NewServeMux()
	routes.Handle("GET /metrics", guard.Require(auth.Read, promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes})))
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	routes.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if !source.Ready() {
			http.Error(w, "not ready", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	return routes
}

func collectGuard(s sink, guard *auth.Guard) {
	stats := guard.Stats()
	s.labelled("requests_refused_total", "Requests refused for their credentials, their role or a limit.", prometheus.CounterValue, "reason", map[string]float64{
		"unauthenticated": float64(stats.Unauthenticated), "denied": float64(stats.Denied), "over_limit": float64(stats.OverLimit),
	})
	s.flag("credentials_stale", "1 while a changed certificate, key or auth file is unusable.", stats.Stale)
	if certificate := guard.Certificate(); certificate != nil {
		s.gauge("certificate_expiry_timestamp_seconds", "When the listeners' certificate expires.", float64(certificate.NotAfter.Unix()))
	}
}

// collector describes nothing beforehand, since series come and go with leadership and with sites.
type collector func(sink)

func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) { c(out) }

type sink chan<- prometheus.Metric

func (s sink) gauge(name, help string, value float64) {
	s <- prometheus.MustNewConstMetric(prometheus.NewDesc("sluice_"+name, help, nil, nil), prometheus.GaugeValue, value)
}

func (s sink) counter(name, help string, value float64) {
	s <- prometheus.MustNewConstMetric(prometheus.NewDesc("sluice_"+name, help, nil, nil), prometheus.CounterValue, value)
}

func (s sink) flag(name, help string, set bool) {
	if set {
		s.gauge(name, help, 1)
	} else {
		s.gauge(name, help, 0)
	}
}

func (s sink) labelled(name, help string, kind prometheus.ValueType, label string, values map[string]float64) {
	description := prometheus.NewDesc("sluice_"+name, help, []string{label}, nil)
	for key, value := range values {
		// A name that is not UTF-8 costs its own series, not the scrape.
		if metric, err := prometheus.NewConstMetric(description, kind, value, key); err == nil {
			s <- metric
		}
	}
}
