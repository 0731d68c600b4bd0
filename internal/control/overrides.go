package control

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// SetOverrides tells the controller what operators have set. It holds from the next step.
func (c *Core) SetOverrides(overrides *sluicev1.Overrides) {
	overrides = proto.CloneOf(overrides)
	c.mu.Lock()
	defer c.mu.Unlock()
	before := c.overrides.GetDrained()
	if c.overrides = overrides; slices.ContainsFunc(overrides.GetDrained(), func(site string) bool { return !slices.Contains(before, site) }) {
		c.noteOutage()
	}
}

// overridesLocked returns a copy of the overrides in effect, which the options add to.
func (c *Core) overridesLocked() *sluicev1.Overrides {
	overrides := &sluicev1.Overrides{AdviseOnly: c.options.AdviseOnly}
	proto.Merge(overrides, c.overrides)
	return overrides
}

// Edit makes a change, other than a rollback or forgetting a site, to overrides, or says why it makes no sense.
func (c *Core) Edit(overrides *sluicev1.Overrides, request *sluicev1.OverrideRequest) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch change := request.GetChange().(type) {
	case *sluicev1.OverrideRequest_Drain:
		overrides.Drained = slices.Compact(slices.Sorted(slices.Values(append(overrides.Drained, change.Drain))))
		return c.checkDrainLocked(change.Drain, overrides.GetDrained())
	case *sluicev1.OverrideRequest_Undrain:
		if !slices.Contains(overrides.GetDrained(), change.Undrain) {
			return c.checkSiteLocked(change.Undrain)
		}
		overrides.Drained = slices.DeleteFunc(overrides.Drained, func(site string) bool { return site == change.Undrain })
	case *sluicev1.OverrideRequest_Pin:
		if err := c.checkPinLocked(change.Pin, overrides.GetDrained()); err != nil {
			return err
		}
		pin := proto.CloneOf(change.Pin)
		pin.Weights = normalized(pin.GetWeights(), func(string) bool { return true })
		overrides.Pins = append(withoutPin(overrides.GetPins(), pin), pin)
	case *sluicev1.OverrideRequest_Unpin:
		before := len(overrides.GetPins())
		if overrides.Pins = withoutPin(overrides.GetPins(), change.Unpin); len(overrides.GetPins()) == before {
			return errors.New("there is no pin with that class, origin and task; 'sluice status' lists the pins")
		}
	case *sluicev1.OverrideRequest_Frozen:
		if overrides.Frozen = change.Frozen; !change.Frozen {
			overrides.RolledBackTo = 0
		}
	case *sluicev1.OverrideRequest_AdviseOnly:
		if c.options.AdviseOnly && !change.AdviseOnly {
			return errors.New("the optimizer was started with --advise-only; restart it without")
		}
		overrides.AdviseOnly = change.AdviseOnly
	default:
		return errors.New("the request holds no change")
	}
	return nil
}

func withoutPin(pins []*sluicev1.Pin, pin *sluicev1.Pin) []*sluicev1.Pin {
	return slices.DeleteFunc(pins, func(other *sluicev1.Pin) bool { return flowOf(other) == flowOf(pin) })
}

// checkSiteLocked also knows the sites in the table, whose agents may not be back after a restart.
func (c *Core) checkSiteLocked(site string) error {
	if c.fleet[site] == nil && c.last.view.site[site] == nil && !c.last.view.lessons.knows(site) && !slices.ContainsFunc(c.published.GetRouting(), func(row *sluicev1.Row) bool {
		return row.GetOrigin() == site || row.GetWeights()[site] > 0
	}) {
		return fmt.Errorf("there is no site %.100q; 'sluice status' lists the sites", site)
	}
	return nil
}

// hostsLocked returns where each kind of work runs or could.
func (c *Core) hostsLocked() map[workKey]weights {
	hosts := map[workKey]weights{}
	add := func(key workKey, site string) {
		if hosts[key] == nil {
			hosts[key] = weights{}
		}
		hosts[key][site] = 1
	}
	for key, sites := range c.last.view.hosts {
		for site := range sites {
			add(key, site)
		}
	}
	for p := range placements(c.published.GetRouting()) {
		add(p.workKey, p.site)
	}
	return hosts
}

func (c *Core) checkDrainLocked(site string, drained []string) error {
	for key, hosts := range c.hostsLocked() {
		if hosts[site] > 0 && normalized(hosts, func(host string) bool { return !slices.Contains(drained, host) }) == nil {
			return fmt.Errorf("site %q is the last that can run %s", site, key)
		}
	}
	return c.checkSiteLocked(site)
}

func (c *Core) checkPinLocked(pin *sluicev1.Pin, drained []string) error {
	key := flowOf(pin).workKey
	hosts := c.hostsLocked()[key]
	if tasks := find(c.declared.GetClasses(), key.class).GetTasks(); key.task == "" && len(tasks) > 0 {
		return fmt.Errorf("%s has tasks; name one, as with --task %q", key, tasks[0].GetName())
	}
	if hosts == nil {
		return fmt.Errorf("%.600s is not routed; 'sluice routes' lists classes and tasks", key)
	}
	if origin := pin.GetOrigin(); origin != "" {
		if err := c.checkSiteLocked(origin); err != nil {
			return err
		}
	}
	total := 0.0
	for _, site := range slices.Sorted(maps.Keys(pin.GetWeights())) {
		weight := pin.GetWeights()[site]
		if err := c.checkSiteLocked(site); err != nil {
			return err
		}
		if err := checkRange(fmt.Sprintf("the weight of %q", site), weight); err != nil {
			return err
		}
		// No round has yet seen what a site that was just undrained can run.
		undrained := slices.Contains(c.last.view.drained, site) && !slices.Contains(drained, site)
		if weight > 0 && hosts[site] == 0 && !undrained {
			return fmt.Errorf("site %q cannot take %s now", site, key)
		}
		total += weight
	}
	if total == 0 {
		return errors.New("a pin needs a site with a weight above 0")
	}
	return nil
}
