package model

import (
	"maps"
	"slices"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// checkPools checks a site's pools, given the names of its resources and background.
func (c *modelCheck) checkPools(list *schemafile.Path, site *sluicev1.Site, resources, background map[string]bool) {
	pools := site.GetPools()
	if c.checkLength(list, len(pools), limitPools); len(pools) == 0 || len(pools) > limitPools {
		return
	}
	names := maps.Clone(resources)
	sound := true
	for i, pool := range pools {
		sound = c.checkNewName(list.Index(i).Field("name"), "pool or resource", pool.GetName(), names) && sound
	}
	for i, pool := range pools {
		at := list.Index(i)
		c.checkCount(at.Field("size"), new(pool.GetSize()), 1, limitPoolSize)
		if pool != nil && pool.RetryTime != nil {
			c.checkPositive(at.Field("retry_time"), pool.GetRetryTime())
		}
		if len(pool.GetHolds()) == 0 {
			c.mistakes.Missingf(at, "pool %s holds nothing; list resources under holds", schemafile.Quote(pool.GetName()))
		}
		c.checkKnown(at.Field("holds"), "resource or pool", pool.GetHolds(), names)
		c.checkKnown(at.Field("background"), "background load", pool.GetBackground(), background)
		// A site can be checked on its own, without the classes.
		if len(c.model.GetClasses()) > 0 && len(pool.GetClasses()) > 0 {
			c.checkKnown(at.Field("classes"), "class", pool.GetClasses(), c.classNames())
		}
		sound = c.checkNesting(at, pools, pool) && sound
	}
	for i, pool := range pools {
		if sound && !fleet.IsNested(pools, pool) {
			c.checkOutermost(list.Index(i), site, i)
		}
	}
}

func (c *modelCheck) classNames() map[string]bool {
	if c.classes == nil {
		c.classes = map[string]bool{}
		for _, class := range c.model.GetClasses() {
			c.classes[class.GetName()] = true
		}
	}
	return c.classes
}

func (c *modelCheck) checkKnown(list *schemafile.Path, kind string, names []string, known map[string]bool) {
	for i, name := range names {
		if !known[name] && !c.partial {
			c.mistakes.Unknown(list.Index(i), kind, name, maps.Keys(known))
		}
	}
}

// checkNesting reports whether the pool lies in a tree.
func (c *modelCheck) checkNesting(at *schemafile.Path, pools []*sluicev1.Pool, pool *sluicev1.Pool) bool {
	name := schemafile.Quote(pool.GetName())
	outersOf := func(inner *sluicev1.Pool) (outers []*sluicev1.Pool) {
		for _, outer := range pools {
			for _, held := range outer.GetHolds() {
				if held == inner.GetName() {
					outers = append(outers, outer)
				}
			}
		}
		return outers
	}
	outers := outersOf(pool)
	if len(outers) > 1 {
		c.mistakes.Addf(at, "no method covers pool %s being held more than once; nest it in one pool", name)
		return false
	}
	if len(outers) == 1 && (len(pool.GetClasses())+len(pool.GetBackground()) > 0 || pool.RetryTime != nil) {
		c.mistakes.Addf(at, "pool %s is nested, so it serves the work of the pool around it, which waits; remove classes, background and retry_time", name)
	}
	for depth := 0; len(outers) > 0; depth, outers = depth+1, outersOf(outers[0]) {
		if depth == len(pools) {
			c.mistakes.Addf(at.Field("holds"), "pool %s is in or under a circle of pools that hold each other; break the circle", name)
			return false
		}
	}
	return true
}

// taking is some work that takes a pool, with what matters to the choice of method.
type taking struct {
	fleet.Taker
	closed, bursty, ranked bool
}

func (c *modelCheck) takingsOf(site *sluicev1.Site, pool *sluicev1.Pool, held []string) (takings []taking) {
	for _, class := range c.model.GetClasses() {
		if taker := (fleet.Taker{Name: class.GetName()}); class != nil && taker.Needs(pool) && usesAny(class, site, held...) {
			takings = append(takings, taking{taker, fleet.IsClosed(class), isBursty(class), false})
		}
	}
	for _, work := range site.GetBackground() {
		if taker := (fleet.Taker{Name: work.GetName(), Background: true}); work != nil && taker.Needs(pool) {
			takings = append(takings, taking{taker, work.Rate == nil, fleet.StreamSCV(work) != 1, fleet.Rank(work) != 0})
		}
	}
	return takings
}

func (c *modelCheck) checkOutermost(at *schemafile.Path, site *sluicev1.Site, index int) {
	pools := site.GetPools()
	name, held := schemafile.Quote(pools[index].GetName()), fleet.Held(pools, pools[index])
	for i, resource := range held {
		if slices.Index(held, resource) < i {
			c.mistakes.Addf(at.Field("holds"), "pool %s holds %s twice; list it only in the innermost pool", name, schemafile.Quote(resource))
		}
	}
	c.watch.Check()
	takings := c.takingsOf(site, pools[index], held)
	if i := slices.IndexFunc(takings, func(t taking) bool { return t.closed != takings[0].closed }); i >= 0 {
		c.mistakes.Addf(at, "no method covers open and closed work taking one pool, as %s and %s take %s; give each a pool of its own",
			schemafile.Quote(takings[0].Name), schemafile.Quote(takings[i].Name), name)
	}
	if i := slices.IndexFunc(takings, func(t taking) bool { return t.bursty || t.ranked }); i >= 0 {
		c.mistakes.Addf(at, "no method covers pool %s being taken by %s, which has an arrival_scv or a priority; remove one", name, schemafile.Quote(takings[i].Name))
	}
	for _, other := range pools[:index] {
		shared := slices.DeleteFunc(fleet.Held(pools, other), func(resource string) bool { return !slices.Contains(held, resource) })
		if len(shared) > 0 && !fleet.IsNested(pools, other) && slices.ContainsFunc(takings, func(t taking) bool { return t.Needs(other) }) {
			c.mistakes.Addf(at, "pools %s and %s both hold %s for the same work; nest one in the other, or give them different classes",
				schemafile.Quote(other.GetName()), name, schemafile.Quote(shared[0]))
		}
	}
}
