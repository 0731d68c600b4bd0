package metrics

import (
	"strings"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice-lb/sluice/optimizer"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Optimizer is the [Source] of an optimizer. The zero value is one that is still starting.
type Optimizer struct {
	service atomic.Pointer[optimizer.Service]
}

// Show switches to a service that answers requests, or to nil when it is about to stop.
func (o *Optimizer) Show(service *optimizer.Service) { o.service.Store(service) }

// Ready implements [Source].
func (o *Optimizer) Ready() bool {
	service := o.service.Load()
	return service != nil && service.Ready()
}

func (o *Optimizer) collect(s sink) {
	service := o.service.Load()
	if service == nil {
		return
	}
	stats, status := service.Stats(), service.Status()
	s.flag("leader", "1 while this optimizer leads.", stats.Leader)
	s.counter("terms_total", "Times that this optimizer began to lead.", float64(stats.Terms))
	s.counter("rounds_total", "Rounds of the control loop, which only a leader runs.", float64(stats.Rounds))
	s.counter("solve_seconds_total", "Time spent in those rounds.", stats.TotalSolveTime.Seconds())
	s.counter("solve_failures_total", "Rounds in which the solver returned an error.", float64(stats.SolveFailures))
	s.counter("late_rounds_total", "Rounds that took over twice the interval, and over 2 s.", float64(stats.LateRounds))
	s.gauge("round_age_seconds", "Time that the round under way has taken; 0 between rounds.", stats.RoundAge.Seconds())
	s.counter("stopgaps_total", "Tables amended for an outage or a drain because no round was quick enough.", float64(stats.Stopgaps))
	s.counter("panics_total", "Internal errors that were survived. The log has their stacks.", float64(stats.Panics))
	s.counter("publishes_total", "Tables written.", float64(stats.Publishes))
	s.counter("publish_failures_total", "Tables that could not be written.", float64(stats.PublishFailures))
	s.counter("etcd_failures_total", "Rounds in which etcd could not be read or written.", float64(stats.EtcdFailures))
	s.flag("etcd_failing", "1 if the latest round was one of those.", stats.EtcdFailing)
	s.counter("reports_total", "Agents' reports that were answered.", float64(stats.Reports))
	s.counter("reports_refused_total", "Those of them that were refused as nonsense.", float64(stats.RefusedReports))
	s.gauge("table_generation", "Generation of the table in force; 0 before the first.", float64(stats.Generation))
	s.gauge("table_age_seconds", "Time since that table was made. A steady fleet needs no new one.", stats.TableAge.Seconds())
	warnings := map[string]float64{}
	for _, warning := range status.GetWarnings() {
		warnings[warning.GetCode()]++
	}
	s.labelled("warnings", "Warnings that sluice status lists.", prometheus.GaugeValue, "code", warnings)
	if stats.Leader {
		s.gauge("solve_gap", "Relative optimality gap of the latest plan.", stats.Gap)
		collectFleet(s, status)
	}
}

func collectFleet(s sink, status *sluicev1.GetStatusResponse) {
	if status.Delay != nil {
		s.gauge("predicted_delay_seconds", "Delay predicted under the table in force.", status.GetDelay())
	}
	states := map[string]float64{"declared": 0, "reporting": 0, "silent": 0}
	ages, measured, predicted := map[string]float64{}, map[string]float64{}, map[string]float64{}
	for _, site := range status.GetSites() {
		name := site.GetName()
		states[strings.ToLower(strings.TrimPrefix(site.GetState().String(), "SITE_STATE_"))]++
		if site.ReportAge != nil {
			ages[name] = site.GetReportAge()
		}
		for _, resource := range site.GetResources() {
			if resource.MeasuredUtilization != nil {
				measured[name] = max(measured[name], resource.GetMeasuredUtilization())
			}
			if resource.PredictedUtilization != nil {
				predicted[name] = max(predicted[name], resource.GetPredictedUtilization())
			}
		}
	}
	s.labelled("sites", "Sites, by the state of their agents.", prometheus.GaugeValue, "state", states)
	s.labelled("site_report_age_seconds", "Time since a site's last accepted report.", prometheus.GaugeValue, "site", ages)
	s.labelled("site_measured_utilization_ratio", "Measured utilization of a site's busiest resource.", prometheus.GaugeValue, "site", measured)
	s.labelled("site_predicted_utilization_ratio", "Predicted utilization of a site's busiest resource.", prometheus.GaugeValue, "site", predicted)
	rates, shed := map[string]float64{}, map[string]float64{}
	for _, class := range status.GetClasses() {
		rates[class.GetName()], shed[class.GetName()] = class.GetRate(), class.GetShed()
	}
	s.labelled("class_arrivals_per_second", "A class's arrival rate over all origins.", prometheus.GaugeValue, "class", rates)
	s.labelled("class_shed_ratio", "Share of a class that must be turned away for the rest to fit.", prometheus.GaugeValue, "class", shed)
}
