//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"gonum.org/v1/gonum/stat"
)

// request is one job of a schedule.
type request struct {
	at, work time.Duration
	class    string
}

// poisson returns arrivals of each class, at a multiple of its rate, between two times.
func poisson(random *rand.Rand, from, to time.Duration, multiples []float64) (schedule []request) {
	for i, class := range classes {
		gap := func() time.Duration {
			return time.Duration(random.ExpFloat64() / (multiples[i] * loadFactor * class.rate) * 1e9)
		}
		for at := from + gap(); at < to; at += gap() {
			schedule = append(schedule, request{at, time.Duration((0.5 + random.Float64()) * float64(class.demand)), class.name})
		}
	}
	slices.SortFunc(schedule, func(a, b request) int { return cmp.Compare(a.at, b.at) })
	return schedule
}

func steady(length time.Duration, seed uint64) []request {
	return poisson(rand.New(rand.NewPCG(seed, 0)), 0, length, []float64{1, 1})
}

// varied changes the mix every few seconds, as a day does over hours.
func varied(length time.Duration) (schedule []request) {
	const phase = 6 * time.Second
	mixes := [][]float64{{1.6, 0.1}, {0.2, 0.2}, {0.1, 1.5}, {0.8, 0.8}}
	random := rand.New(rand.NewPCG(1, 0))
	for from := time.Duration(0); from < length; from += phase {
		schedule = append(schedule, poisson(random, from, min(length, from+phase), mixes[int(from/phase)%len(mixes)])...)
	}
	return schedule
}

// outcome is what became of a request. site is empty if it failed.
type outcome struct {
	seconds float64
	site    string
}

// send keeps to a schedule whatever the answers, and times each request from when it was due.
// It gives up once more than backlog requests are waiting, unless that is 0.
func send(ctx context.Context, address string, schedule []request, backlog int64) ([]outcome, error) {
	client := &http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: 256}}
	defer client.CloseIdleConnections()
	outcomes := make([]outcome, len(schedule))
	var sending sync.WaitGroup
	defer sending.Wait()
	var waiting atomic.Int64
	start := time.Now()
	for i, r := range schedule {
		if backlog > 0 && waiting.Load() > backlog {
			return nil, errors.New("the servers fall far behind, so they are not getting their quotas; use a quieter machine, or a lower -load")
		}
		due := start.Add(r.at)
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(time.Until(due)):
		}
		waiting.Add(1)
		sending.Go(func() {
			defer waiting.Add(-1)
			site, _ := fetch(ctx, client, fmt.Sprintf("http://%s/%s?%d", address, r.class, r.work))
			outcomes[i] = outcome{time.Since(due).Seconds(), site}
		})
	}
	return outcomes, nil
}

func fetch(ctx context.Context, client *http.Client, url string) (string, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return "", err
	}
	response, err := client.Do(request)
	if err != nil {
		return "", err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s answers %s", url, response.Status)
	}
	body, err := io.ReadAll(response.Body)
	return string(body), err
}

// summarize returns the cells of a table's row. Failed requests count with the time that they took.
func summarize(outcomes []outcome) string {
	if len(outcomes) == 0 {
		return "0 | | | |"
	}
	var times []float64
	served := map[string]int{}
	for _, o := range outcomes {
		times = append(times, 1000*o.seconds)
		served[o.site]++
	}
	slices.Sort(times)
	var shares []string
	for _, site := range sites {
		shares = append(shares, fmt.Sprintf("%.0f%%", 100*float64(served[site.name])/float64(len(outcomes))))
	}
	return fmt.Sprintf("%d | %d | %.1f ms | %.0f ms | %s", len(times), served[""], stat.Mean(times, nil),
		stat.Quantile(0.99, stat.Empirical, times, nil), strings.Join(shares, " / "))
}
