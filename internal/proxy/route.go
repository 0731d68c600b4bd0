package proxy

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/sluice-lb/sluice/routing"
)

const (
	// maxStaleConns is how many connections from its pool may turn out closed before an endpoint is passed over.
	maxStaleConns = 8
	// No further endpoint is tried once retryBudget connect timeouts have passed.
	retryBudget = 3
)

var (
	errNoSites     = errors.New("no site has an address")
	errUnreachable = errors.New("the site has no endpoint that can be reached")
	// errHeadersTooLarge is the caller's fault.
	errHeadersTooLarge = errors.New("the request's headers are larger than the site takes")
)

// RoundTrip sends the request to one endpoint after another, until one may have taken it.
func (x *exchange) RoundTrip(request *http.Request) (*http.Response, error) {
	patience := x.proxy.options.Timeouts.Connect
	sites := x.proxy.directory.await(request.Context(), patience)
	if request.Body != nil {
		x.body = newRequestBody(request, x.caller)
	}
	var tried []*endpoint
	failure := errNoSites
	for x.pick(request.Context(), sites, tried) {
		response, unsent, err := x.send(request)
		if err == nil {
			x.receive(response)
			return response, nil
		}
		if failure = err; !unsent || time.Since(x.began) >= retryBudget*patience {
			break
		}
		x.site.metrics.retries.Inc()
		tried = append(tried, x.endpoint)
		x.endpoint.release()
		x.endpoint = nil
	}
	x.settle(failure)
	return nil, failure
}

// pick sets the site and endpoint of the next try, or returns false if there is none.
// It is the only place where the picker is asked.
func (x *exchange) pick(ctx context.Context, sites *roster, tried []*endpoint) bool {
	job := routing.Job{Class: x.class}
	if len(tried) == 0 {
		x.choice, _ = x.proxy.options.Picker.Await(ctx, job) // With no sites the choice is empty, which is met below.
		x.picked = time.Now()
	} else {
		// Should another of the site's endpoints serve, the time until now was not spent on the work.
		x.wasted = time.Since(x.picked)
	}
	for {
		s := sites.sites[x.choice.Site]
		if s == nil {
			x.choice.Done(context.Canceled) // The sites have just changed, or the picker had no more to offer.
			break
		}
		if e := s.acquire(tried, x.picked); e != nil {
			if !e.unreachable.Load() || !sites.anyReachable(tried) {
				x.site, x.endpoint = s, e
				return true
			}
			e.release()
		}
		if slices.Contains(x.passedOver, s) || len(x.passedOver)+1 == len(sites.sites) {
			x.choice.Done(errUnreachable)
			break
		}
		x.passedOver = append(x.passedOver, s)
		x.choice, _ = x.choice.Retry(job, errUnreachable)
		x.picked, x.wasted = time.Now(), 0
	}
	// The picker avoids only the site of the last try, and may go back and forth between two that are down.
	x.choice = routing.Choice{}
	s, e := sites.anywhere(tried)
	if e == nil {
		return false
	}
	e.inFlight.Add(1)
	x.site, x.endpoint = s, e
	return true
}

// send tries the endpoint that was picked. unsent says that the request may go elsewhere.
func (x *exchange) send(request *http.Request) (response *http.Response, unsent bool, err error) {
	for range maxStaleConns {
		a := &attempt{endpoint: x.endpoint}
		if response, err = a.send(request, x.body, x.caller.grpc); err == nil {
			x.cancel = a.cancel
			return response, false, nil
		}
		a.cancel(err)
		// The HTTP/2 transport exports no error for this, which no other site would take either.
		if strings.Contains(err.Error(), "header list larger than peer's advertised limit") {
			return nil, false, errHeadersTooLarge
		}
		unsent, stale := a.outcome(err)
		if !unsent || x.callerFailed() || !x.body.rewindable() {
			return nil, false, err
		}
		if !stale {
			break
		}
	}
	if !x.endpoint.unreachable.Load() {
		x.endpoint.record(false, time.Now())
	}
	return nil, true, err
}
