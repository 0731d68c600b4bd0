package main

import (
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/testkit/haproxytest"
)

// haproxyGuide is the guide's HAProxy under load, before servers of one worker and of four.
type haproxyGuide struct {
	*haproxytest.Proxy
	t        *testing.T
	config   string
	commands []string
}

func followHAProxyGuide(t *testing.T) *haproxyGuide {
	t.Helper()
	t.Parallel()
	g := &haproxyGuide{Proxy: haproxytest.New(t), t: t}
	text, err := os.ReadFile("../../docs/guides/haproxy.md")
	if err != nil {
		t.Fatal(err)
	}
	site := func(workers int) string {
		busy := make(chan struct{}, workers)
		server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
			busy <- struct{}{}
			time.Sleep(40 * time.Millisecond)
			<-busy
		}))
		t.Cleanup(server.Close)
		return server.Listener.Addr().String()
	}
	log, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	_ = log.Close()
	local := strings.NewReplacer("/run/haproxy", g.Dir, "/var/lib/sluice", t.TempDir(), "127.0.0.1:5140", log.LocalAddr().String(), "127.0.0.1:7475", "127.0.0.1:0",
		"bind :8080", "bind {dir}/front.sock", "10.0.0.1:8000", site(1), "10.0.0.2:8000", site(4), "\\\n", "").Replace(string(text))
	for _, block := range regexp.MustCompile("(?s)```(\\w+)\n(.*?)```").FindAllStringSubmatch(local, -1) {
		if block[1] == "haproxy" {
			g.config = block[2]
		} else {
			g.commands = append(g.commands, block[2])
		}
	}
	if len(g.commands) != 4 {
		t.Fatalf("the guide has %d commands, and four are tested", len(g.commands))
	}
	g.Load(g.config)
	var clients sync.WaitGroup
	t.Cleanup(clients.Wait)
	for _, path := range []string{"/", "/", "/search", "/search"} {
		clients.Go(func() {
			for ; t.Context().Err() == nil; time.Sleep(10 * time.Millisecond) {
				g.Get(path)
			}
		})
	}
	return g
}

// attached is a running command.
type attached struct {
	*exec.Cmd
	t      *testing.T
	output string // the file that takes both streams
}

func (g *haproxyGuide) start(command string, more ...string) *attached {
	g.t.Helper()
	words := append(strings.Fields(command), more...)
	a := &attached{Cmd: exec.Command(words[0], words[1:]...), t: g.t, output: filepath.Join(g.t.TempDir(), "output")}
	output, err := os.Create(a.output)
	if err != nil {
		g.t.Fatal(err)
	}
	defer func() { _ = output.Close() }()
	a.Stdout, a.Stderr = output, output
	a.Env = append(os.Environ(), "SLUICE_DASHBOARD=off", "SLUICE_OPTIMIZER_LISTEN=127.0.0.1:0", "TMPDIR="+g.t.TempDir())
	if err := a.Start(); err != nil {
		g.t.Fatal(err)
	}
	g.t.Cleanup(func() {
		_, _ = a.Process.Signal(os.Interrupt), a.Wait()
		if g.t.Failed() {
			text, _ := os.ReadFile(a.output)
			g.t.Logf("%s\n%s", command, text)
		}
	})
	return a
}

// await returns the last group of a pattern, once the command has written it.
func (a *attached) await(pattern string) string {
	a.t.Helper()
	var found []string
	wanted := regexp.MustCompile(pattern)
	haproxytest.Await(a.t, pattern, func() bool {
		text, _ := os.ReadFile(a.output)
		found = wanted.FindStringSubmatch(string(text))
		return found != nil
	})
	return found[len(found)-1]
}

func (a *attached) wantExit(status int) {
	a.t.Helper()
	if err := a.Wait(); a.ProcessState.ExitCode() != status {
		a.t.Fatalf("ended with %v, want status %d", err, status)
	}
}

func (a *attached) interrupt() {
	a.t.Helper()
	_ = a.Process.Signal(os.Interrupt)
	a.wantExit(exitDone)
}

// awaitMetrics returns once the attachment is ready and a page has all the texts.
func (a *attached) awaitMetrics(texts ...string) {
	a.t.Helper()
	base := a.await(`url=(\S+)/metrics`)
	haproxytest.Await(a.t, strings.Join(texts, ", "), func() bool {
		var pages strings.Builder
		for _, path := range []string{"/readyz", "/metrics"} {
			if response, err := http.Get(base + path); err == nil {
				_, _ = io.Copy(&pages, response.Body)
				_ = response.Body.Close()
			}
		}
		complete := strings.HasPrefix(pages.String(), "ok\n")
		for _, text := range texts {
			complete = complete && strings.Contains(pages.String(), text)
		}
		time.Sleep(100 * time.Millisecond)
		return complete
	})
}

func (g *haproxyGuide) original() bool {
	return g.Stat("web/small", "weight")+g.Stat("web/small", "slim")+" "+g.Stat("web/large", "weight")+g.Stat("web/large", "slim") == "1 1"
}

func (g *haproxyGuide) awaitSteering() {
	g.t.Helper()
	haproxytest.Await(g.t, "the large server to be the heavier", func() bool {
		time.Sleep(50 * time.Millisecond)
		return g.Stat("web/large", "weight") == "256" && g.Stat("web/small", "weight") != "256"
	})
}

func TestHAProxyGuideAdvises(t *testing.T) {
	g := followHAProxyGuide(t)
	a := g.start(g.commands[0])
	a.await(`would set.*large weight 256`)
	if !g.original() {
		t.Error("the settings have changed")
	}
	a.interrupt()
}

func TestHAProxyGuideRunsATrial(t *testing.T) {
	g := followHAProxyGuide(t)
	a := g.start(g.commands[1], "--trial-block=4s", "--metrics-listen=127.0.0.1:0")
	a.await(`the trial so far.* gain=`)
	a.awaitMetrics(`sluice_attach_trial_gain_ratio{bound="estimate"}`, `sluice_attach_trial_mean_seconds{arm="original"}`)
	a.interrupt()
	a.await(`(?s)Trial: .*\noriginal +[1-9]\d* +0 .*\nSluice's +[1-9]\d* +0 .*Gain in mean latency`)
	if !g.original() {
		t.Error("the settings were not restored")
	}
}

func TestHAProxyGuideSteersAndOutlivesACrash(t *testing.T) {
	g := followHAProxyGuide(t)
	a := g.start(g.commands[2])
	g.awaitSteering()
	g.Load(g.config)
	g.awaitSteering()
	a.awaitMetrics(`sluice_attach_steering{backend="web"} 1`, "sluice_attach_reloads_total 1", `sluice_attach_server_weight{backend="web",server="large",site="large"}`)
	if err := a.Process.Kill(); err != nil {
		t.Fatal(err)
	}
	a.await("restored the original settings")
	if !g.original() {
		t.Error("the watchdog has not restored the settings")
	}
	restore := g.start(g.commands[3])
	restore.wantExit(exitDone)
	restore.await("nothing to restore")
}

func TestAttachRefusesAnUnknownBackend(t *testing.T) {
	g := followHAProxyGuide(t)
	a := g.start(g.commands[2], "--backend=www")
	a.wantExit(exitBadInput)
	a.await(`no backend "www"; it has \["web"\]`)
}
