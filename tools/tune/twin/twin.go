// Package twin is the arena in simulated time. The learner, the control core, the picker and the
// steering of HAProxy are the product's own; the sites, the network and HAProxy itself are simulated.
package twin

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/sluice-lb/sluice/internal/control"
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
	Resizes    []Resize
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
	// done is called when the answer is back at the door.
	done func(site int)
}

// balancer is one door.
type balancer interface{ accept(*job) }

// Policy makes the door of an origin that has this index.
type Policy func(w *world, origin string, index int) balancer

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
	doors := map[string][]balancer{}
	for _, origin := range c.OriginNames() {
		for i := range c.Doors {
			doors[origin] = append(doors[origin], policy(w, origin, i))
		}
	}
	requests := c.Requests(options.Seed)
	times, result, left := make([]float64, len(requests)), Result{Served: map[string]int{}}, len(requests)
	var arrive func(i int)
	arrive = func(i int) {
		r := requests[i]
		if times[i] = patience; c.FixedSizes {
			r.Work = c.Classes[r.Class]
		}
		doors[r.Origin][r.Door%c.Doors].accept(&job{r, func(site int) {
			if times[i], left = min(patience, w.Now()-c.Warmup-r.At), left-1; r.At >= 0 {
				result.Served[c.Sites[site].Name]++
			}
		}})
		if i+1 < len(requests) {
			w.After(c.Warmup+requests[i+1].At-w.Now(), func() { arrive(i + 1) })
		}
	}
	w.After(c.Warmup+requests[0].At, func() { arrive(0) })
	for left > 0 && w.Now() < c.Warmup+c.Seconds+patience && w.Step() {
	}
	first := slices.IndexFunc(requests, func(r scenario.Request) bool { return r.At >= 0 })
	measured := times[first:]
	slices.Sort(measured)
	result.FirstMean, result.Mean, result.P99, result.Tables = mean(times[:first]), mean(measured), measured[len(measured)*99/100], w.tables
	return result
}

func mean(values []float64) (total float64) {
	for _, v := range values {
		total += v / float64(len(values))
	}
	return total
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
		w.core = control.New(nil, control.Options{})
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
