package model

import (
	"errors"
	"fmt"
	"math"
	"slices"

	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// ErrBadRouting reports rows that do not fit a model.
var ErrBadRouting = errors.New("the routing does not fit the model")

// decision is a row of a routing, by index: jobs of a class and origin, now at a site, before a task.
type decision struct{ class, origin, task, from int }

// target is a share for one of a task's hosts.
type target struct {
	host  int
	share float64
}

// router answers a decision with shares that sum to 1. With an error it may still return the usable part.
type router func(decision) ([]target, error)

// follow visits every decision that jobs can meet, with the share of the class's jobs that do.
// Origins count alike in a class with no arrivals.
func (f *compiledFleet) follow(route router, visit func(d decision, reach float64, targets []target)) error {
	w := walk{compiledFleet: f, route: route, visit: visit, next: make([]float64, len(f.sites))}
	for i, c := range f.classes {
		for _, o := range c.origins {
			weight := 1 / float64(len(c.origins))
			if c.rate > 0 {
				weight = o.rate / c.rate
			}
			// Jobs that never arrive need no route.
			if err := w.fromOrigin(i, o.site, weight); err != nil && (o.rate > 0 || o.population > 0) {
				return err
			}
		}
	}
	return nil
}

type walk struct {
	*compiledFleet
	route router
	visit func(decision, float64, []target)
	// next is the chance of running the current task at each site. It is zero between tasks.
	next []float64
}

func (w *walk) fromOrigin(classIndex, originSite int, weight float64) error {
	tasks := w.classes[classIndex].tasks
	sites, chances := []int{originSite}, []float64{1}
	for t := range tasks {
		var reached []int
		var failure error
		for i, from := range sites {
			w.watch.Check()
			d := decision{classIndex, originSite, t, from}
			targets, err := w.route(d)
			if err != nil {
				failure = err
				break
			}
			w.visit(d, weight*chances[i], targets)
			if t < len(tasks)-1 {
				reached = w.spread(reached, &tasks[t], chances[i], targets)
			}
		}
		slices.Sort(reached)
		sites, chances = reached, chances[:0]
		for _, site := range sites {
			chances, w.next[site] = append(chances, w.next[site]), 0
		}
		if failure != nil {
			return failure
		}
	}
	return nil
}

func (w *walk) spread(reached []int, t *task, chance float64, targets []target) []int {
	for _, to := range targets {
		site := t.hosts[to.host].site
		if w.next[site] == 0 {
			reached = append(reached, site)
		}
		// A site that can be reached needs a row, however small the chance.
		w.next[site] += max(chance*to.share, 1e-300)
	}
	return reached
}

// stayLocal routes every job to where it is.
func (f *compiledFleet) stayLocal(d decision) ([]target, error) {
	host, runsHere := f.classes[d.class].tasks[d.task].hostIndex(d.from)
	if !runsHere {
		return nil, ErrBadRouting
	}
	return []target{{host, 1}}, nil
}

type rowKey struct{ class, origin, task, from string }

func (k rowKey) String() string {
	if k.task == "" {
		return fmt.Sprintf("class %q from %q", k.class, k.origin)
	}
	return fmt.Sprintf("task %q of class %q from %q, now at %q", k.task, k.class, k.origin, k.from)
}

func (f *compiledFleet) keyOf(d decision) rowKey {
	c := &f.classes[d.class]
	return rowKey{c.name, f.siteName(d.origin), c.tasks[d.task].name, f.siteName(d.from)}
}

// routerOfRows answers from a table. A row with no From is at its origin, and weights are relative.
func (f *compiledFleet) routerOfRows(rows []*sluicev1.Row) router {
	index := make(map[rowKey]*sluicev1.Row, len(rows))
	for _, row := range rows {
		key := rowKey{row.GetClass(), row.GetOrigin(), row.GetTask(), row.GetFrom()}
		if key.from == "" {
			key.from = key.origin
		}
		index[key] = row
	}
	return func(d decision) ([]target, error) {
		key := f.keyOf(d)
		targets, err := f.targetsOf(index[key].GetWeights(), &f.classes[d.class].tasks[d.task])
		if err != nil {
			err = fmt.Errorf("%w: %s: %w", ErrBadRouting, key, err)
		}
		return targets, err
	}
}

func (f *compiledFleet) targetsOf(weights map[string]float64, t *task) (targets []target, err error) {
	targets = make([]target, 0, len(weights))
	for name, weight := range weights {
		site, known := f.siteIndex[name]
		host, runsThere := t.hostIndex(site)
		switch {
		case weight == 0:
		case !(weight > 0) || math.IsInf(weight, 1):
			err = fmt.Errorf("the weight of %q is negative or not finite", name)
		case !known || !runsThere:
			err = fmt.Errorf("it cannot run at %q", name)
		default:
			targets = append(targets, target{host, weight})
		}
	}
	if len(targets) == 0 && err == nil {
		err = errors.New("it has no weights")
	}
	slices.SortFunc(targets, func(a, b target) int { return a.host - b.host })
	total := 0.0
	for _, to := range targets {
		total += to.share
	}
	for i := range targets {
		targets[i].share /= total
	}
	return targets, err
}

func (f *compiledFleet) rowOf(d decision, targets []target) *sluicev1.Row {
	key, hosts := f.keyOf(d), f.classes[d.class].tasks[d.task].hosts
	row := &sluicev1.Row{Class: key.class, Origin: key.origin, Task: key.task, From: key.from, Weights: make(map[string]float64, len(targets))}
	for _, to := range targets {
		row.Weights[f.siteName(hosts[to.host].site)] = to.share
	}
	return row
}
