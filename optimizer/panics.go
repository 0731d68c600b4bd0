package optimizer

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/sluice-lb/sluice/internal/contain"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// panicLife is how long a panic is warned of, and how often the stack of one that recurs is logged.
	panicLife = 5 * time.Minute
	// maxPanicKinds bounds the warnings. Further kinds are only counted.
	maxPanicKinds = 20
)

// panicRecord is the panics of one piece of work.
type panicRecord struct {
	latest       *contain.Panic
	at, loggedAt time.Time
}

// Contain calls work that runs beside the service, such as a query, and returns a panic in it as an error.
// The service counts, logs and warns of that as of its own, and also of one that package model has returned.
// What names the work, as in "a query".
func (s *Service) Contain(what string, work func() error) error {
	err := contain.Run(what, work)
	if bug, panicked := errors.AsType[*contain.Panic](err); panicked {
		s.notePanic(bug)
	}
	return err
}

// collectPanics takes those that the core has survived.
func (s *Service) collectPanics() {
	for _, bug := range s.core.TakePanics() {
		s.notePanic(bug)
	}
}

func (s *Service) notePanic(bug *contain.Panic) {
	if s.recordPanic(time.Now(), bug) {
		s.options.Logger.Error("internal error; please report it with this stack", "in", bug.What, "panic", bug.Message, "stack", bug.Stack)
	}
}

func (s *Service) recordPanic(now time.Time, bug *contain.Panic) (worthLogging bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stats.Panics++
	maps.DeleteFunc(s.panics, func(_ string, r panicRecord) bool { return now.Sub(r.at) > panicLife })
	record, known := s.panics[bug.What]
	if !known && len(s.panics) >= maxPanicKinds {
		return false
	}
	if worthLogging = now.Sub(record.loggedAt) > panicLife; worthLogging {
		record.loggedAt = now
	}
	record.latest, record.at = bug, now
	s.panics[bug.What] = record
	return worthLogging
}

func (s *Service) panicWarningsLocked() (all []*sluicev1.Warning) {
	for _, what := range slices.Sorted(maps.Keys(s.panics)) {
		if r := s.panics[what]; time.Since(r.at) <= panicLife {
			all = append(all, &sluicev1.Warning{Code: warnInternalError, Site: r.latest.Site, Message: r.latest.Error() + "; the log has the stack"})
		}
	}
	return all
}
