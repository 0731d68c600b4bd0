// Package load gives several balancers the same HTTP requests at the same moments.
//
// It keeps to the schedule whatever the answers, and times each request from when it was due,
// so that a slow balancer cannot hide its delay by holding the clients back.
package load

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/sluice-lb/sluice/tools/arena/scenario"
)

// jobHeader carries a request's origin, the time at which it was due, and its work. Its class is its path.
const jobHeader = "X-Rig"

// Doors are one balancer's addresses, by origin.
type Doors map[string][]string

// Outcome is what became of a request.
type Outcome struct {
	// At is when it was due, and Lag is how much later it left.
	At, Lag float64
	// Seconds is the whole of the client's patience for a request that failed, so that failing fast gains nothing.
	Seconds float64
	// Site is the body of the answer, or empty if the request failed.
	Site string
}

// Duration converts from seconds.
func Duration(seconds float64) time.Duration { return time.Duration(seconds * float64(time.Second)) }

// Send plays requests whose times count from zero, waits for the last answer, and returns
// each balancer's outcomes in the order of the requests. No request is tried twice.
func Send(ctx context.Context, requests []scenario.Request, zero time.Time, patience time.Duration, balancers []Doors) ([][]Outcome, error) {
	outcomes := make([][]Outcome, len(balancers))
	for b := range outcomes {
		outcomes[b] = make([]Outcome, len(requests))
	}
	c := newClient()
	var pending sync.WaitGroup
	defer pending.Wait()
	defer c.close()
	defer context.AfterFunc(ctx, c.close)()
	for i, r := range requests {
		due := zero.Add(Duration(r.At))
		select {
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-time.After(time.Until(due)):
		}
		message := fmt.Appendf(nil, "GET /%s HTTP/1.1\r\nHost: fleet\r\n%s: %s %v %v\r\n\r\n", r.Class, jobHeader, r.Origin, r.At, r.Work)
		for turn := range balancers {
			b := (i + turn) % len(balancers) // Each goes first as often as any other.
			pending.Go(func() {
				o := Outcome{At: r.At, Lag: time.Since(due).Seconds(), Seconds: patience.Seconds()}
				if o.Site = c.exchange(balancers[b][r.Origin][r.Door], message, due.Add(patience)); o.Site != "" {
					o.Seconds = time.Since(due).Seconds()
				}
				outcomes[b][i] = o
			})
		}
	}
	pending.Wait()
	return outcomes, context.Cause(ctx)
}

// Received returns what a site needs to know of a request from Send. It is false for any other, such as a health check.
func Received(request *http.Request) (r scenario.Request, ok bool) {
	r.Class = strings.TrimPrefix(request.URL.Path, "/")
	_, err := fmt.Sscan(request.Header.Get(jobHeader), &r.Origin, &r.At, &r.Work)
	return r, err == nil
}
