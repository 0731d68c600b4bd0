package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/testkit/certtest"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
)

// proxyChild is a process of the proxy's tests, whose log can be read.
type proxyChild struct {
	*exec.Cmd
	t       *testing.T
	logFile string
}

func startProxyChild(t *testing.T, command *exec.Cmd) *proxyChild {
	t.Helper()
	log, err := os.Create(certtest.Write(t, ""))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = log.Close() }()
	// What a killed process leaves behind goes with the test.
	command.Stderr, command.Env = log, append(command.Environ(), "TMPDIR="+t.TempDir())
	if err := command.Start(); err != nil {
		t.Fatal(err)
	}
	c := &proxyChild{command, t, log.Name()}
	t.Cleanup(func() {
		if c.kill(); t.Failed() {
			t.Logf("%s:\n%s", command, c.log())
		}
	})
	return c
}

func (c *proxyChild) kill() { _, _ = c.Process.Kill(), c.Wait() }

func (c *proxyChild) log() string {
	text, _ := os.ReadFile(c.logFile)
	return string(text)
}

// await waits for the log to match, and returns the pattern's last group.
func (c *proxyChild) await(pattern string) string {
	c.t.Helper()
	var match []string
	etcdtest.Eventually(c.t, "a log line like "+pattern, func() bool {
		match = regexp.MustCompile(pattern).FindStringSubmatch(c.log())
		return match != nil
	})
	return match[len(match)-1]
}

func (c *proxyChild) signal(signal os.Signal) {
	if err := c.Process.Signal(signal); err != nil {
		c.t.Fatal(err)
	}
}

func (c *proxyChild) expectCleanExit() {
	if err := c.Wait(); err != nil {
		c.t.Errorf("%s: %v", c.Cmd, err)
	}
}

var proxyOwnOptimizer = []string{"--optimizer-listen", "127.0.0.1:0", "--dashboard", "off"}

func startProxy(t *testing.T, args ...string) (child *proxyChild, url string) {
	t.Helper()
	child = startProxyChild(t, exec.Command("sluice", append([]string{"proxy", "--listen", "127.0.0.1:0"}, args...)...))
	return child, "http://" + child.await(`msg=proxying listen=(\S+)`)
}

func startProxySite(t *testing.T, handler http.HandlerFunc) string {
	t.Helper()
	site := httptest.NewServer(handler)
	t.Cleanup(site.Close)
	return site.Listener.Addr().String()
}

// workerPool answers with its name, after holding one of so many workers for a time.
func workerPool(name string, workers int, service time.Duration) http.HandlerFunc {
	busy := make(chan struct{}, workers)
	return func(w http.ResponseWriter, _ *http.Request) {
		busy <- struct{}{}
		time.Sleep(service)
		<-busy
		fmt.Fprint(w, name)
	}
}

// fetchText returns "STATUS BODY", or an error's text.
func fetchText(client *http.Client, url, token string) string {
	request, _ := http.NewRequest(http.MethodGet, url, nil)
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := client.Do(request)
	if err != nil {
		return err.Error()
	}
	defer func() { _ = response.Body.Close() }()
	body, _ := io.ReadAll(response.Body)
	return fmt.Sprint(response.StatusCode, " ", string(body))
}

func awaitPage(t *testing.T, url, pattern string) {
	t.Helper()
	etcdtest.Eventually(t, url+" to match "+pattern, func() bool { return regexp.MustCompile(pattern).MatchString(fetchText(http.DefaultClient, url, "")) })
}

// keepBusy sends requests until the test ends, and fails it if one is lost. It returns their count so far.
func keepBusy(t *testing.T, url string, callers int, think time.Duration) *atomic.Int64 {
	t.Helper()
	var running sync.WaitGroup
	served, client := new(atomic.Int64), &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: callers}}
	for caller := range callers {
		running.Go(func() {
			for random := rand.New(rand.NewPCG(uint64(caller), 0)); t.Context().Err() == nil; {
				if got := fetchText(client, url, ""); !strings.HasPrefix(got, "200 ") {
					t.Errorf("a request was lost: %s", got)
					return
				}
				served.Add(1)
				time.Sleep(time.Duration(random.ExpFloat64() * float64(think)))
			}
		})
	}
	t.Cleanup(running.Wait)
	return served
}

