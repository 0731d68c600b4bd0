//go:build linux

package main

import (
	"container/heap"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sluice-lb/sluice/internal/measure/door"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
	"github.com/sluice-lb/sluice/proto/sluice/v1/sluicev1grpc"
	"github.com/sluice-lb/sluice/routing"
	"github.com/sluice-lb/sluice/tools/harness"
)

const (
	doorsPerOrigin = 4
	// An origin's doors reach so many sites of one zone. Those of neighbouring origins overlap.
	sitesPerDoor = 60
	// doorShare is the part of a site's load that comes through doors, if any reaches it.
	doorShare = 1.0 / 3
)

// frontDoor is a balancer that tallies its jobs with the product's own code.
type frontDoor struct {
	name, origin string
	tally        *door.Tally
}

// zone simulates every job at the sites that its doors reach, so that the doors see
// the queues that the sites' true cores, service times and loads would make.
type zone struct {
	doors  []*frontDoor
	queues []*queue
	// rates are the running totals of the queues' arrival rates.
	rates []float64

	random  *rand.Rand
	next    float64 // the time of the next arrival
	running endings
}

// queue is a site's cores, which take jobs in order.
type queue struct {
	name   string
	site   *site
	doors  []*frontDoor
	freeAt []float64 // by core
}

func (s settings) doorOrigins() int { return (s.doors + doorsPerOrigin - 1) / doorsPerOrigin }

// planDoors deals the doors to origins, and the origins to zones.
func (f *fleet) planDoors(s settings) {
	origins := s.doorOrigins()
	for number := range min(zones, origins) {
		z := &zone{random: rand.New(rand.NewPCG(3, uint64(number)))}
		for i := number; i < s.agents; i += zones {
			site := f.sites[siteName(i)]
			z.queues = append(z.queues, &queue{name: siteName(i), site: site, freeAt: make([]float64, site.cores)})
		}
		for origin := number; origin < origins; origin += zones {
			for d := origin * doorsPerOrigin; d < min(s.doors, (origin+1)*doorsPerOrigin); d++ {
				z.addDoor(fmt.Sprint("door", d), edgeName(origin), origin*len(z.queues)/origins)
			}
		}
		z.queues = slices.DeleteFunc(z.queues, func(q *queue) bool { return len(q.doors) == 0 })
		total := 0.0
		for _, q := range z.queues {
			total += q.site.busyCores * jobsPerCoreSecond()
			z.rates, f.doorCores = append(z.rates, total), f.doorCores+doorShare*q.site.busyCores
		}
		f.zones = append(f.zones, z)
	}
}

func (z *zone) addDoor(name, origin string, firstSite int) {
	d := &frontDoor{name, origin, door.NewTally(0)}
	var reached []door.Site
	for i := range min(sitesPerDoor, len(z.queues)) {
		q := z.queues[(firstSite+i)%len(z.queues)]
		q.doors, reached = append(q.doors, d), append(reached, door.Site{Name: q.name})
	}
	d.tally.SetSites(reached)
	z.doors = append(z.doors, d)
}

func jobsPerCoreSecond() (jobs float64) {
	for _, c := range classes {
		jobs += c.jobsPerCoreSecond()
	}
	return jobs
}

func (z *zone) drawClass() class {
	left := z.random.Float64() * jobsPerCoreSecond()
	for _, c := range classes {
		if left -= c.jobsPerCoreSecond(); left < 0 {
			return c
		}
	}
	return classes[0]
}

// advance plays Poisson arrivals with exponential service, up to a time.
func (z *zone) advance(until float64) {
	total := z.rates[len(z.rates)-1]
	for ; z.next < until; z.next += z.random.ExpFloat64() / total {
		z.endUpTo(z.next)
		i, _ := slices.BinarySearch(z.rates, z.random.Float64()*total)
		q, c := z.queues[i], z.drawClass()
		core := slices.Index(q.freeAt, slices.Min(q.freeAt))
		q.freeAt[core] = max(z.next, q.freeAt[core]) + z.random.ExpFloat64()*c.demand
		if z.random.Float64() >= doorShare {
			continue
		}
		d := q.doors[z.random.IntN(len(q.doors))]
		if d.tally.Arrive(c.name); !q.site.down.Load() {
			heap.Push(&z.running, &ending{q.freeAt[core] + nearTrip, d.tally.Begin(z.next, q.name, c.name)})
		}
	}
	z.endUpTo(until)
}

func (z *zone) endUpTo(now float64) {
	for len(z.running) > 0 && z.running[0].at <= now {
		first := heap.Pop(&z.running).(*ending)
		first.job.End(first.at, door.Succeeded)
	}
}

func (z *zone) report(d *frontDoor, now float64) *sluicev1.ReportDoorRequest {
	z.advance(now)
	report := d.tally.Report(now)
	report.Door, report.Origin = d.name, d.origin
	return report
}

// startDoors has the zone's doors report in turn, each once a second and on a connection of its own.
func (f *fleet) startDoors(ctx context.Context, z *zone, address string) error {
	var clients []sluicev1grpc.OptimizerServiceClient
	for range z.doors {
		conn, err := routing.DialServers(address)
		if err != nil {
			return err
		}
		clients, f.closers = append(clients, sluicev1grpc.NewOptimizerServiceClient(conn)), append(f.closers, conn)
	}
	f.running.Go(func() {
		for start, turn := time.Now(), 1; ctx.Err() == nil; turn++ {
			due, i := time.Duration(turn)*time.Second/time.Duration(len(z.doors)), turn%len(z.doors)
			harness.Sleep(ctx, time.Until(start.Add(due)))
			report := z.report(z.doors[i], due.Seconds())
			f.running.Go(func() {
				ctx, cancel := context.WithTimeout(ctx, harness.Patience)
				defer cancel()
				if _, err := clients[i].ReportDoor(ctx, report); err != nil {
					f.doorRefusal.Store(&err)
				} else {
					f.doorReports.Add(1)
				}
			})
		}
	})
	return nil
}

type ending struct {
	at  float64
	job door.Job
}

// endings is a heap, the earliest first.
type endings []*ending

func (e endings) Len() int           { return len(e) }
func (e endings) Less(i, j int) bool { return e[i].at < e[j].at }
func (e endings) Swap(i, j int)      { e[i], e[j] = e[j], e[i] }
func (e *endings) Push(x any)        { *e = append(*e, x.(*ending)) }

func (e *endings) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}
