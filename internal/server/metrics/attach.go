package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice-lb/sluice/internal/output/haproxy/attach"
)

// Attachment is the [Source] of an attachment to HAProxy.
type Attachment func() *attach.Status

// Ready says that HAProxy answers, its log is complete and the optimizer takes the reports.
func (a Attachment) Ready() bool { return a().Ready }

func (a Attachment) collect(s sink) {
	status := a()
	s.flag("attach_connected", "1 while HAProxy answers on its socket.", status.Connected)
	s.flag("attach_log_trusted", "1 while the log agrees with HAProxy's counters.", status.LogTrusted)
	s.flag("attach_reporting", "1 while the optimizer accepts the reports.", status.Ready)
	s.counter("attach_reloads_total", "Times that a new HAProxy process was found.", float64(status.Reloads))
	s.labelled("attach_log_lines_total", "Datagrams, by what became of them.", prometheus.CounterValue, "result", map[string]float64{
		"used": float64(status.Lines.Used), "other": float64(status.Lines.Other),
		"unreadable": float64(status.Lines.Unreadable), "dropped": float64(status.Lines.Dropped),
	})
	for _, b := range status.Backends {
		backend := attachSeries{s, prometheus.Labels{"backend": b.Name}}
		backend.flag("steering", "1 while Sluice's settings are in force.", b.Steering)
		backend.flag("limits_lifted", "1 while limits are off because requests waited too long.", b.LimitsLifted)
		backend.put("log_lost_ratio", "The share of recent requests that the log lacks.", prometheus.GaugeValue, b.LogShortfall)
		backend.put("changes_total", "Weights and limits set.", prometheus.CounterValue, float64(b.Changes))
		for _, member := range b.Servers {
			server := attachSeries{s, prometheus.Labels{"backend": b.Name, "server": member.Name, "site": member.Site}}
			server.put("server_weight", "The weight that Sluice sets, or would set.", prometheus.GaugeValue, float64(member.Weight))
			server.put("server_maxconn", "The limit that Sluice sets, or would set; 0 for none.", prometheus.GaugeValue, float64(member.MaxConn))
			server.flag("server_stalled", "1 while the server has requests and finishes none.", member.Stalled)
			server.flag("server_set_by_hand", "1 while an operator's weight or limit stands.", member.ByHand)
		}
	}
	if status.Trial != nil {
		collectTrial(s, status.Trial)
	}
}

func collectTrial(s sink, trial *attach.TrialResult) {
	s.gauge("attach_trial_pairs", "Pairs of blocks that the trial has measured.", float64(trial.Pairs))
	if trial.Pairs == 0 {
		return
	}
	for name, arm := range map[string]attach.Arm{"original": trial.Original, "sluice": trial.Sluice} {
		series := attachSeries{s, prometheus.Labels{"arm": name}}
		series.put("trial_requests", "Requests measured.", prometheus.GaugeValue, arm.Requests)
		series.put("trial_failures", "Those of them that failed.", prometheus.GaugeValue, arm.Failures)
		series.put("trial_mean_seconds", "Their mean latency, with the wait at the door.", prometheus.GaugeValue, arm.Mean())
	}
	interval := func(name, help string, i attach.Interval) {
		bounds := map[string]float64{"estimate": i.Estimate}
		if trial.Bounded {
			bounds["low"], bounds["high"] = i.Low, i.High
		}
		s.labelled(name, help+", and its 95% confidence interval.", prometheus.GaugeValue, "bound", bounds)
	}
	interval("attach_trial_gain_ratio", "The share of the mean latency that Sluice saves", trial.Gain)
	interval("attach_trial_extra_failures_ratio", "What Sluice adds to the share of requests that fail", trial.ExtraFailures)
}

// attachSeries writes metrics that have the same labels.
type attachSeries struct {
	sink   sink
	labels prometheus.Labels
}

func (a attachSeries) put(name, help string, kind prometheus.ValueType, value float64) {
	if metric, err := prometheus.NewConstMetric(prometheus.NewDesc("sluice_attach_"+name, help, nil, a.labels), kind, value); err == nil {
		a.sink <- metric
	}
}

func (a attachSeries) flag(name, help string, set bool) {
	value := 0.0
	if set {
		value = 1
	}
	a.put(name, help, prometheus.GaugeValue, value)
}
