package control

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/control/learn"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// maxPanics bounds those that wait to be taken.
const maxPanics = 100

// panicList has a lock of its own, since panics are caught both under Core.mu and outside it.
type panicList struct {
	mu     sync.Mutex
	caught []*contain.Panic
}

func (l *panicList) note(err error) {
	if bug, panicked := errors.AsType[*contain.Panic](err); panicked {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.caught = append(l.caught[max(0, len(l.caught)+1-maxPanics):], bug)
	}
}

// TakePanics returns the panics that the core has survived since the last call, for the caller to log.
func (c *Core) TakePanics() (caught []*contain.Panic) {
	c.panics.mu.Lock()
	defer c.panics.mu.Unlock()
	caught, c.panics.caught = c.panics.caught, nil
	return caught
}

// guard turns a panic into an error, and notes it or one that the solver has caught.
func (c *Core) guard(what string, do func() error) error {
	err := contain.Run(what, do)
	c.panics.note(err)
	return err
}

// snapshotLocked drops what has been reported of a site whose state cannot be read.
func (c *Core) snapshotLocked(now time.Time) (all []*siteFacts) {
	c.remembered = 0
	for _, name := range slices.Sorted(maps.Keys(c.fleet)) {
		take := func() error {
			all = append(all, c.fleet[name].snapshot(now, c.options.SilentAfter))
			c.remembered += c.fleet[name].size()
			return nil
		}
		if c.guard("reading a site's reports", take) != nil {
			c.clearSiteLocked(name)
			_ = take()
		}
	}
	return all
}

// clearSiteLocked leaves a site with its description and its health, and nothing that was pooled.
func (c *Core) clearSiteLocked(name string) {
	if old := c.fleet[name]; old != nil {
		c.fleet[name] = newSiteState(old.declared)
		c.fleet[name].site, c.fleet[name].health = old.site, old.health
	}
}

// learnSafely starts the learner afresh after a panic, which may have left it half way through a change.
// The service then stores the empty beliefs, so that a restart does not bring the cause back.
func (c *Core) learnSafely(now time.Time, last *view) (learnt lessons) {
	if c.guard("learning", func() error { learnt = c.learn(now, last); return nil }) != nil {
		c.resetLearner()
	}
	return learnt
}

// resetLearner is for a caller that holds c.stepping.
func (c *Core) resetLearner() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.learner, c.doorOutcomes = learn.New(learn.Options{}), map[placement]outcomes{}
}

// unlearn is for a panic that beliefs may have caused.
func (c *Core) unlearn(inputs viewInputs) viewInputs {
	c.resetLearner()
	inputs.lessons = lessons{}
	return inputs
}

func (l lessons) any() bool { return len(l.beliefs.GetSites())+len(l.beliefs.GetOrigins()) > 0 }

// viewSafely looks for the cause of a panic in each site's reports, and then in the beliefs.
func (c *Core) viewSafely(inputs viewInputs) (v *view) {
	build := func() error { v = newView(inputs); return nil }
	if c.guard("a round", build) == nil {
		return v
	}
	inputs.reported, inputs.excluded = slices.Clone(inputs.reported), map[string]exclusion{}
	for i, facts := range inputs.reported {
		if err := contain.Run("reading its reports", func() error { newView(viewInputs{reported: []*siteFacts{facts}}); return nil }); err != nil {
			name := facts.site.GetName()
			inputs.reported[i] = &siteFacts{site: &sluicev1.Site{Name: name, Zone: facts.site.GetZone()}}
			inputs.excluded[name] = exclusion{warnSolveFailed, fmt.Sprint(err)}
		}
	}
	if len(inputs.excluded) > 0 && contain.Run("a round", build) == nil {
		return v
	}
	return newView(c.unlearn(inputs))
}
