package demo

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice-lb/sluice/routing"
)

// clients are the Poisson streams of requests, one for each origin.
type clients struct {
	http  *http.Client
	sites map[string]*site
	// twins are a second copy of the sites, for least-connections.
	twins   map[string]*site
	running *sync.WaitGroup
	// balanced makes requests follow the table, and sends each to the twins too. Until then they stay at their origin.
	balanced atomic.Bool

	mu                    sync.Mutex // guards the fields below, and the samples in them
	current, currentRival *sample
}

// request is the same for the sites and for their twins.
type request struct {
	origin string
	due    time.Time
	// size multiplies the site's mean service time.
	size float64
}

// sample is the requests that were sent during one measurement.
type sample struct {
	pending sync.WaitGroup
	seconds []float64
	// lag is the total time by which they were sent late.
	lag    time.Duration
	bySite map[string]int
	err    error
}

// generate sends requests on a schedule that takes no notice of the answers, so that a slow site
// cannot hide its delay by holding the clients back.
func (c *clients) generate(ctx context.Context, origin *site, picker *routing.Picker) {
	rival := leastConnections{inFlight: make([]atomic.Int64, len(fleet))}
	for due := time.Now(); ; {
		due = due.Add(exponential(1 / origin.Arrivals))
		if !sleep(ctx, time.Until(due)) {
			return
		}
		origin.agent.Arrived(className)
		r, balanced := request{origin.Name, due, rand.ExpFloat64()}, c.balanced.Load()
		target, choice := origin, routing.Choice{}
		if balanced {
			if picked, err := picker.Pick(className); err == nil {
				target, choice = c.sites[picked.Site], picked
			}
		}
		c.mu.Lock()
		c.sendLocked(ctx, r, target, c.current, choice.Done)
		if balanced {
			twin, done := rival.pick()
			c.sendLocked(ctx, r, c.twins[fleet[twin].Name], c.currentRival, func(error) { done() })
		}
		c.mu.Unlock()
	}
}

// sendLocked does not wait for the answer.
func (c *clients) sendLocked(ctx context.Context, r request, target *site, into *sample, done func(error)) {
	if into != nil {
		into.pending.Add(1)
		into.lag += time.Since(r.due)
	}
	c.running.Go(func() {
		reaches := r.due
		if target.Name != r.origin {
			reaches = r.due.Add(roundTrip)
			sleep(ctx, time.Until(reaches))
		}
		err := c.get(ctx, target.url, reaches, r.size)
		done(err)
		c.record(into, target.Name, time.Since(r.due), err)
	})
}

func (c *clients) get(ctx context.Context, url string, due time.Time, size float64) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	request.Header.Set(dueHeader, due.Format(time.RFC3339Nano))
	request.Header.Set(sizeHeader, fmt.Sprint(size))
	response, err := c.http.Do(request)
	if err != nil {
		return err
	}
	_ = response.Body.Close() // it is empty
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answered %s", url, response.Status)
	}
	return nil
}

func (c *clients) record(into *sample, site string, took time.Duration, err error) {
	if into == nil {
		return
	}
	defer into.pending.Done()
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil {
		into.err = err
	}
	into.seconds = append(into.seconds, took.Seconds())
	into.bySite[site]++
}

// collect returns the requests sent to the sites, and to their twins, while during runs.
// It waits for the last of them, since leaving out the slow ones would bias the mean.
func (c *clients) collect(during func()) (taken, rival *sample) {
	taken, rival = &sample{bySite: map[string]int{}}, &sample{bySite: map[string]int{}}
	c.mu.Lock()
	c.current, c.currentRival = taken, rival
	c.mu.Unlock()
	during()
	c.mu.Lock()
	c.current, c.currentRival = nil, nil
	c.mu.Unlock()
	taken.pending.Wait()
	rival.pending.Wait()
	return taken, rival
}
