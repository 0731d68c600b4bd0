package control

import (
	"fmt"
	"time"
)

// Forget drops all that was reported of a site that has gone for good, and stops waiting for it
// after a restart. What the model declares of it stays. A site that still reports is refused.
func (c *Core) Forget(now time.Time, site string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.checkSiteLocked(site); err != nil {
		return err
	}
	if c.last.view.lessons.seenByDoors(site) {
		return fmt.Errorf("a door still reports %q; take it out of the balancers first", site)
	}
	if state := c.fleet[site]; state != nil {
		if counted, _ := state.counters.rates(now); len(counted) > 0 || state.reported() && !state.silent(now, c.options.SilentAfter) {
			return fmt.Errorf("site %q is still reporting; stop its agent and proxies, and wait until 'sluice status' calls it silent", site)
		}
		c.zones[state.site.GetZone()]--
		delete(c.fleet, site)
		if state.declared != nil {
			c.declareLocked(state.declared)
		}
	}
	c.forgotten[site] = true
	c.learner.Forget(site)
	return nil
}
