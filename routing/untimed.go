package routing

import "context"

// LingerUntimed is Linger for a job whose time so far says nothing of the site either, such as one that
// has turned out to be a stream, or has waited for a slow caller. It counts as a sign of health.
func (c Choice) LingerUntimed() Choice {
	if p := c.picker; p != nil && !c.lingers {
		now := p.clock()
		p.mu.Lock()
		defer p.releaseAndUnlock(now)
		c.judgeLocked(now, context.Canceled)
		c.target.site.record(now, c.started, nil)
		c.lingers = true
		c.target.site.lingering++
	}
	return c
}