func TestProxyAloneLearnsItsSites(t *testing.T) {
	t.Parallel()
	truth := map[string]struct {
		workers int
		service time.Duration
	}{"small": {2, 100 * time.Millisecond}, "large": {4, 200 * time.Millisecond}}
	args := append([]string{"--class", "work=/work"}, proxyOwnOptimizer...)
	for name, site := range truth {
		args = append(args, "--site", name+"="+startProxySite(t, workerPool(name, site.workers, site.service)))
	}
	proxy, url := startProxy(t, args...)
	server := proxy.await(`in this process" grpc=(\S+)`)
	keepBusy(t, url+"/work", 20, 500*time.Millisecond) // About seven tenths of what the sites can serve.
	var output []byte
	defer func() {
		if t.Failed() {
			t.Logf("the last status: %s", output)
		}
	}()
	etcdtest.Eventually(t, "the sites to be learnt", func() bool {
		time.Sleep(time.Second)
		var status struct {
			Learnt struct {
				Sites []struct {
					Name        string
					Concurrency struct{ Jobs int }
					Times       []struct {
						Class   string
						Seconds float64
					} `json:"service_times"`
				}
			}
		}
		output, _ = exec.CommandContext(t.Context(), "sluice", "status", "--json", "--server", server).Output()
		_ = json.Unmarshal(output, &status)
		right := 0
		for _, site := range status.Learnt.Sites {
			want := truth[site.Name]
			if len(site.Times) != 1 || site.Times[0].Class != "work" || site.Concurrency.Jobs != want.workers {
				continue
			}
			if ratio := site.Times[0].Seconds / want.service.Seconds(); ratio > 0.7 && ratio < 1.4 {
				right++
			}
		}
		return right == len(truth)
	})
}

func TestProxyOutlivesItsOptimizer(t *testing.T) {
	t.Parallel()
	data := t.TempDir()
	serve := func(address string) *proxyChild {
		return startProxyChild(t, exec.Command("sluice", "serve", "--listen", address, "--data-dir", data, "--dashboard", "off"))
	}
	optimizer := serve("127.0.0.1:0")
	server := optimizer.await(`msg=serving grpc=(\S+)`)
	sites := "a: " + startProxySite(t, workerPool("a", 2, 20*time.Millisecond)) + "\n"
	file := certtest.Write(t, sites)
	proxy, url := startProxy(t, "--server", server, "--sites-file", file, "--metrics-listen", "127.0.0.1:0")
	metrics := proxy.await(`msg=metrics url=(\S+)/metrics`)
	served := keepBusy(t, url, 3, 50*time.Millisecond)
	awaitPage(t, metrics+"/metrics", `(?s)sluice_proxy_reporting 1.*sluice_proxy_table_generation [1-9]`)

	const lost, found = "out of touch with the optimizer", "in touch with the optimizer again"
	lostBefore := strings.Count(proxy.log(), lost)
	optimizer.kill()
	awaitPage(t, metrics+"/metrics", `(?s)sluice_proxy_reporting 0.*sluice_proxy_table_generation [1-9]`)
	before := served.Load()
	etcdtest.Eventually(t, "requests to go on", func() bool { return served.Load() > before+100 })
	awaitPage(t, metrics+"/readyz", "^200 ")
	certtest.Replace(t, file, certtest.Write(t, sites+"b: "+startProxySite(t, workerPool("b", 2, 0))))
	awaitPage(t, url, "^200 b")
	_, late := startProxy(t, "--server", server, "--sites-file", file)
	awaitPage(t, late, "^200 [ab]")
	if times := strings.Count(proxy.log(), lost) - lostBefore; times != 1 {
		t.Errorf("the loss was logged %d times", times)
	}

	foundBefore := strings.Count(proxy.log(), found)
	serve(server)
	etcdtest.Eventually(t, "the optimizer to be found again", func() bool { return strings.Count(proxy.log(), found) > foundBefore })
}

func TestProxyReloadsAndDrainsOnSignals(t *testing.T) {
	t.Parallel()
	arrived := make(chan struct{})
	held, release := context.WithCancel(t.Context())
	defer release()
	file := certtest.Write(t, "a: "+startProxySite(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/hold" {
			close(arrived)
			<-held.Done()
		}
		fmt.Fprint(w, "a")
	}))
	proxy, url := startProxy(t, append([]string{"--sites-file", file, "--metrics-listen", "127.0.0.1:0"}, proxyOwnOptimizer...)...)
	metrics := proxy.await(`msg=metrics url=(\S+)/metrics`)
	proxy.signal(syscall.SIGHUP)
	proxy.await("sites reloaded")
	certtest.Replace(t, file, certtest.Write(t, "# sites\na: nowhere\n"))
	proxy.await(`keeping the last good sites.*line 2`)
	awaitPage(t, metrics+"/metrics", "sluice_proxy_sites_file_stale 1")

	answer := make(chan string, 1)
	go func() { answer <- fetchText(http.DefaultClient, url+"/hold", "") }()
	<-arrived
	proxy.signal(syscall.SIGTERM)
	awaitPage(t, metrics+"/readyz", "^503 ")
	awaitPage(t, url, "connection refused")
	release()
	if got := <-answer; got != "200 a" {
		t.Errorf("the request in flight got %s", got)
	}
	proxy.expectCleanExit()
}

