// Package twin is the arena in simulated time. The learner, the control core, the picker and the
// steering of HAProxy are the product's own; the sites, the network and HAProxy itself are simulated.
package twin

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/sluice-lb/sluice/internal/control"
	"github.com/sluice-lb/sluice/internal/measure/door"
	"github.com/sluice-lb/sluice/internal/sim/event"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/tools/arena/scenario"
)

// patience is how long a job may take, and what one that fails is taken to have.
const patience = 50.0

// Case is a scenario, with what the arena's files cannot say.
type Case struct {
	*scenario.Scenario
	// FixedSizes gives every job of a class its mean work.
	FixedSizes bool
	// Unclassed keeps the classes from the doors.
	Unclassed bool
	Resizes   []Resize
	// Clients, if not 0, send the requests in turn, each as soon as its last is answered, as a load tester does.
	Clients int
}

// Resize gives a site other servers from some time on. With none, it hangs.
type Resize struct {
	Site    string
	At      float64
	Servers int
}

// Result is what one policy achieved. Times are seconds.
type Result struct {
	Mean, P99 float64
	// FirstMean is of the warm-up.
	FirstMean float64
	// Served counts the jobs after the warm-up, by site.
	Served map[string]int
	Tables int
}

// Options configure Run.
type Options struct {
	Seed int64
	// Declared is the optimizer's model, or nil.
	Declared *sluicev1.Model
	// Watch, if set, is called after each round with the time since the end of the warm-up. It may send the core reports of its own.
	Watch func(at float64, now time.Time, core *control.Core)
}

// world is one run.
type world struct {
	Case
	Options
	event.Calendar
	sites   []*site
	core    *control.Core
	tables  int
	onTable []func(*sluicev1.Table)
}

type job struct {
	scenario.Request
	// label is its class as doors see it.
	label string
	// done is called when the answer is back at the door.
	done func(site int)
}

// Balancer is one door.
type Balancer interface{ accept(*job) }

// Policy makes the door of an origin that has this index.
type Policy func(w *world, origin string, index int) Balancer

// Run plays a case through one policy.
func Run(c Case, policy Policy, options Options) Result {
	w := &world{Case: c, Options: options}
	for _, spec := range c.Sites {
		w.sites = append(w.sites, newSite(&w.Calendar, spec))
	}
	for _, r := range c.Resizes {
		at := w.sites[slices.IndexFunc(c.Sites, func(s scenario.Site) bool { return s.Name == r.Site })]
		w.After(c.Warmup+r.At, func() { at.resize(r.Servers) })
	}
	doors := map[string][]Balancer{}
	for _, origin := range c.OriginNames() {
		for i := range c.Doors {
			doors[origin] = append(doors[origin], policy(w, origin, i))
		}
	}
	l := &load{world: w, doors: doors, requests: c.Requests(options.Seed), served: map[string]int{}}
	l.start()
	for (l.pending > 0 || l.sent < len(l.requests)) && w.Now() < c.Warmup+c.Seconds+patience {
		if !w.Step() {
			break // Every job that is left is at a site that hangs.
		}
	}
	first := slices.IndexFunc(l.requests, func(r scenario.Request) bool { return r.At >= 0 })
	measured := l.times[first:]
	slices.Sort(measured)
	return Result{Mean: mean(measured), P99: measured[len(measured)*99/100], FirstMean: mean(l.times[:first]), Served: l.served, Tables: w.tables}
}

// load sends the requests and times them.
type load struct {
	*world
	doors         map[string][]Balancer
	requests      []scenario.Request
	times         []float64
	served        map[string]int
	sent, pending int
}

func (l *load) start() {
	if l.Clients == 0 {
		l.After(l.Warmup+l.requests[0].At, l.sendNext)
	}
	for range l.Clients {
		l.sendNext()
	}
}

func (l *load) sendNext() {
	const turnaround = 2e-4
	i := l.sent
	if l.Clients > 0 && i < len(l.requests) {
		if l.requests[i].At = l.Now() - l.Warmup; l.requests[i].At > l.Seconds {
			l.requests = l.requests[:i]
		}
	}
	if i == len(l.requests) {
		return
	}
	r := l.requests[i]
	if l.sent, l.pending, l.times = i+1, l.pending+1, append(l.times, patience); l.FixedSizes {
		r.Work = l.Classes[r.Class]
	}
	l.doors[r.Origin][r.Door%l.Doors].accept(&job{r, l.label(r.Class), func(site int) {
		if l.times[i], l.pending = min(patience, l.Now()-l.Warmup-r.At), l.pending-1; r.At >= 0 {
			l.served[l.Sites[site].Name]++
		}
		if l.Clients > 0 {
			l.After(turnaround, l.sendNext)
		}
	}})
	if l.Clients == 0 && l.sent < len(l.requests) {
		l.After(l.Warmup+l.requests[l.sent].At-l.Now(), l.sendNext)
	}
}

func mean(values []float64) (total float64) {
	for _, v := range values {
		total += v / float64(len(values))
	}
	return total
}

func (c Case) label(class string) string {
	if c.Unclassed {
		return door.DefaultClass
	}
	return class
}

// send takes a job to a site and back.
func (w *world) send(j *job, site int, back func()) {
	half := w.Trip(j.Origin, w.Sites[site]) / 2
	w.After(half, func() {
		w.sites[site].run(w.ServiceTime(w.Sites[site], j.Request), func() {
			w.After(half, func() { back(); j.done(site) })
		})
	})
}

func (w *world) clock() time.Time {
	return time.Unix(1e9, 0).Add(time.Duration(w.Now() * float64(time.Second)))
}

// everySecond begins at a phase of its own, as processes with no common clock do.
func (w *world) everySecond(do func()) {
	var tick func()
	tick = func() { do(); w.After(1, tick) }
	_, phase := math.Modf(math.Phi * float64(len(w.onTable)+int(w.Seed%97)))
	w.After(0.01+phase, tick)
}

// join gives a door the optimizer, which starts with the first.
func (w *world) join(onTable func(*sluicev1.Table)) {
	if w.core == nil {
		w.core = control.New(w.Declared, control.Options{})
		w.everySecond(w.round)
	}
	w.onTable = append(w.onTable, onTable)
}

func (w *world) round() {
	if table, _ := w.core.Step(context.Background(), w.clock(), func() bool { return false }); table != nil {
		w.tables++
		w.core.Published(table)
		for _, take := range w.onTable {
			take(table)
		}
	}
	if w.Watch != nil {
		w.Watch(w.Now()-w.Warmup, w.clock(), w.core)
	}
}

func (w *world) report(origin, door string, report *sluicev1.ReportDoorRequest) {
	if report == nil {
		return
	}
	report.Origin, report.Door = origin, door
	if err := w.core.ReportDoor(w.clock(), report); err != nil {
		panic(err) // The product refused its own report.
	}
}
