//go:build linux

package main

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"github.com/sluice-lb/sluice/tools/harness"
)

const (
	leastProxyRatio = 0.85
	benchTurn       = 3 * time.Second

	benchNginx = `daemon off; worker_processes %s; pid %s.pid; error_log stderr;
events {}
http {
  access_log off; keepalive_requests 1000000000;
  client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
  %s
}`
	benchNginxProxy = `upstream sites { least_conn; server %s; server %s; keepalive 64; keepalive_requests 1000000000; }
  server { listen %s; location / {
    proxy_pass http://sites; proxy_http_version 1.1; proxy_set_header Connection ""; proxy_set_header X-Forwarded-For $remote_addr;
  } }`
	benchHAProxy = `global
 maxconn 1000
defaults
 mode http
 timeout connect 5s
 timeout client 60s
 timeout server 60s
listen door
 balance leastconn
 option forwardfor
 http-reuse always
 server a %s
 server b %s
 bind %s
`
)

type benchBuffers struct{ sync.Pool }

func (p *benchBuffers) Get() []byte {
	if buffer, ok := p.Pool.Get().(*[32 << 10]byte); ok {
		return buffer[:]
	}
	return make([]byte, 32<<10)
}

func (p *benchBuffers) Put(buffer []byte) { p.Pool.Put((*[32 << 10]byte)(buffer)) }

func startBareProxy(b *testing.B, buffers httputil.BufferPool, sites ...string) string {
	b.Helper()
	var turn atomic.Uint64
	server := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.URL.Scheme, r.Out.URL.Host = "http", sites[turn.Add(1)%uint64(len(sites))]
		},
		Transport: &http.Transport{MaxIdleConnsPerHost: 1024, DisableCompression: true}, BufferPool: buffers, ErrorLog: log.New(io.Discard, "", 0),
	})
	b.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

// BenchmarkProxies measures each proxy once in each iteration. See docs/reference/proxy.md.
func BenchmarkProxies(b *testing.B) {
	for _, program := range []string{"wrk", "nginx", "haproxy"} {
		if _, err := exec.LookPath(program); err != nil {
			b.Skip(err)
		}
	}
	check := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	group, err := harness.NewGroup("proxies")
	check(err)
	defer func() { _ = group.Close(nil) }()
	startNginx := func(name, workers, servers string) {
		check(group.Write(name+".conf", fmt.Sprintf(benchNginx, workers, name, servers)))
		check(group.Add(name, "nginx", "-e", "stderr", "-p", group.Dir, "-c", name+".conf").Start())
	}
	one, other := harness.FreeAddress(), harness.FreeAddress()
	doors := map[string]string{"sluice": harness.FreeAddress(), "haproxy": harness.FreeAddress(), "nginx": harness.FreeAddress()}
	doors["bare"], doors["pooled"] = startBareProxy(b, nil, one, other), startBareProxy(b, new(benchBuffers), one, other)
	startNginx("sites", "1", fmt.Sprintf("server { listen %s; listen %s; return 200 %s; }", one, other, strings.Repeat("x", 1024)))
	startNginx("nginx", "auto", fmt.Sprintf(benchNginxProxy, one, other, doors["nginx"]))
	check(group.Write("haproxy.cfg", fmt.Sprintf(benchHAProxy, one, other, doors["haproxy"])))
	check(group.Add("haproxy", "haproxy", "-db", "-f", group.Path("haproxy.cfg")).Start())
	sluice := group.Add("sluice", "sluice", "proxy", "--listen", doors["sluice"], "--site", "a="+one, "--site", "b="+other,
		"--optimizer-listen", "127.0.0.1:0", "--dashboard", "off", "--data-dir", group.Path("state"))
	check(sluice.Start())
	check(group.AwaitListeners(b.Context(), one, other, doors["sluice"], doors["haproxy"], doors["nginx"]))

	order := []string{"pooled", "bare", "sluice", "haproxy", "nginx"}
	for _, name := range order {
		requestRate(b, doors[name], time.Second)
	}
	// Processor time for a request is the steadier figure on a busy machine.
	pids := map[string]int{"bare": os.Getpid(), "pooled": os.Getpid(), "sluice": sluice.Pid()}
	rates, ratios, costs := map[string][]float64{}, map[string][]float64{}, map[string][]float64{}
	for b.Loop() {
		round := map[string]float64{}
		for _, name := range order {
			before := processorSeconds(pids[name])
			round[name] = requestRate(b, doors[name], benchTurn)
			costs[name] = append(costs[name], (processorSeconds(pids[name])-before)/(round[name]*benchTurn.Seconds()))
		}
		for name, rate := range round {
			rates[name], ratios[name] = append(rates[name], rate), append(ratios[name], rate/round["bare"])
		}
		slices.Reverse(order)
	}
	median := func(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
	for _, name := range order {
		b.ReportMetric(median(rates[name]), name+"-req/s")
		b.ReportMetric(median(ratios[name]), name+"/bare")
		if pids[name] != 0 {
			b.ReportMetric(median(costs[name])*1e6, name+"-cpu-µs/req")
		}
	}
	if ratio := median(ratios["sluice"]); ratio < leastProxyRatio {
		// A benchmark that fails prints no metrics.
		b.Logf("requests a second: %v\nprocessor seconds for a request: %v", rates, costs)
		b.Errorf("the proxy serves %.2f of what a bare ReverseProxy does, and must serve %.2f", ratio, leastProxyRatio)
	}
}

// processorSeconds is 0 if there is no such process.
func processorSeconds(pid int) float64 {
	process, err := procfs.NewProc(pid)
	if err != nil {
		return 0
	}
	stat, _ := process.Stat()
	return stat.CPUTime()
}

func requestRate(b *testing.B, address string, duration time.Duration) float64 {
	b.Helper()
	output, err := harness.Output(b.Context(), "wrk", "-t1", "-c32", "-d"+duration.String(), "http://"+address+"/")
	match := regexp.MustCompile(`Requests/sec:\s*(\S+)`).FindSubmatch(output)
	if err != nil || match == nil || regexp.MustCompile(`Non-2xx|Socket errors`).Match(output) {
		b.Fatalf("wrk: %v\n%s", err, output)
	}
	rate, _ := strconv.ParseFloat(string(match[1]), 64)
	return rate
}
