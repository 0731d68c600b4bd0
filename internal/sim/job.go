package sim

import (
	"fmt"

	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/sim/event"
	"github.com/sluice-lb/sluice/internal/sim/policy"
	"github.com/sluice-lb/sluice/internal/sim/sites"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// job is a movable job. For each task it is picked for, pays the route, and visits the site.
// Jobs are reused, so that a run allocates next to nothing.
type job struct {
	run     *run
	source  *sites.Source
	seat    *seat
	number  int
	arrived float64
	// tasks are those not yet started.
	tasks  []*policy.Task
	ticket policy.Ticket
	// Each task splits off onLinks and atSite, whether it moves or not.
	random, onLinks, atSite event.Random

	links           *sites.Work
	travel          event.Timer
	crossing, visit *sites.Visit
}

// moves finds what a change of site costs.
type moves struct {
	// routes caches the matches by site and site, with noRoute where there is none.
	routes [][]*sluicev1.Route
	links  map[linkUse]*sites.Work
}

type linkUse struct {
	route    *sluicev1.Route
	transfer float64
}

var noRoute = &sluicev1.Route{}

// describeWork tells the fleet of every demand, which it must know before it starts.
func (r *run) describeWork() {
	r.moves = moves{routes: make([][]*sluicev1.Route, len(r.fleet.Sites)), links: map[linkUse]*sites.Work{}}
	for c, class := range r.actual.GetClasses() {
		for k, task := range fleet.Tasks(class) {
			bySite := make([]*sites.Work, len(r.fleet.Sites))
			for _, host := range r.known.Tasks[c][k].Hosts {
				demands, _ := fleet.DemandsAt(task.GetDemands(), r.actual.GetSites()[host.Site])
				bySite[host.Site] = r.fleet.Sites[host.Site].NewWork(demands, 1).As(fleet.Taker{Name: class.GetName()})
			}
			r.work = append(r.work, bySite)
		}
		for _, route := range r.actual.GetRoutes() {
			if use := (linkUse{route, fleet.Transfer(class)}); len(route.GetDemands()) > 0 && r.moves.links[use] == nil {
				r.moves.links[use] = r.fleet.Links.NewWork(route.GetDemands(), use.transfer)
			}
		}
	}
}

func (r *run) route(from, to int) *sluicev1.Route {
	if r.moves.routes[from] == nil {
		r.moves.routes[from] = make([]*sluicev1.Route, len(r.fleet.Sites))
	}
	found := &r.moves.routes[from][to]
	if *found == nil {
		if *found = r.routes.Between(r.actual.GetSites()[from], r.actual.GetSites()[to]); *found == nil {
			*found = noRoute
		}
	}
	return *found
}

func (r *run) arrive(source *sites.Source, random event.Random) {
	if len(r.idle) == 0 {
		j := &job{run: r}
		j.travel.Value, j.crossing, j.visit = j.cross, sites.NewVisit(j.enter), sites.NewVisit(j.leave)
		r.idle = append(r.idle, j)
	}
	j := r.idle[len(r.idle)-1]
	r.idle = r.idle[:len(r.idle)-1]
	r.present++
	r.arrivals[source.Index]++
	seats := r.seats[source.Origin]
	j.source, j.seat, j.random = source, &seats[random.Below(len(seats))], random
	j.number, j.arrived, j.tasks = r.number(), r.calendar.Now(), r.known.Tasks[source.Class]
	j.dispatch(source.Origin)
}

func (j *job) dispatch(from int) {
	r, t := j.run, &j.ticket
	t.Task, t.From, t.Started, j.tasks = j.tasks[0], from, r.calendar.Now(), j.tasks[1:]
	var err error
	if t.Site, err = j.seat.Pick(t); err != nil {
		r.err = fmt.Errorf("class %q at %q: %w", t.Task.Class, r.actual.GetSites()[from].GetName(), err)
		return
	}
	j.seat.inFlight[t.Site]++
	j.onLinks, j.atSite, j.links = j.random.Split(), j.random.Split(), nil
	route := r.route(from, t.Site)
	if len(route.GetDemands()) > 0 {
		j.links = r.moves.links[linkUse{route, fleet.Transfer(r.actual.GetClasses()[j.source.Class])}]
	}
	if route.GetLatency() > 0 {
		r.calendar.Set(&j.travel, route.GetLatency())
	} else {
		j.cross()
	}
}

func (j *job) cross() {
	if j.links != nil {
		j.crossing.Start(j.links, j.onLinks)
	} else {
		j.enter()
	}
}

func (j *job) enter() { j.visit.Start(j.run.work[j.ticket.Task.Index][j.ticket.Site], j.atSite) }

func (j *job) leave() {
	r, source := j.run, j.source
	j.seat.inFlight[j.ticket.Site]--
	j.seat.Done(&j.ticket)
	if len(j.tasks) > 0 {
		j.dispatch(j.ticket.Site)
		return
	}
	r.tally.add(j.number, source.Class, r.calendar.Now()-j.arrived)
	r.present--
	r.idle = append(r.idle, j)
	source.Finished()
}
