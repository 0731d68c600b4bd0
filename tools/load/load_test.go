package load

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/tools/arena/scenario"
)

func serve(t *testing.T, handler http.HandlerFunc) string {
	t.Helper()
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func someRequests() (requests []scenario.Request) {
	for i := range 20 {
		requests = append(requests, scenario.Request{At: float64(i) / 1000, Work: 1 / float64(i+3), Origin: "eu", Class: "search", Door: i % 2})
	}
	return requests
}

func TestEachBalancerGetsEachRequestAtItsDoor(t *testing.T) {
	echo := func(door int) string {
		return serve(t, func(w http.ResponseWriter, request *http.Request) {
			r, _ := Received(request)
			r.Door = door
			fmt.Fprint(w, r)
		})
	}
	refusing := serve(t, func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "full", http.StatusServiceUnavailable) })
	requests := someRequests()
	outcomes, err := Send(t.Context(), requests, time.Now().Add(-time.Second), time.Hour, []Doors{{"eu": {echo(0), echo(1)}}, {"eu": {refusing, refusing}}})
	if err != nil {
		t.Fatal(err)
	}
	for i, r := range requests {
		if o := outcomes[0][i]; o.Site != fmt.Sprint(r) || o.Seconds < 1-r.At {
			t.Errorf("%v, due a second ago: %+v", r, o)
		}
		if o := outcomes[1][i]; o.Site != "" || o.Seconds != 3600 {
			t.Errorf("a refusal: %+v", o)
		}
	}
}

func TestASilentBalancerHoldsBackNeitherRequestsNorAnInterrupt(t *testing.T) {
	requests := someRequests()
	ctx, cancel := context.WithCancel(t.Context())
	var arrived sync.WaitGroup
	arrived.Add(len(requests))
	silent := serve(t, func(_ http.ResponseWriter, r *http.Request) {
		arrived.Done()
		<-r.Context().Done()
	})
	go func() {
		arrived.Wait()
		cancel()
	}()
	if _, err := Send(ctx, requests, time.Now(), time.Hour, []Doors{{"eu": {silent, silent}}}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestLatenessWarnsOfAStarvedMachine(t *testing.T) {
	for lag, warns := range map[float64]bool{0.002: false, 0.2: true} {
		if got := Lateness([][]Outcome{{{Lag: lag}}}); strings.Contains(got, "short of CPU") != warns {
			t.Errorf("%v s late: %s", lag, got)
		}
	}
}

func TestSummarize(t *testing.T) {
	outcomes := []Outcome{{At: -1, Seconds: 1e6}, {At: 200, Seconds: 1e6}, {At: 0, Seconds: 200}}
	for i := 1.0; i < 200; i++ {
		outcomes = append(outcomes, Outcome{At: i, Seconds: 200 - i, Site: "a"})
	}
	if s := Summarize(outcomes, 0, 200); s.Requests != 200 || s.Failed != 1 || s.Served["a"] != 199 || s.Mean != 100.5 || s.P99 != 199 {
		t.Errorf("got %+v", s)
	}
}
