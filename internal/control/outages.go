package control

import sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"

// Outages yields a token once a site has gone down that no step has seen.
func (c *Core) Outages() <-chan struct{} { return c.outages }

func (c *Core) noteOutage() {
	select {
	case c.outages <- struct{}{}:
	default:
	}
}

func (c *Core) clearOutages() {
	select {
	case <-c.outages:
	default:
	}
}

// HasUnseenOutage stays true until the next step begins, unless the service's loop takes the token between steps.
func (c *Core) HasUnseenOutage() bool { return len(c.outages) > 0 }

// isOut says that a site is down, or has gone for good.
func (c *Core) isOut(site string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if state := c.fleet[site]; state != nil {
		return state.down()
	}
	return c.forgotten[site]
}

// Amend applies today's drains, pins and outages to the rows of an earlier table.
func (c *Core) Amend(rows []*sluicev1.Row, overrides *sluicev1.Overrides) (amended []*sluicev1.Row, changed bool) {
	return amend(rows, overrides, c.isOut)
}
