package counters

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// page serves whatever was last stored, and fails if that is empty.
func page(t *testing.T) (*httptest.Server, *atomic.Pointer[string]) {
	t.Helper()
	text := new(atomic.Pointer[string])
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if *text.Load() == "" {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		_, _ = io.WriteString(w, *text.Load())
	}))
	t.Cleanup(server.Close)
	return server, text
}

// script shows a reader one page a second, and checks what each reading says.
func script(t *testing.T, reader *Reader, text *atomic.Pointer[string], steps [][2]string) {
	t.Helper()
	for i, step := range steps {
		text.Store(&step[0])
		increase, err := reader.Read(t.Context(), func() time.Time { return time.Unix(int64(1000+i), 0) })
		got := fmt.Sprint(increase.ByQuery, " in ", increase.Seconds)
		if err != nil {
			got = "error"
		} else if increase.Broken {
			got = "unknown"
		}
		if got != step[1] {
			t.Errorf("step %d: %s (%v), want %s", i, got, err, step[1])
		}
	}
}

func TestScrapesSurviveResetsAndGaps(t *testing.T) {
	server, text := page(t)
	all, _ := ParseSelector("n")
	failed, _ := ParseSelector(`n{code=~"5.."}`)
	script(t, Scrape(server.Client(), server.URL, []Selector{all, failed}), text, [][2]string{
		{`n{code="200"} 1000`, "unknown"},
		{"\uFEFF# TYPE n counter\r\nn{code=\"200\"} 1010 1700000000000\r\nother{ broken\r\nn_created 5", "[10 NaN] in 1"},
		{"n{code=\"200\"} 1020\nn{code=\"503\"} 2", "[12 2] in 1"},
		{"n{code=\"200\"} 5000\nn{code=\"503\"} 1", "unknown"}, // the sum rose, but a series fell
		{"n{code=\"200\"} 5001\nn{code=\"503\"} 1", "[1 0] in 1"},
		{"", "error"},
		{"n{code=\"200\"} 6000\nn{code=\"503\"} 1", "unknown"},
		{"n{code=\"200\"} NaN\nn{code=\"503\"} 2", "[1 1] in 1"},
		{"n{code=\"200\"} 7000\nn{code=\"503\"} 2", "unknown"},
		{"n{code=\"200\"} lots", "error"},
	})
}

func TestRelayedTotalsCoverTheTimeBetweenScrapes(t *testing.T) {
	server, text := page(t)
	var steps [][2]string
	add := func(value int, wants ...string) {
		for _, want := range wants {
			steps = append(steps, [2]string{fmt.Sprintf(`{"status": "success", "data": {"result": [{"metric": {"sluice_query": "0"}, "value": [1, "%d"]}]}}`, value), want})
		}
	}
	const nothing = "[] in 0"
	add(10, "unknown", nothing)
	add(20, "unknown", nothing)
	add(50, "[30] in 2", nothing, nothing, nothing, nothing, nothing, "[0] in 6")
	script(t, Query(server.Client(), server.URL, []string{"n"}), text, append(steps, [2]string{"<html>", "error"}))
}

func TestSelectors(t *testing.T) {
	const metrics = "# TYPE t histogram\nt_sum{route=\"/a,}\\\"\",code=\"200\"} 1\nt_sum{route=\"/b\",code=\"500\"} 2\nt_sum 4\nt_count 8\n"
	for text, want := range map[string]float64{
		`t_sum`: 7, ` t_count { } `: 8, `t_sum{route="/a,}\""}`: 1, `t_sum{route='/a,}"'}`: 1, `t_sum{code!="200",}`: 6,
		"t_sum{code=~`\\d+`, route!~'/a.*'}": 2, `t_sum{code=~"50"}`: 0, `t_sum{code=""}`: 4, `t_sum{code="2.0"}`: 0,
	} {
		selector, err := ParseSelector(text)
		values, _ := selectFrom([]byte(metrics), []Selector{selector})
		var got float64
		for _, value := range values {
			got += value
		}
		if err != nil || got != want {
			t.Errorf("%s gives %v (%v), want %v", text, got, err, want)
		}
	}
	for _, text := range []string{"", "sum(n)", "n{a=b}", `n{a="b" c="d"}`, `n{a=~"("}`, `n{a="\d"}`, `n{a="b"`} {
		if _, err := ParseSelector(text); err == nil {
			t.Errorf("%s was accepted", text)
		}
	}
	if CheckQuery("sum(rate(n[1m]))") == nil || CheckQuery(`n{route="rate(x)"}`) != nil {
		t.Error("rates are not told from counters")
	}
}

func TestRealPrometheus(t *testing.T) {
	program, err := exec.LookPath("prometheus")
	if err != nil {
		t.Skip("prometheus is not installed")
	}
	var scrapes atomic.Int64
	target := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		n := scrapes.Add(1)
		w.Header().Set("Content-Type", "text/plain; version=0.0.4")
		fmt.Fprintf(w, "requests_total{code=\"200\"} %d\nrequests_total{code=\"500\"} %d\n", 9*n, n)
	}))
	defer target.Close()
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	_ = free.Close()
	dir := t.TempDir()
	config := fmt.Sprintf("scrape_configs: [{job_name: web, scrape_interval: 200ms, static_configs: [{targets: [%q]}]}]", target.Listener.Addr())
	if err := os.WriteFile(filepath.Join(dir, "config.yml"), []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	prometheus := exec.Command(program, "--config.file=config.yml", "--storage.tsdb.path=data", "--web.listen-address="+free.Addr().String())
	prometheus.Dir = dir
	if err := prometheus.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = prometheus.Process.Kill(), prometheus.Wait() }()

	url := "http://" + free.Addr().String() + "/"
	reader := Query(target.Client(), url, []string{`sum by (job) (requests_total) # all`, `requests_total{code=~"5.."}`, "absent_total"})
	// A query can catch a scrape half written, so the ratio need not hold at every reading.
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(100 * time.Millisecond) {
		increase, err := reader.Read(t.Context(), time.Now)
		if got := increase.ByQuery; got != nil && got[1] > 0 && got[0] == 10*got[1] && fmt.Sprint(got[2]) == "NaN" {
			break
		}
		if time.Now().After(deadline) {
			t.Fatalf("last read %+v, %v", increase, err)
		}
	}
	if _, err := Query(target.Client(), url, []string{"sum("}).Read(t.Context(), time.Now); !strings.Contains(fmt.Sprint(err), "parse error") {
		t.Errorf("a malformed query gives %v", err)
	}
}
