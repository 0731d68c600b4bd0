package routing

import (
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/sluice-lb/sluice/internal/measure/door"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

var (
	// ErrNoTable means that the picker has not been given a table yet.
	ErrNoTable = errors.New("routing: no table yet")
	// ErrNoRoute means that the table has no row for the class, or for its task and site, at this origin,
	// or that a door has no sites.
	ErrNoRoute = errors.New("routing: the table has no route for this work")

	errNotDoor = errors.New("routing: there is nothing to report until the picker's SetSites is called")
)

// Mode is how a picker turns a row of the table into choices.
type Mode int

const (
	// Live sends each job where it will delay all jobs least, judging by the table's hints, the
	// picker's own jobs in flight and the latencies that it sees. It avoids failing sites.
	Live Mode = iota
	// Smooth gives each site exactly its share, with its turns spread evenly, whatever happens.
	Smooth
	// Random draws each site by its share, whatever happens. A plan's predictions assume this.
	Random
)

// PickerOptions configure a Picker. The zero value suits a scheduler.
type PickerOptions struct {
	Mode Mode
	// Schedulers is how many pickers share the origin's jobs. Zero means to estimate it, from
	// this picker's rate and the table's.
	Schedulers int
	// Seed makes the order of picks repeatable. Zero means a random order,
	// which keeps schedulers that start together from picking in step.
	Seed uint64
	// Clock returns seconds since any fixed time, and never less than before. Nil means real time.
	Clock func() float64
}

// Picker chooses a site for each job of one origin. It is safe for concurrent use, and a pick
// allocates nothing.
type Picker struct {
	origin string
	mode   Mode
	clock  func() float64

	updating sync.Mutex // held while rows are built; taken before mu

	mu     sync.Mutex // guards the fields below, and all that they point to
	random *rand.Rand
	table  *sluicev1.Table
	rows   map[rowKey]*row
	sites  map[string]*site
	lanes  map[laneKey]*lane
	peers  peers
	door   *doorState // nil until SetSites; changed only with updating held too
	// holds says that jobs may wait in the lobby, in the order in which they are due.
	holds bool
	lobby []*waiter
	// usualLatency is the typical ratio of observed to predicted time, over all sites.
	usualLatency float64
}

// Job describes work to route.
type Job struct {
	Class string
	// Task is empty for a class with no tasks.
	Task string
	// From is the site of the task before. Empty means the origin.
	From string
	// Key, if not empty, sends jobs with the same key to the same site, from any picker with the
	// same table. Keys are spread by share, and few move when shares change or a site fails.
	Key string
}

// Choice is the outcome of a pick.
type Choice struct {
	// Site is where to run the job.
	Site string

	picker  *Picker
	target  *target
	started float64
	tallied door.Job
	lingers bool
}

// NewPicker returns a picker, with no table yet, for the jobs that enter the fleet at origin.
func NewPicker(origin string, options PickerOptions) *Picker {
	if options.Seed == 0 {
		options.Seed = rand.Uint64()
	}
	if options.Clock == nil {
		start := time.Now()
		options.Clock = func() float64 { return float64(time.Since(start)) / float64(time.Second) }
	}
	return &Picker{
		origin: origin, mode: options.Mode, clock: options.Clock,
		random: rand.New(rand.NewPCG(options.Seed, 0)), peers: newPeers(options.Schedulers), usualLatency: 1,
	}
}

// Pick chooses a site for a job of a class that has no tasks. It fails with ErrNoTable or ErrNoRoute.
func (p *Picker) Pick(class string) (Choice, error) { return p.PickJob(Job{Class: class}) }

// PickTask chooses a site for one task of a job that is now at from:
// the origin for the first task, and then the site of the task before.
func (p *Picker) PickTask(class, task, from string) (Choice, error) {
	return p.PickJob(Job{Class: class, Task: task, From: from})
}

// PickJob is the general form of Pick.
func (p *Picker) PickJob(job Job) (Choice, error) { return p.pick(job, nil) }

// pick avoids the site of a try that has just failed, if there was one.
func (p *Picker) pick(job Job, failed *site) (Choice, error) {
	now := p.clock()
	p.mu.Lock()
	defer p.mu.Unlock()
	if failed != nil {
		failed.passedOver = true
		defer func() { failed.passedOver = false }()
	} else {
		p.countArrivalLocked(job)
	}
	return p.placeLocked(now, job)
}

func (p *Picker) countArrivalLocked(job Job) {
	if p.door != nil && (job.From == "" || job.From == p.origin) {
		p.door.tally.Arrive(job.Class)
	}
}

func (p *Picker) placeLocked(now float64, job Job) (Choice, error) {
	chosen := p.chooseLocked(now, job)
	switch {
	case chosen != nil:
		return p.startLocked(now, job, chosen), nil
	case p.table == nil && p.door == nil:
		return Choice{}, ErrNoTable
	}
	return Choice{}, ErrNoRoute
}

func (p *Picker) startLocked(now float64, job Job, chosen *target) Choice {
	chosen.count(+1)
	chosen.site.picked(now)
	choice := Choice{Site: chosen.name, picker: p, target: chosen, started: now}
	if p.door != nil && job.Task == "" {
		choice.tallied = p.door.tally.Begin(now, chosen.name, job.Class)
	}
	return choice
}

func (p *Picker) chooseLocked(now float64, job Job) *target {
	r := p.rows[p.keyOf(job.Class, job.Task, job.From)]
	d := p.door
	if d == nil || d.fewest == nil || job.Task != "" {
		return p.followLocked(now, r, job.Key)
	}
	if r == nil || len(d.unplanned) > 0 {
		return d.choose(now, r, job.Key)
	}
	chosen := p.followLocked(now, r, job.Key)
	if chosen.site.avoided(now) && p.mode == Live {
		// All the row's sites are failing, and the door may know others.
		if other := d.choose(now, nil, job.Key); !other.site.avoided(now) {
			return other
		}
	}
	return chosen
}

func (p *Picker) followLocked(now float64, r *row, key string) *target {
	if r == nil {
		return nil
	}
	if r.hinted {
		p.peers.countPick(now)
	}
	switch {
	case key != "":
		return r.byKey(key, now)
	case p.mode == Smooth:
		return r.nextSmooth()
	case p.mode == Random:
		return r.at(p.random.Float64())
	case r.hinted:
		return r.cheapest(now, &p.peers.tuning)
	}
	return r.nextWithRoom(now)
}

// Done tells the picker that the job has ended. Call it once for each pick, as soon as the answer
// is in. Pass an error only if the site is to blame; context.Canceled counts neither for nor
// against it. On the zero Choice it does nothing.
func (c Choice) Done(err error) {
	p := c.picker
	if p == nil {
		return
	}
	now := p.clock()
	p.mu.Lock()
	defer p.releaseAndUnlock(now)
	if c.target.count(-1); c.lingers {
		c.target.site.lingering = max(0, c.target.site.lingering-1)
	} else {
		c.judgeLocked(now, err)
	}
}

func (c *Choice) judgeLocked(now float64, err error) {
	p, t := c.picker, c.target
	t.site.record(now, c.started, err)
	if p.door != nil {
		c.tallied.End(now, outcomeOf(err))
	}
	// A quick failure must not make a site look fast.
	if err == nil && t.responseTime > 0 {
		p.usualLatency = t.observe(now, now-c.started, p.usualLatency, &p.peers.tuning)
	}
}

// InFlight counts the picks of a site that are not yet done.
func (p *Picker) InFlight(site string) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	if s := p.sites[site]; s != nil {
		return s.inFlight
	}
	return 0
}

// Table returns the table in use, or nil before the first. Callers must not change it.
func (p *Picker) Table() *sluicev1.Table {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.table
}
