package sim

import (
	"cmp"
	"context"
	"fmt"

	"github.com/sluice-lb/sluice/internal/contain"
	"github.com/sluice-lb/sluice/internal/sim/event"
	"github.com/sluice-lb/sluice/internal/sim/policy"
	"github.com/sluice-lb/sluice/internal/sim/sites"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

const (
	// DefaultJobs is how many jobs are measured unless Options say otherwise.
	DefaultJobs = 1_000_000
	mostJobs    = 1 << 40
	// mostCounts bounds dispatchers times sites, and with it memory.
	mostCounts = 20_000_000
	// A run has diverged when it holds more than leastBacklog jobs, and backlogFactor times what the best plan would.
	leastBacklog, backlogFactor = 4000, 100
	// A fleet that holds many jobs anyway would take too long to reach that. Past largeBacklog, largeFactor is enough.
	largeBacklog, largeFactor = 40_000, 10
	// longOutage is in mean times to repair, and mostBacklog bounds the memory that such allowances take.
	longOutage, mostBacklog = 20, 2_000_000
	// turnovers is how many times over the jobs present are replaced in a default warm-up, at least.
	turnovers = 20
	// These say how often a run looks at its context, and reports its progress. A pick may go through every site.
	eventsPerCheck, eventsPerProgress = 1 << 6, 1 << 12
)

// Options describe a run. Only Policy is required.
type Options struct {
	// Policy and Variant name an entry of [policy.All].
	Policy, Variant string
	// Dispatchers is the number at each origin. A job meets one at random. Zero means 1.
	Dispatchers int
	// Jobs is how many to measure. Zero means DefaultJobs.
	Jobs int
	// Warmup is how many to discard first. Nil means the scenario's DefaultWarmup.
	Warmup *int
	Seed   uint64
	// Loop, if set, makes the tables in place of the scenario's plan.
	Loop *Loop
	// Progress, if set, is called now and then with the share of the run that is done.
	Progress func(float64)

	// mostSideEvents, unless it is zero, replaces the constant.
	mostSideEvents float64
}

// run is the state of one simulation.
type run struct {
	*Scenario
	options  Options
	calendar event.Calendar
	fleet    *sites.Fleet
	// work is by task and site, and nil where the task cannot run.
	work  [][]*sites.Work
	moves moves
	// seats is by origin, and nil at a site with no arrivals.
	seats [][]seat
	// arrivals counts the jobs of each source.
	arrivals []float64

	idle    []*job
	present int
	tally   tally
	tables  int
	err     error
}

type seat struct {
	policy.Dispatcher
	inFlight []int32
}

// Run simulates the scenario. It fails with ErrBadInput or the context's error.
// A policy that cannot keep up is an answer, with Diverged set.
func (s *Scenario) Run(ctx context.Context, options Options) (*sluicev1.Simulation, error) {
	return contain.Value("the simulation", func() (*sluicev1.Simulation, error) { return s.simulate(ctx, options) })
}

func (s *Scenario) simulate(ctx context.Context, options Options) (*sluicev1.Simulation, error) {
	variant, err := policy.Find(options.Policy, options.Variant)
	if err != nil {
		return nil, badInput("%w", err)
	}
	options.Variant = variant.Name
	if err := s.complete(&options); err != nil {
		return nil, err
	}
	r := &run{Scenario: s, options: options}
	if err := r.build(ctx, variant); err != nil {
		return nil, err
	}
	r.fleet.Start(r.arrive)
	backlog := s.backlogLimit()
	// Chance or a poor policy can make a run far longer than was foreseen.
	const unforeseen = 10
	mostEvents := unforeseen * max(cmp.Or(options.mostSideEvents, mostSideEvents), sideEventsPerJob*float64(options.Jobs+*options.Warmup))
	for events := 0; r.tally.outstanding > 0 && r.present <= backlog && r.err == nil; events++ {
		if !r.calendar.Step() {
			return nil, badInput("the jobs stopped coming")
		}
		if events%eventsPerCheck == 0 {
			r.err = cmp.Or(r.err, ctx.Err())
		}
		if events%eventsPerProgress == 0 {
			if float64(events) > mostEvents {
				return nil, badInput("the run has taken %d events, and %d of its jobs have yet to end; leave out what is far faster or slower than the rest", events, r.tally.outstanding)
			}
			r.reportProgress()
		}
	}
	if r.err != nil {
		return nil, r.err
	}
	return r.result(), nil
}

// DefaultWarmup is how many jobs are discarded before measuring so many.
func (s *Scenario) DefaultWarmup(jobs int) int {
	return max(jobs/4, int(min(turnovers*s.present, mostJobs)))
}

func (s *Scenario) complete(o *Options) error {
	o.Dispatchers, o.Jobs = cmp.Or(o.Dispatchers, 1), cmp.Or(o.Jobs, DefaultJobs)
	if o.Warmup == nil {
		o.Warmup = new(s.DefaultWarmup(o.Jobs))
	}
	switch {
	case o.Dispatchers < 0:
		return badInput("there must be at least one dispatcher")
	case o.Jobs < batches || o.Jobs > mostJobs:
		return badInput("the jobs to measure must number from %d to %d", batches, mostJobs)
	case *o.Warmup < 0 || *o.Warmup > mostJobs:
		return badInput("the jobs to discard must number from 0 to %d", mostJobs)
	case s.present > mostBacklog:
		return badInput("the fleet would hold %.3g jobs at once, and the limit is %d", s.present, mostBacklog)
	}
	return s.checkLength(o.Jobs+*o.Warmup, cmp.Or(o.mostSideEvents, mostSideEvents))
}

// backlogLimit allows for what can pile up and still clear: waiting clients, and jobs that meet an outage.
func (s *Scenario) backlogLimit() int {
	limit, outage := max(leastBacklog, min(backlogFactor*s.present, largeBacklog), largeFactor*s.present), 0.0
	for _, class := range s.actual.GetClasses() {
		for _, clients := range class.GetPopulation() {
			limit += float64(clients)
		}
	}
	for _, site := range append([]*sluicev1.Site{{Resources: s.actual.GetLinks()}}, s.actual.GetSites()...) {
		for _, r := range site.GetResources() {
			outage = max(outage, longOutage*r.GetMttr())
		}
	}
	return int(min(limit+s.rate*outage, max(mostBacklog, 4*s.present)))
}

func (r *run) reportProgress() {
	if r.options.Progress != nil {
		r.options.Progress(min(1, float64(r.tally.arrived)/float64(r.tally.warmup+r.tally.jobs)))
	}
}

func (r *run) build(ctx context.Context, variant policy.Variant) (err error) {
	random := event.Random(r.options.Seed)
	if r.fleet, err = sites.New(r.actual, &r.calendar, random.Split()); err != nil {
		return badInput("%w", err)
	}
	r.describeWork()
	r.arrivals = make([]float64, len(r.fleet.Sources))
	r.tally = newTally(*r.options.Warmup, r.options.Jobs, len(r.actual.GetClasses()))
	if err := r.seatDispatchers(variant, random.Split()); err != nil {
		return err
	}
	r.publish(r.table)
	if r.options.Loop != nil {
		return r.startLoop(ctx, random.Split())
	}
	return r.err
}

func (r *run) seatDispatchers(variant policy.Variant, random event.Random) error {
	shared := &policy.Run{Fleet: r.known, Calendar: &r.calendar, Dispatchers: r.options.Dispatchers, Usage: r.usage}
	r.seats = make([][]seat, len(r.fleet.Sites))
	counts := 0.0
	for _, source := range r.fleet.Sources {
		if r.seats[source.Origin] != nil {
			continue
		}
		// A dispatcher takes about as much memory as 200 counts, whatever the sites.
		if counts += float64(r.options.Dispatchers) * float64(len(r.seats)+200); counts > mostCounts {
			return badInput("%d dispatchers at each origin are too many for this fleet", r.options.Dispatchers)
		}
		for range r.options.Dispatchers {
			s := &policy.Seat{Run: shared, Origin: source.Origin, Random: random.Split(), InFlight: make([]int32, len(r.seats))}
			r.seats[source.Origin] = append(r.seats[source.Origin], seat{variant.New(s), s.InFlight})
		}
	}
	return nil
}

// publish gives each dispatcher that wants a table the rows of its origin.
func (r *run) publish(table *sluicev1.Table) {
	byOrigin := map[string][]*sluicev1.Row{}
	for _, row := range table.GetRouting() {
		byOrigin[row.GetOrigin()] = append(byOrigin[row.GetOrigin()], row)
	}
	for origin, seats := range r.seats {
		own := &sluicev1.Table{Routing: byOrigin[r.actual.GetSites()[origin].GetName()]}
		for _, s := range seats {
			if follower, follows := s.Dispatcher.(policy.TableFollower); follows {
				if err := follower.Update(own); err != nil {
					r.err = fmt.Errorf("a picker refused the table: %w", err)
				}
			}
		}
	}
}

func (r *run) usage(site int) (completions float64, busy []float64) {
	for _, usage := range r.fleet.Sites[site].Usage() {
		busy = append(busy, usage.Busy)
	}
	return r.completionsAt(site), busy
}

func (r *run) completionsAt(site int) (completions float64) {
	for _, bySite := range r.work {
		if bySite[site] != nil {
			completions += float64(bySite[site].Completions)
		}
	}
	return completions
}
