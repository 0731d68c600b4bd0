package attach

import (
	"errors"
	"fmt"

	"github.com/sluice-lb/sluice/internal/measure/door"
)

// leastPace is the least share of the time that a round's window covers. When the lag has to grow, as
// after a pause, reports so become shorter instead of stopping.
const leastPace = 0.5

// learn turns the round's lines into a report, and says whether the log can be trusted.
// Only then is the optimizer told: to it, a missing line is a request that never was.
func (a *Attachment) learn(now float64, surveyed bool) (trusted bool) {
	var requests []request
	requests, a.lines = a.inbox.take()
	for _, r := range requests {
		a.tally(r)
	}
	trusted, late := surveyed, false
	if surveyed {
		a.replay.SetSites(listSites(a.backends))
		for _, b := range a.backends {
			if b.backend != nil {
				b.audit.check(b.backend.finished())
				a.troubles.note("log of "+b.name, a.logFault(b), "the log cannot be trusted, so nothing is learnt from it and the original settings apply", "the log of backend "+b.name+" is complete again")
				trusted, late = trusted && !b.audit.distrusts(), late || b.audit.verdict == logLate
			}
		}
	}
	// Lines that lay in the socket while this process was held up have lost their times.
	heldUp := now-a.lastRound > clockMemory
	if !trusted || heldUp {
		a.spoilTrial(a.lastRound - Round.Seconds())
	}
	a.reportedUpTo = max(now-a.replay.Lag(), a.reportedUpTo+leastPace*(now-a.lastRound))
	a.lastRound = now
	if report := a.replay.Report(a.reportedUpTo); report != nil {
		report.Door, report.Origin = a.doorName, a.options.Origin
		a.unconfirmed = append(a.unconfirmed, report)
	}
	switch {
	case !trusted || heldUp || len(a.unconfirmed) > reportBacklog:
		a.unconfirmed = nil
	case !late:
		for _, report := range a.unconfirmed {
			a.optimizer.Report(report)
		}
		a.unconfirmed = nil
	}
	return trusted
}

func (a *Attachment) tally(r request) {
	if a.replay.Held() >= maxHeld {
		return
	}
	b := a.backends[r.backend]
	b.see(r)
	a.replay.Add(door.Finished{Site: b.siteOf(r), Class: r.class, Sent: r.sent, Ended: r.ended, Outcome: r.outcome})
	if a.trial != nil {
		a.trial.add(r.sent-r.queued, r.ended-r.sent+r.queued, r.failed)
	}
}

func (a *Attachment) spoilTrial(since float64) {
	if a.trial != nil {
		a.trial.spoil(since)
	}
}

// logFault names what to change in HAProxy's configuration.
func (a *Attachment) logFault(b *steered) error {
	var fault string
	switch b.audit.verdict {
	case logComplete, logLate:
		return nil
	case logAbsent:
		fault = fmt.Sprintf("HAProxy serves requests, but no line of 'option httplog' comes; add 'log %s local0' to its global section, "+
			"and 'log global' and 'option httplog' to the frontend or the defaults, with no 'log-format' or 'option dontlog-normal' after them", a.logAddress)
	case logLossy:
		fault = fmt.Sprintf("the log has lost %.0f%% of its lines; every frontend needs 'log global' and 'option httplog', with no 'option dontlog-normal' or "+
			"'set-log-level silent', and 'log %s local0' no 'sample'; if they have, raise the sysctl net.core.rmem_max", 100*b.audit.shortfall, a.logAddress)
	case logDoubled:
		fault = fmt.Sprintf("the log has far more lines than HAProxy has requests; only one 'log' line of one HAProxy may name %s", a.logAddress)
	}
	return errors.New("backend " + b.name + ": " + fault)
}
