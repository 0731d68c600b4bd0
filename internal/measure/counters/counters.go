// Package counters turns Prometheus counters into increases. It reads them from a service's own
// metrics page or from a Prometheus server, and follows each series apart, so that one that is
// reset, or that comes and goes, is never taken for a burst of requests.
package counters

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"math"
	"net/http"
	"time"
)

const (
	maxPageBytes = 64 << 20
	// forgetAfter is how long the last value of a series that has vanished is kept.
	forgetAfter = time.Hour
	// longestScrapeInterval is assumed of a Prometheus server until a shorter one has been seen.
	longestScrapeInterval = time.Minute
)

// series is one running total that a query matched.
type series struct {
	query  int
	labels string
}

type total struct {
	value float64
	at    time.Time
}

// Reader follows a list of queries. It is not safe for concurrent use.
type Reader struct {
	fetch   func(context.Context) (map[series]float64, error)
	queries int
	// relayed totals change only when a Prometheus server scrapes them.
	relayed     bool
	shortestGap time.Duration

	totals map[series]total
	since  time.Time // when totals were last whole; zero if they never were, or a reading has failed since
	timed  bool      // since is the time of the totals themselves, not of a later look at them
}

// Increase is what happened between two readings.
type Increase struct {
	// Seconds is the time that is covered. It is 0 if there is no news.
	Seconds float64
	// ByQuery holds the sum over each query's series, or NaN for a query that matches none.
	ByQuery []float64
	// Broken says that the time up to this reading is unaccounted for, as after a reset.
	Broken bool
}

// Read returns the increase since the last one that it returned.
func (r *Reader) Read(ctx context.Context, clock func() time.Time) (Increase, error) {
	values, err := r.fetch(ctx)
	now := clock()
	if err != nil {
		r.since = time.Time{}
		return Increase{Broken: true}, err
	}
	increase, changed := r.compare(now, values)
	gap := now.Sub(r.since)
	switch {
	case r.since.IsZero() || increase.Broken || gap <= 0:
		r.since, r.timed = now, !r.relayed
		return Increase{Broken: true}, nil
	case r.relayed && !changed && gap < 3*r.shortestGap:
		return Increase{}, nil
	case r.relayed && changed && !r.timed:
		// The first change shows when the server scrapes, and covers an unknown time.
		r.since, r.timed = now, true
		return Increase{Broken: true}, nil
	case r.relayed && changed:
		r.shortestGap = min(r.shortestGap, gap)
	}
	r.since, increase.Seconds = now, gap.Seconds()
	return increase, nil
}

func (r *Reader) compare(now time.Time, values map[series]float64) (increase Increase, changed bool) {
	if r.totals == nil {
		r.totals = map[series]total{}
	}
	increase.ByQuery = make([]float64, r.queries)
	matched := make([]bool, r.queries)
	for key, value := range values {
		if math.IsNaN(value) || math.IsInf(value, 0) || value < 0 {
			continue
		}
		// Libraries create a series with its first event, so a new one counts from zero.
		last, seen := r.totals[key]
		returned := seen && last.at.Before(r.since) && value != last.value
		if value < last.value || returned {
			increase.Broken = true
		}
		increase.ByQuery[key.query] += value - last.value
		matched[key.query], changed = true, changed || value != last.value
		r.totals[key] = total{value, now}
	}
	for query, ok := range matched {
		if !ok {
			increase.ByQuery[query] = math.NaN()
		}
	}
	maps.DeleteFunc(r.totals, func(_ series, t total) bool { return now.Sub(t.at) > forgetAfter })
	return increase, changed
}

// download returns the body of any response, with an error as well unless the status is 200.
func download(client *http.Client, request *http.Request) ([]byte, error) {
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxPageBytes+1))
	switch {
	case err != nil:
	case len(body) > maxPageBytes:
		return nil, fmt.Errorf("%s sends more than %d MiB", request.URL.Redacted(), maxPageBytes>>20)
	case response.StatusCode != http.StatusOK:
		err = fmt.Errorf("%s answers %s", request.URL.Redacted(), response.Status)
	}
	return bytes.TrimPrefix(body, []byte("\uFEFF")), err
}