func TestProxyWithCredentials(t *testing.T) {
	t.Parallel()
	authority := certtest.New(t)
	files := authority.Issue("proxy")
	const reader, agent = "reader-0123456789abcdef", "agent-0123456789abcdef"
	callers := certtest.Write(t, "callers:\n- {name: r, role: reader, token: "+reader+"}\n- {name: a, role: agent, site: door, token: "+agent+"}\n")
	optimizer := startProxyChild(t, exec.Command("sluice", "serve", "--listen", "127.0.0.1:0", "--data-dir", t.TempDir(), "--dashboard", "off", "--auth-file", callers))
	site := startProxySite(t, workerPool("a", 1, 0))
	inner, plain := startProxy(t, append([]string{"--site", "a=" + site, "--listen-cert", files.Cert, "--listen-key", files.Key}, proxyOwnOptimizer...)...)
	inner.signal(syscall.SIGHUP)
	settings := certtest.Write(t, fmt.Sprintf("site: [a=https://%s, b=https://%[1]s]\nclass: [x=/x, y=/y]\nsite-ca: %s\n", plain[len("http://"):], files.CA))
	proxy, url := startProxy(t, "--config", settings, "--metrics-listen", "127.0.0.1:0", "--auth-file", callers,
		"--server", optimizer.await(`msg=serving grpc=(\S+)`), "--token-file", certtest.Write(t, agent), "--connect-timeout", "1m")
	awaitPage(t, url+"/y", "^200 a")
	metrics := proxy.await(`msg=metrics url=(\S+)/metrics`)
	for token, want := range map[string]string{"": "401 ", agent: "403 "} {
		if got := fetchText(http.DefaultClient, metrics+"/metrics", token); !strings.HasPrefix(got, want) {
			t.Errorf("token %q: got %.40s, want %s", token, got, want)
		}
	}
	awaitPage(t, metrics+"/readyz", "^200 ")
	var page string
	etcdtest.Eventually(t, "reports to be taken", func() bool {
		page = strings.TrimPrefix(fetchText(http.DefaultClient, metrics+"/metrics", reader), "200 ")
		return strings.Contains(page, "sluice_proxy_reporting 1") && strings.Contains(page, `sluice_proxy_requests_total{class="y",code="2xx"`)
	})
	manual, _ := os.ReadFile("../../docs/reference/proxy.md")
	for _, name := range regexp.MustCompile(`# TYPE (sluice_proxy_\w+)`).FindAllStringSubmatch(page, -1) {
		if !strings.Contains(string(manual), "`"+name[1]) {
			t.Errorf("%s is not documented", name[1])
		}
	}
}

// TestProxyGuide runs the guide's commands in order, with free ports in place of those that it names.
func TestProxyGuide(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("curl"); err != nil {
		t.Skip(err)
	}
	guide, err := os.ReadFile("../../docs/guides/proxy.md")
	if err != nil {
		t.Fatal(err)
	}
	addresses := map[string]string{}
	for port, name := range map[string]string{"8001": "small", "8002": "large", "8003": "spare"} {
		addresses[port] = startProxySite(t, workerPool(name, 1, 0))
	}
	dir, loopback := t.TempDir(), regexp.MustCompile(`(-?listen )?127\.0\.0\.1:(\d+)`)
	var proxy *proxyChild
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(guide), -1) {
		script := loopback.ReplaceAllStringFunc(block[1], func(text string) string {
			match := loopback.FindStringSubmatch(text)
			if match[1] != "" {
				return match[1] + "127.0.0.1:0"
			}
			return addresses[match[2]]
		})
		command := exec.Command("sh", "-c", "exec "+script)
		command.Dir = dir
		switch {
		case strings.HasPrefix(script, "sluice serve"):
			command.Env = append(os.Environ(), "SLUICE_DASHBOARD=off")
			addresses["7470"] = startProxyChild(t, command).await(`msg=serving grpc=(\S+)`)
		case strings.HasPrefix(script, "sluice proxy"):
			if proxy != nil {
				proxy.signal(os.Interrupt)
				proxy.expectCleanExit()
			}
			alone := !strings.Contains(script, "--server")
			if alone {
				command.Env = append(os.Environ(), "SLUICE_OPTIMIZER_LISTEN=127.0.0.1:0", "SLUICE_DASHBOARD=off")
			}
			proxy = startProxyChild(t, command)
			if addresses["8080"] = proxy.await(`msg=proxying listen=(\S+)`); alone {
				addresses["7470"] = proxy.await(`in this process" grpc=(\S+)`)
			}
			if strings.Contains(script, "--metrics-listen") {
				addresses["9470"] = proxy.await(`msg=metrics url=http://(\S+)/metrics`)
			}
			awaitPage(t, "http://"+addresses["8080"], "^200 large")
		default:
			command.Env = append(os.Environ(), "SLUICE_SERVER="+addresses["7470"], "no_proxy=127.0.0.1")
			if output, err := command.CombinedOutput(); err != nil {
				t.Fatalf("%s: %v\n%s", script, err, output)
			}
			if strings.Contains(script, "spare") {
				awaitPage(t, "http://"+addresses["8080"], "^200 spare")
			}
		}
	}
	if _, err := os.Stat(filepath.Join(dir, "state")); err != nil {
		t.Errorf("the guide's proxy kept nothing: %v", err)
	}
}
