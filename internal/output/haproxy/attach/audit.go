package attach

const (
	// The log is compared with the counters over at least auditRounds rounds and auditRequests requests.
	auditRounds, auditRequests, mostAuditRounds = 10, 20, 3600
	// It is distrusted when it lacks more than tooManyLost of them, and until it lacks under fewLost.
	// Lost lines make the servers look emptier than they were by the same share.
	tooManyLost, fewLost = 0.05, 0.02
	// linesUnderWay may be missing from the quietest log.
	linesUnderWay = 2
	// tooManyExtra is the share of surplus lines at which requests are being logged twice, or by two HAProxys.
	tooManyExtra = 0.5
	// graceRounds is for how long after a reload surplus lines are put down to the old process.
	graceRounds = 30
)

type verdict int

const (
	logComplete verdict = iota
	// logLate lacks lines that may yet come.
	logLate
	logLossy
	logAbsent
	logDoubled
)

// audit checks one backend's log against its counters.
type audit struct {
	readings []auditReading
	verdict  verdict
	grace    int
	// lines counts those that have come, and shortfall is the share that the latest readings lack.
	lines     int
	shortfall float64
}

type auditReading struct{ finished, lines int }

func (r auditReading) missing() int { return r.finished - r.lines }

// restart is for when the counters have begun again. The verdict stands until there is ground for another.
func (a *audit) restart() { a.readings, a.grace = nil, graceRounds }

// check takes the count of finished requests, once a round.
func (a *audit) check(finished int) {
	if n := len(a.readings); n > 0 && finished < a.readings[n-1].finished {
		a.readings = nil // 'clear counters all'
	}
	a.grace = max(a.grace-1, 0)
	last := auditReading{finished, a.lines}
	a.readings = append(a.readings, last)
	for len(a.readings) > mostAuditRounds || len(a.readings) > auditRounds && finished-a.readings[1].finished >= auditRequests {
		a.readings = a.readings[1:]
	}
	n := len(a.readings)
	if n < 2 {
		return
	}
	first, before := a.readings[0], a.readings[n-2]
	requests, lines := float64(finished-first.finished), float64(last.lines-first.lines)
	missing := float64(last.missing() - first.missing())
	// Only what was also missing a round ago is lost.
	lost := min(missing, float64(before.missing()-first.missing()))
	ample := n >= auditRounds && requests >= auditRequests
	a.shortfall = max(lost, 0) / max(requests, 1)
	switch allowed := max(linesUnderWay, tooManyLost*requests); {
	case lost > allowed:
		if a.verdict = logLossy; lines == 0 {
			a.verdict = logAbsent
		}
	case a.grace == 0 && n >= auditRounds && lines-requests > max(auditRequests, tooManyExtra*requests):
		a.verdict = logDoubled
	case a.distrusts() && (!ample || lost > fewLost*requests || a.verdict == logDoubled && a.grace > 0 && lines-requests > tooManyExtra*requests):
	case missing > allowed:
		a.verdict = logLate
	default:
		a.verdict = logComplete
	}
}

func (a *audit) distrusts() bool { return a.verdict > logLate }
