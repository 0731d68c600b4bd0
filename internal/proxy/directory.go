package proxy

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	lookupTimeout = 10 * time.Second
	// lookupRetry is the longest wait after a look-up that failed.
	lookupRetry = time.Second
)

// directory turns targets into sites and endpoints, and keeps the picker's list of sites in step.
type directory struct {
	options *Options
	roster  atomic.Pointer[roster]
	lookups sync.WaitGroup

	mu        sync.Mutex // guards the fields below, and the names' addresses
	closed    bool
	targets   []Target
	names     map[string]*name
	endpoints map[endpointKey]*endpoint
}

// roster is the sites that have an address, at one time.
type roster struct {
	sites map[string]*site
	// replaced is closed when there is a newer one.
	replaced chan struct{}
}

// name is a host that is being looked up again and again.
type name struct {
	addresses []netip.Addr // the last good answer
	again     chan struct{}
	forget    context.CancelFunc
}

func newDirectory(options *Options) *directory {
	d := &directory{options: options}
	d.roster.Store(&roster{replaced: make(chan struct{})})
	options.Picker.SetSites(nil)
	return d
}

func (d *directory) current() *roster { return d.roster.Load() }

// await returns a roster, which is empty only if no site gets an address in time.
func (d *directory) await(ctx context.Context, patience time.Duration) *roster {
	r := d.current()
	if len(r.sites) > 0 {
		return r
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for len(r.sites) == 0 && ctx.Err() == nil {
		select {
		case <-r.replaced:
			r = d.current()
		case <-ctx.Done():
		}
	}
	return r
}

func (d *directory) setTargets(targets []Target) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.closed {
		d.setTargetsLocked(slices.Clone(targets))
	}
}

func (d *directory) close() {
	d.mu.Lock()
	d.closed = true
	d.setTargetsLocked(nil)
	d.mu.Unlock()
	d.lookups.Wait()
}

func (d *directory) setTargetsLocked(targets []Target) {
	names := map[string]*name{}
	for _, target := range targets {
		if _, err := netip.ParseAddr(target.Host); err == nil || names[target.Host] != nil {
			continue
		}
		n := d.names[target.Host]
		if n == nil {
			n = d.follow(target.Host)
		} else if len(n.again) == 0 {
			n.again <- struct{}{}
		}
		names[target.Host] = n
	}
	for host, n := range d.names {
		if names[host] == nil {
			n.forget()
		}
	}
	d.targets, d.names = targets, names
	d.publishLocked()
}

func (d *directory) follow(host string) *name {
	ctx, cancel := context.WithCancel(context.Background())
	n := &name{again: make(chan struct{}, 1), forget: cancel}
	d.lookups.Go(func() {
		for failing := false; ; {
			err, pause := d.lookUp(ctx, host, n), d.options.ResolveInterval
			switch {
			case ctx.Err() != nil:
				return
			case err != nil && !failing:
				d.options.Logger.Warn("a name does not resolve; any addresses that it had stay in use", "host", host, "error", err)
			case err == nil && failing:
				d.options.Logger.Info("a name resolves now", "host", host)
			}
			if failing = err != nil; failing {
				pause = min(pause, lookupRetry)
			}
			select {
			case <-ctx.Done():
				return
			case <-n.again:
			case <-time.After(pause):
			}
		}
	})
	return n
}

func (d *directory) lookUp(ctx context.Context, host string, n *name) error {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	answer, err := d.options.Resolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return err
	}
	if len(answer) == 0 {
		return errors.New("it has no addresses")
	}
	addresses := slices.SortedFunc(slices.Values(answer), netip.Addr.Compare)
	d.mu.Lock()
	defer d.mu.Unlock()
	if !slices.Equal(addresses, n.addresses) {
		n.addresses = addresses
		d.publishLocked()
	}
	return nil
}

func (d *directory) addressesLocked(host string) []netip.Addr {
	if n := d.names[host]; n != nil {
		return n.addresses
	}
	return []netip.Addr{netip.MustParseAddr(host)}
}

// publishLocked makes a new roster. Sites and endpoints that stay keep their counts, health and connections.
func (d *directory) publishLocked() {
	old := d.current()
	endpoints, bySite := map[endpointKey]*endpoint{}, map[string][]*endpoint{}
	for _, target := range d.targets {
		for _, address := range d.addressesLocked(target.Host) {
			key := endpointKey{target, netip.AddrPortFrom(address.Unmap(), target.Port)}
			if endpoints[key] != nil {
				continue
			}
			if endpoints[key] = d.endpoints[key]; endpoints[key] == nil {
				endpoints[key] = newEndpoint(key, d.options)
			}
			bySite[target.Site] = append(bySite[target.Site], endpoints[key])
		}
	}
	// A site that has only been given a new name stays where it is until that resolves.
	for _, target := range d.targets {
		if s := old.sites[target.Site]; s != nil && bySite[target.Site] == nil {
			bySite[target.Site] = s.list()
			for _, e := range s.list() {
				endpoints[e.endpointKey] = e
			}
		}
	}
	next := &roster{sites: map[string]*site{}, replaced: make(chan struct{})}
	for siteName, list := range bySite {
		s := old.sites[siteName]
		if s == nil {
			s = newSite(siteName)
		}
		s.endpoints.Store(&list)
		next.sites[siteName] = s
	}
	if names := slices.Sorted(maps.Keys(next.sites)); !slices.Equal(names, slices.Sorted(maps.Keys(old.sites))) {
		d.options.Picker.SetSites(names)
	}
	d.roster.Store(next)
	close(old.replaced)
	for key, e := range d.endpoints {
		if endpoints[key] == nil {
			e.retire()
		}
	}
	d.endpoints = endpoints
}

// anyReachable says that an endpoint other than those tried is not known to be unreachable.
func (r *roster) anyReachable(tried []*endpoint) bool {
	for _, s := range r.sites {
		for _, e := range s.list() {
			if !e.unreachable.Load() && !slices.Contains(tried, e) {
				return true
			}
		}
	}
	return false
}

// anywhere returns the best endpoint of any site that has not been tried, or nil.
func (r *roster) anywhere(tried []*endpoint) (at *site, best *endpoint) {
	now := time.Now()
	for _, s := range r.sites {
		for _, e := range s.list() {
			if !slices.Contains(tried, e) && (best == nil || e.betterThan(best, now)) {
				at, best = s, e
			}
		}
	}
	return at, best
}
