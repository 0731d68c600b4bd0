//go:build linux

package main

import (
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/sluice-lb/sluice/tools/arena/scenario"
	"github.com/sluice-lb/sluice/tools/balancer"
	"github.com/sluice-lb/sluice/tools/harness"
	"github.com/sluice-lb/sluice/tools/load"
)

// fleet is one balancer's copy of the sites. Their work is timed waiting, so many copies fit on a core.
type fleet struct {
	servers []balancer.Server
	running []*http.Server
}

func (f *fleet) start(s *scenario.Scenario) error {
	for _, site := range s.Sites {
		listener, err := net.Listen("tcp", harness.FreeAddress())
		if err != nil {
			return err
		}
		server := &http.Server{Handler: newSite(s, site)}
		f.servers, f.running = append(f.servers, balancer.Server{Name: site.Name, Address: listener.Addr().String()}), append(f.running, server)
		go func() { _ = server.Serve(listener) }() // Its clients would count the failures.
	}
	return nil
}

func (f *fleet) close() {
	for _, server := range f.running {
		_ = server.Close()
	}
}

// newSite tells nothing about itself. The round trip is part of the response time, not of the handshake.
func newSite(s *scenario.Scenario, site scenario.Site) http.HandlerFunc {
	run := workerPool(site.Servers)
	if site.Shared {
		run = (&sharedCores{cores: site.Servers, neighbours: site.Neighbours}).run
	}
	return func(w http.ResponseWriter, request *http.Request) {
		if r, ok := load.Received(request); ok {
			oneWay := load.Duration(s.Trip(r.Origin, site) / 2)
			time.Sleep(oneWay)
			run(s.ServiceTime(site, r))
			time.Sleep(oneWay)
		}
		_, _ = io.WriteString(w, site.Name)
	}
}

// workerPool serves in order of arrival.
func workerPool(workers int) func(seconds float64) {
	busy := make(chan struct{}, workers)
	return func(seconds float64) {
		busy <- struct{}{}
		time.Sleep(load.Duration(seconds))
		<-busy
	}
}

// sharedCores is processor sharing.
type sharedCores struct {
	cores, neighbours int

	mu      sync.Mutex // guards the fields below
	jobs    []*sharedJob
	updated time.Time
	timer   *time.Timer
}

type sharedJob struct {
	left float64
	done chan struct{}
}

func (c *sharedCores) run(seconds float64) {
	job := &sharedJob{seconds, make(chan struct{})}
	c.advance(job)
	<-job.done
}

func (c *sharedCores) paceLocked() float64 {
	return min(1, float64(c.cores)/float64(len(c.jobs)+c.neighbours))
}

// advance credits the jobs present with the time gone by, adds one if given, and sets the timer for the next to end.
func (c *sharedCores) advance(arrival *sharedJob) {
	const negligible = 1e-9 // A timer cannot wait for less.
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	progress := now.Sub(c.updated).Seconds() * c.paceLocked()
	c.updated = now
	c.jobs = slices.DeleteFunc(c.jobs, func(job *sharedJob) bool {
		if job.left -= progress; job.left < negligible {
			close(job.done)
		}
		return job.left < negligible
	})
	if arrival != nil {
		c.jobs = append(c.jobs, arrival)
	}
	if c.timer != nil {
		c.timer.Stop()
	}
	if len(c.jobs) > 0 {
		next := c.jobs[0].left
		for _, job := range c.jobs {
			next = min(next, job.left)
		}
		c.timer = time.AfterFunc(load.Duration(next/c.paceLocked()), func() { c.advance(nil) })
	}
}
