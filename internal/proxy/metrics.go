package proxy

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice-lb/sluice/internal/auth/keyfiles"
)

const metricPrefix = "sluice_proxy_"

var (
	durationBuckets = []float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30, 60}
	statusGroups    = [...]string{"other", "1xx", "2xx", "3xx", "4xx", "5xx"}

	inFlightMetric  = prometheus.NewDesc(metricPrefix+"in_flight", "Requests and upgraded connections at a site.", []string{"site"}, nil)
	endpointsMetric = prometheus.NewDesc(metricPrefix+"endpoints", "A site's endpoints, by their state.", []string{"site", "state"}, nil)
	errorsMetric    = prometheus.NewDesc(metricPrefix+"errors_total", "Requests that the proxy answered itself.", []string{"reason"}, nil)
	expiryMetric    = prometheus.NewDesc(metricPrefix+"certificate_expiry_timestamp_seconds", "When a certificate that the proxy shows expires.", []string{"side"}, nil)
	staleMetric     = prometheus.NewDesc(metricPrefix+"credentials_stale", "1 while a changed certificate, key or authority is unusable.", []string{"side"}, nil)
)

// siteMetrics belong to a site, so that its series go when it does. No label comes from a request.
type siteMetrics struct {
	requests          *prometheus.CounterVec
	duration          prometheus.Histogram
	retries, failures prometheus.Counter
}

func newSiteMetrics(site string) siteMetrics {
	labels := prometheus.Labels{"site": site}
	counter := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Name: metricPrefix + name, Help: help, ConstLabels: labels}
	}
	return siteMetrics{
		requests: prometheus.NewCounterVec(counter("requests_total", "Requests that have ended, by the site of their last try."), []string{"class", "code"}),
		retries:  prometheus.NewCounter(counter("unsent_total", "Tries that failed before the site could take the request.")),
		failures: prometheus.NewCounter(counter("failures_total", "Requests that ended badly at a site, through no fault of the caller's.")),
		duration: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: metricPrefix + "request_duration_seconds", Help: "Time from a request's headers to the end of its response, upgrades aside.",
			ConstLabels: labels, Buckets: durationBuckets,
		}),
	}
}

func (m *siteMetrics) observe(class string, status int, took time.Duration) {
	code := statusGroups[0]
	if status == statusCallerLeft {
		code = "canceled"
	} else if group := status / 100; group < len(statusGroups) {
		code = statusGroups[group]
	}
	m.requests.WithLabelValues(class, code).Inc()
	if status != http.StatusSwitchingProtocols {
		m.duration.Observe(took.Seconds())
	}
}

// Collect sends the proxy's metrics as they are now.
func (p *Proxy) Collect(out chan<- prometheus.Metric) {
	now := time.Now()
	for name, s := range p.directory.current().sites {
		for _, collector := range []prometheus.Collector{s.metrics.requests, s.metrics.duration, s.metrics.retries, s.metrics.failures} {
			collector.Collect(out)
		}
		var states [len(healthNames)]float64
		for _, e := range s.list() {
			states[e.health(now)]++
		}
		for state, count := range states {
			out <- prometheus.MustNewConstMetric(endpointsMetric, prometheus.GaugeValue, count, name, healthNames[state])
		}
		out <- prometheus.MustNewConstMetric(inFlightMetric, prometheus.GaugeValue, float64(p.options.Picker.InFlight(name)), name)
	}
	for why := range p.refusals {
		out <- prometheus.MustNewConstMetric(errorsMetric, prometheus.CounterValue, float64(p.refusals[why].Load()), refusals[why].label)
	}
	collectTLS(out, "listener", p.options.ListenerTLS)
	collectTLS(out, "site", p.options.SiteTLS)
}

func collectTLS(out chan<- prometheus.Metric, side string, files *keyfiles.TLS) {
	if files == nil {
		return
	}
	stale := 0.0
	if files.Stale() {
		stale = 1
	}
	out <- prometheus.MustNewConstMetric(staleMetric, prometheus.GaugeValue, stale, side)
	if certificate := files.Certificate(); certificate != nil {
		out <- prometheus.MustNewConstMetric(expiryMetric, prometheus.GaugeValue, float64(certificate.NotAfter.Unix()), side)
	}
}
