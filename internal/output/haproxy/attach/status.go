package attach

import (
	"fmt"
	"log/slog"
)

// Status is an attachment as of its latest round.
type Status struct {
	// Ready says that HAProxy answers, its log is complete and the optimizer takes the reports.
	Ready                 bool
	Connected, LogTrusted bool
	Reloads               uint64
	Lines                 LineCounts
	Backends              []BackendStatus
	// Trial is nil unless one runs.
	Trial *TrialResult
}

// BackendStatus is part of a [Status].
type BackendStatus struct {
	Name string
	// Steering says that Sluice's settings are in force, and LimitsLifted that they have none because of the queue.
	Steering, LimitsLifted bool
	// LogShortfall is the share of recent requests that the log lacks.
	LogShortfall float64
	Changes      uint64
	Servers      []ServerStatus
}

// ServerStatus gives what Sluice sets or would set, which is the operator's value where it has no plan.
type ServerStatus struct {
	Name, Site      string
	Weight, MaxConn int
	Stalled, ByHand bool
}

// Status may be called at any time. The caller must not change it.
func (a *Attachment) Status() *Status { return a.status.Load() }

func (a *Attachment) publish(now float64, connected, trusted bool) {
	if a.trial != nil {
		pairs := a.result.Pairs
		if a.result = a.trial.result(now - a.replay.Lag()); a.result.Pairs > pairs {
			a.logTrial("the trial so far")
		}
	}
	reporting := trusted && a.optimizer.Err() == nil
	status := &Status{Ready: reporting, Connected: connected, LogTrusted: trusted, Reloads: a.reloads, Lines: a.lines, Trial: a.trialResult()}
	for _, b := range a.backends {
		described := BackendStatus{Name: b.name, Steering: connected && b.inForce, LimitsLifted: b.queue.resting(), LogShortfall: b.audit.shortfall, Changes: b.changes}
		for name, e := range b.ledger.Servers {
			m := b.members[name]
			if !connected || b.backend == nil || m == nil {
				continue
			}
			want, advised := b.advice[name]
			if !advised {
				want = setting{e.Weight.Original, e.MaxConn.Original}
			}
			described.Servers = append(described.Servers, ServerStatus{
				Name: name, Site: m.site, Weight: want.weight, MaxConn: want.maxConn, Stalled: m.stalled, ByHand: e.Weight.Stands || e.MaxConn.Stands,
			})
		}
		status.Backends = append(status.Backends, described)
	}
	a.status.Store(status)
}

func (a *Attachment) trialResult() *TrialResult {
	if a.trial == nil {
		return nil
	}
	return new(a.result)
}

func (a *Attachment) logTrial(message string) {
	r := a.result
	log := a.options.Logger.With("verdict", r.Verdict(), "pairs", r.Pairs)
	if r.Pairs > 0 {
		log = log.With("gain", fmt.Sprintf("%.1f%%", 100*r.Gain.Estimate))
	}
	if r.Bounded {
		log = log.With("interval_95", fmt.Sprintf("%.1f%% to %.1f%%", 100*r.Gain.Low, 100*r.Gain.High))
	}
	arm := func(name string, arm Arm) slog.Attr {
		return slog.Group(name, "mean", fmt.Sprintf("%.1fms", 1000*arm.Mean()), "requests", int64(arm.Requests), "failed", int64(arm.Failures))
	}
	log.Info(message, arm("original", r.Original), arm("sluice", r.Sluice))
}

// troubles logs each when it begins and when it ends, not in every round between.
type troubles struct {
	log     *slog.Logger
	present map[string]bool
}

// note takes nil for a trouble that is absent. An empty text for its end is not logged.
func (t *troubles) note(trouble string, err error, begun, ended string) {
	switch was := t.present[trouble]; {
	case err != nil && !was:
		if t.present == nil {
			t.present = map[string]bool{}
		}
		t.present[trouble] = true
		t.log.Warn(begun, "reason", err)
	case err == nil && was:
		delete(t.present, trouble)
		if ended != "" {
			t.log.Info(ended)
		}
	}
}
