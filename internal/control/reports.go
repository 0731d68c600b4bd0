package control

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/fleet"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// Bounds on what all reports together may bring. A site may always grow to assuredSize,
// so that a flood from some sites does not shut out the others.
const (
	maxJoinedSites            = 20_000
	maxFleetSize, assuredSize = 250_000, 50
	// A size counts classes and tasks. So many round trips or reporters' counts, or bytes of description, are as one.
	figuresPerClass, bytesPerClass = 16, 1024
)

var errFleetFull = fmt.Errorf("the sites' reports already hold %d classes and tasks in all, which is the limit; use fewer classes", maxFleetSize)

// Report takes in what one site saw. A report that makes no sense is refused whole, with the reason.
func (c *Core) Report(now time.Time, report *sluicev1.ReportRequest) error {
	name := report.GetSite().GetName()
	if err := fleet.CheckName("site", name); err != nil {
		return err
	}
	var site *sluicev1.Site
	err := c.guard("checking a report", func() (err error) {
		site, err = c.check(report)
		return err
	})
	c.reporting.Lock()
	defer c.reporting.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil {
		err = c.changeLocked(name, func() error { return c.recordLocked(now, site, report) })
	}
	if err != nil {
		if state := c.fleet[name]; state != nil {
			_ = c.changeLocked(name, func() error { state.age(); return nil })
		}
		c.noteRefusalLocked(now, name, err)
	}
	return err
}

// check returns the report's site, laid over the declared one. It is costly, so it holds up nothing.
func (c *Core) check(report *sluicev1.ReportRequest) (*sluicev1.Site, error) {
	if err := checkShape(report); err != nil {
		return nil, err
	}
	declared, checked := c.described(report.GetSite().GetName())
	site := overlay(declared, report.GetSite())
	// Most reports repeat the last one's site.
	if !proto.Equal(site, checked) {
		if err := checkSite(site); err != nil {
			return nil, err
		}
		if err := limitEffort(site, declared); err != nil {
			return nil, err
		}
	}
	if err := checkReport(site, report); err != nil {
		return nil, err
	}
	return withVariability(site, report), nil
}

// described returns what the model says of a site, and the description in its last report. Either may be nil.
func (c *Core) described(name string) (declared, reported *sluicev1.Site) {
	c.reporting.Lock()
	defer c.reporting.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	state := c.fleet[name]
	if state == nil {
		return nil, nil
	}
	if state.reported() {
		reported = state.site
	}
	return state.declared, reported
}

// changeLocked changes a site's state, and clears it if a panic may have left that half done.
func (c *Core) changeLocked(site string, change func() error) error {
	err := c.guard("taking a report", func() error {
		c.remembered -= c.fleet[site].size()
		err := change()
		c.remembered += c.fleet[site].size()
		return err
	})
	if _, panicked := errors.AsType[*contain.Panic](err); panicked {
		c.clearSiteLocked(site)
	}
	return err
}

func (c *Core) recordLocked(now time.Time, site *sluicev1.Site, report *sluicev1.ReportRequest) error {
	name, zone := site.GetName(), site.GetZone()
	state := c.fleet[name]
	if state == nil {
		state = newSiteState(nil)
	}
	added, bytes := state.unknown(report), proto.Size(site)
	if len(state.work)+added > maxRemembered {
		return errTooManyClasses
	}
	if c.zones[name] > 0 || name == zone {
		return fmt.Errorf("%q is already the name of a zone", name)
	}
	if c.fleet[zone] != nil {
		return fmt.Errorf("zone %q is already the name of a site", zone)
	}
	growth := added + (bytes-state.siteBytes)/bytesPerClass + max(0, len(report.GetRoundTrips())-len(state.roundTrips))/figuresPerClass
	if err := c.checkRoomLocked(name, growth); err != nil {
		return err
	}
	delete(c.refusals, name)
	delete(c.forgotten, name)
	if state.site != nil {
		c.zones[state.site.GetZone()]--
	}
	c.zones[zone]++
	wasDown := state.down()
	c.fleet[name], state.site, state.siteBytes = state, cmp.Or(state.site, site), bytes
	if state.record(now, site, report); state.down() && !wasDown {
		c.noteOutage()
	}
	return nil
}

// checkRoomLocked is called within changeLocked, which has taken the site's own size off the total.
func (c *Core) checkRoomLocked(site string, growth int) error {
	state := c.fleet[site]
	if state == nil && len(c.fleet) >= len(c.declared.GetSites())+maxJoinedSites {
		return fmt.Errorf("%d sites that the model does not list have reported, which is the limit; 'sluice forget' drops those that have gone", maxJoinedSites)
	}
	if size := state.size() + growth; growth > 0 && size > assuredSize && c.remembered+size > maxFleetSize {
		return errFleetFull
	}
	return nil
}

// size is a measure of the memory that a site's state takes, and of the time that a round spends on it.
func (s *siteState) size() int {
	if s == nil {
		return 0
	}
	counted := len(s.counters.listed)
	return len(s.work) + counted + (len(s.roundTrips)+counted*len(s.counters.reporters))/figuresPerClass + s.siteBytes/bytesPerClass
}
