package twin

import (
	"math"
	"slices"
	"strconv"

	"github.com/sluice-lb/sluice/internal/control/steer"
	"github.com/sluice-lb/sluice/internal/measure/door"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/routing"
)

func (w *world) siteNames() (names []string) {
	for _, site := range w.Sites {
		names = append(names, site.Name)
	}
	return names
}

type proxy struct {
	w      *world
	picker *routing.Picker
	names  []string
}

// Proxy is 'sluice proxy', told nothing.
func Proxy(w *world, origin string, index int) Balancer {
	seed := uint64(w.Seed)<<16 + uint64(len(w.onTable)) + 1
	p := proxy{w, routing.NewPicker(origin, routing.PickerOptions{Seed: seed, Clock: w.Now}), w.siteNames()}
	p.picker.SetSites(p.names)
	w.join(func(table *sluicev1.Table) {
		if err := p.picker.Update(table); err != nil {
			panic(err) // The product refused its own table.
		}
	})
	w.everySecond(func() { w.report(origin, strconv.Itoa(index), p.picker.Summary()) })
	return p
}

func (p proxy) accept(j *job) {
	const longestWait = 1 // as in Await
	p.w.After(longestWait, p.picker.PickWhenFree(routing.Job{Class: j.label}, func(choice routing.Choice, err error) {
		if err != nil {
			panic(err) // A door always has somewhere to go.
		}
		p.w.send(j, slices.Index(p.names, choice.Site), func() { choice.Done(nil) })
	}))
}

// attached is an HAProxy under leastconn, with 'sluice attach haproxy' beside it.
type attached struct {
	w        *world
	origin   string
	backends map[string]*backend // by class
	replay   *door.Replay
	table    *sluicev1.Table
	tick     int
}

// Attach steers one backend for all classes.
func Attach(w *world, origin string, index int) Balancer { return newAttached(w, origin, index, false) }

// AttachByClass steers a backend for each class.
func AttachByClass(w *world, origin string, index int) Balancer {
	return newAttached(w, origin, index, true)
}

func newAttached(w *world, origin string, index int, byClass bool) *attached {
	a := &attached{w: w, origin: origin, backends: map[string]*backend{}, replay: door.NewReplay(0)}
	var sites []door.Site
	for _, name := range w.siteNames() {
		sites = append(sites, door.Site{Name: name})
	}
	a.replay.SetSites(sites)
	var b *backend
	for _, class := range w.ClassNames() {
		if b == nil || byClass {
			b = newBackend(w, nil)
			b.logged = func(j *job, site int, sent float64) {
				a.replay.Add(door.Finished{Site: w.Sites[site].Name, Class: j.label, Sent: sent, Ended: w.Now()})
			}
		}
		a.backends[class] = b
	}
	w.join(func(table *sluicev1.Table) { a.table = table })
	w.everySecond(func() {
		w.report(origin, strconv.Itoa(index), a.replay.Report(w.Now()-a.replay.Lag()))
		a.tick++
		classes := w.ClassNames()
		if !byClass {
			a.steer(classes, true)
			return
		}
		for i := range classes {
			a.steer(classes[i:i+1], len(classes) == 1)
		}
	})
	return a
}

func (a *attached) accept(j *job) { a.backends[j.Class].accept(j) }

func (a *attached) steer(classes []string, alone bool) {
	b := a.backends[classes[0]]
	asked := steer.Backend{Sites: a.w.siteNames(), ByConnections: true, Waiting: len(b.waiting), Alone: alone, Tick: a.tick}
	for _, row := range a.table.GetRouting() {
		if row.GetOrigin() == a.origin && (a.w.Unclassed || slices.Contains(classes, row.GetClass())) {
			asked.Rows = append(asked.Rows, row)
			asked.Rate += a.w.Origins[a.origin].Rates[row.GetClass()] / float64(a.w.Doors)
		}
	}
	for i, setting := range steer.Settings(asked) {
		b.servers[i].weight, b.servers[i].maxConn = int(math.Ceil(256*setting.Weight)), setting.MaxConn
	}
	b.dispatch()
}
