package attach

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/control/steer"
	"github.com/sluice-lb/sluice/internal/testkit/haproxytest"
)

const planned, untouched = "a=256/8 b=128/4 c=64/2", "a=1/ b=1/ c=1/"

func TestSetsAndRestores(t *testing.T) {
	r := steeredRig(t, threeServers)
	r.want(planned)
	r.plan["c"] = steer.Setting{}
	r.plan["b"] = steer.Setting{Weight: 1e-4, MaxConn: 1}
	r.rounds(1)
	r.want("a=256/8 b=1/1 c=0/")
	r.wantSites("a b c") // A weight of 0 that is ours leaves a server able to take work.
	r.stop()
	r.want(untouched)
	if left, _ := filepath.Glob(filepath.Join(r.Dir, "*.json*")); left != nil {
		t.Errorf("left %v", left)
	}
}

func TestKeepsAServerWhenThePlanHasNone(t *testing.T) {
	r := steeredRig(t, threeServers)
	r.plan = map[string]steer.Setting{"a": {Weight: 1}}
	r.rounds(1)
	r.want("a=256/ b=0/ c=0/")
	r.Ask("set server pool/a state maint")
	r.rounds(1)
	r.want(untouched)
}

func TestDescribesTheBackend(t *testing.T) {
	for algorithm, byConnections := range map[string]bool{"leastconn": true, "roundrobin": false, "random": false} {
		t.Run(algorithm, func(t *testing.T) {
			r := steeredRig(t, strings.Replace(threeServers, "leastconn", algorithm, 1))
			r.traffic("/", 6)
			r.rounds(1)
			r.want(planned)
			got := r.asked[len(r.asked)-1]
			if got.ByConnections != byConnections || got.Rate != 6 || !got.Alone || got.Tick != 1 || got.Waiting != 0 || !slices.Equal(got.Sites, []string{"a", "b", "c"}) {
				t.Errorf("asked about %+v", got)
			}
			if len(got.Rows) != 1 || got.Rows[0].GetClass() != "pool" || got.Rows[0].GetOrigin() != "here" {
				t.Errorf("rows are %v", got.Rows)
			}
		})
	}
}

func TestOperatorsBoundsAndScale(t *testing.T) {
	r := steeredRig(t, `backend pool
 balance leastconn
 default-server weight 100
 server a {a} maxconn 5
 server b {b} maxconn 50
 server c {c}
 server c2 {c}
`)
	r.want("a=100/5 b=50/4 c=13/1 c2=13/1")
	r.plan["b"] = steer.Setting{Weight: 0.5}
	r.rounds(1)
	r.want("b=50/50")
	r.stop()
	r.want("a=100/5 b=100/50 c=100/ c2=100/")
}

func TestLeavesADynamicLimitAlone(t *testing.T) {
	r := steeredRig(t, strings.Replace(threeServers, "{b}", "{b} minconn 4 maxconn 30", 1))
	r.want("a=256/8 b=128/30 c=64/2")
	r.wantLogged("minconn")
}

func TestSetsNoLimitsUnderAShortTimeout(t *testing.T) {
	r := steeredRig(t, threeServers+" timeout queue 500\n")
	r.want("a=256/ b=128/ c=64/")
	r.wantLogged("timeout queue 30s")
}

func TestSetsNoLimitsOnTunnels(t *testing.T) {
	r := steeredRig(t, threeServers)
	conn, err := net.Dial("unix", filepath.Join(r.Dir, "front.sock"))
	if err != nil {
		t.Fatal(err)
	}
	fmt.Fprint(conn, "GET /upgrade HTTP/1.1\r\nHost: front\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\n")
	if answer, _ := io.ReadAll(conn); !strings.HasPrefix(string(answer), "HTTP/1.1 101") {
		t.Fatalf("got %q", answer)
	}
	_ = conn.Close()
	haproxytest.Await(t, "the log", func() bool { return r.linesUsed() == 6+1 })
	r.rounds(1)
	r.want("a=256/ b=128/ c=64/")
	r.wantLogged("websockets")
}

func TestRespectsServersOutOfService(t *testing.T) {
	r := steeredRig(t, threeServers+" server idle {d} weight 0\n server off 127.0.0.1:1 disabled\n server spare {d} backup weight 7\n")
	r.want(planned + " idle=0/ off=1/ spare=7/")
	r.wantSites("a b c")
	r.Ask("set server pool/a state maint; set server pool/b state drain")
	r.rounds(3)
	r.want("a=1/ b=1/ c=256/2")
	r.wantSites("c")
	for range 5 {
		if _, who := r.Get("/"); who != "c" {
			t.Fatalf("%q answered", who)
		}
	}
	r.Ask("set server pool/c state maint")
	r.traffic("/", 1)
	r.rounds(1)
	r.wantSites("idle") // the backup's address, by its first name
	r.want("spare=7/")
	r.Ask("set server pool/a state ready; set server pool/off state ready")
	r.rounds(1)
	r.wantSites("a off")
	r.stop()
	if states := r.Stat("pool/c", "status"); states != "MAINT" {
		t.Errorf("c is %s", states)
	}
}

func TestChangesByHandStand(t *testing.T) {
	r := steeredRig(t, threeServers)
	r.Ask("set server pool/b weight 77; set maxconn server pool/c 9")
	r.rounds(3)
	r.want("a=256/8 b=77/4 c=64/9")

	// A deployment takes a server out by its weight, and puts it back.
	r.Ask("set server pool/a weight 0")
	r.rounds(2)
	r.want("a=0/ b=77/4 c=128/9")
	r.wantSites("b c")
	r.Ask("set server pool/a weight 100%")
	r.rounds(1)
	r.want("a=256/8 b=77/4 c=64/9")

	// A small weight is meant on the configured scale, beside which 256 would starve it.
	r.Ask("set server pool/b weight 2")
	r.rounds(1)
	r.want("a=1/8 b=2/4 c=1/9")

	r.Ask("set maxconn server pool/a 11") // after the last round
	r.stop()
	r.want("a=1/11 b=2/ c=1/9")
}

func TestAChangeByHandWithinARoundStands(t *testing.T) {
	r := steeredRig(t, threeServers)
	r.attachment.settings = func(steer.Backend) []steer.Setting {
		r.Ask("set server pool/a weight 0; set maxconn server pool/b 9")
		return []steer.Setting{{Weight: 0.5, MaxConn: 3}, {Weight: 1, MaxConn: 3}, {Weight: 1, MaxConn: 3}}
	}
	r.rounds(1)
	r.want("a=0/3 b=256/9 c=256/3")
}

func TestFollowsAReload(t *testing.T) {
	r := steeredRig(t, threeServers)
	r.Ask("set server pool/c weight 77")
	r.rounds(1)
	r.load(preamble + "backend api\n server x {d}\n" + strings.Replace(threeServers, "{a}", "{a} weight 3 maxconn 6", 1))
	r.want("a=3/6 b=1/ c=1/")
	r.rounds(1)
	r.want("a=256/6 b=128/4 c=64/2")
	r.traffic("/", 5)
	r.rounds(15)
	if status := r.attachment.Status(); status.Reloads != 1 || !status.Ready {
		t.Errorf("status is %+v\n%s", status, &r.logged)
	}
	r.stop()
	r.want("a=3/6 b=1/ c=1/")
}

func TestFollowsAReloadWithAServerStateFile(t *testing.T) {
	r := steeredRig(t, threeServers)
	r.Ask("set server pool/b weight 77")
	r.plan["c"] = steer.Setting{}
	r.rounds(1)
	if err := os.WriteFile(filepath.Join(r.Dir, "state"), []byte(r.Ask("show servers state")), 0o600); err != nil {
		t.Fatal(err)
	}
	r.plan["a"], r.plan["c"] = steer.Setting{Weight: 0.5}, steer.Setting{Weight: 1}
	r.rounds(1)
	r.load(strings.Replace(preamble, "global\n", "global\n server-state-file {dir}/state\n", 1) + threeServers + " load-server-state-from-file global\n")
	r.want("a=256/ b=77/ c=0/")
	r.rounds(1)
	r.want("a=128/ b=77/4 c=256/")
	r.stop()
	r.want("a=1/ b=77/ c=1/")
}

func TestOutlastsAnUnsuitableReloadAndARestart(t *testing.T) {
	r := steeredRig(t, threeServers)
	r.load(preamble + strings.Replace(threeServers, "leastconn", "source", 1))
	r.rounds(1)
	r.want(untouched)
	r.wantLogged("hashed")
	r.load(strings.Replace(preamble+threeServers, "pool", "renamed", 2))
	r.rounds(1)
	r.wantLogged("cannot steer")
	r.Stop()
	r.rounds(2)
	if r.attachment.Status().Ready {
		t.Error("ready without HAProxy")
	}
	r.load(preamble + threeServers)
	r.rounds(1)
	r.want(planned)
	r.Stop()
	r.stop()
}

func TestOriginalSettingsWithoutTheOptimizer(t *testing.T) {
	r := steeredRig(t, threeServers)
	r.unconfirmed = 15 * time.Second
	r.rounds(1)
	r.want(planned)
	r.unconfirmed = time.Minute
	r.rounds(1)
	r.want(untouched)
	r.unconfirmed, r.refusal = 0, errors.New("no such role")
	r.rounds(5)
	r.want(planned)
	r.rounds(30)
	r.want(untouched)
	r.wantLogged("no such role")
	r.refusal = nil
	r.rounds(1)
	r.want(planned)
}

func TestAdviseOnly(t *testing.T) {
	r := newRig(t)
	r.attach(Options{AdviseOnly: true})
	r.load(preamble + threeServers)
	r.rounds(1)
	r.traffic("/", 3)
	r.rounds(2)
	r.want(untouched)
	r.wantLogged(`msg="would set" backend=pool servers="a weight 256 maxconn 8, b weight 128 maxconn 4, c weight 64 maxconn 2"`)
	r.stop()
	if files, _ := filepath.Glob(filepath.Join(r.Dir, "sluice*")); files != nil {
		t.Errorf("wrote %v", files)
	}
}

func TestSaysWhatIsUnsuitable(t *testing.T) {
	balance := func(algorithm string) string {
		return preamble + strings.Replace(threeServers, "leastconn", algorithm, 1)
	}
	for name, c := range map[string]struct{ config, want string }{
		"operator":   {strings.Replace(preamble, "level admin", "level operator", 1) + threeServers, "level admin"},
		"user":       {strings.Replace(preamble, "level admin", "level user", 1) + threeServers, "level admin"},
		"unknown":    {strings.ReplaceAll(preamble+threeServers, "pool", "www"), `no backend "pool"; it has ["www"]`},
		"tcp":        {strings.NewReplacer("mode http", "mode tcp", "httplog", "tcplog").Replace(preamble) + threeServers, "mode http"},
		"static":     {balance("static-rr"), "static"},
		"first":      {balance("first"), "static"},
		"source":     {balance("source"), "hashed"},
		"consistent": {balance("uri\n hash-type consistent"), "hashed"},
		"expression": {balance("hash path\n hash-type consistent"), "hashed"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.attach(Options{})
			r.rounds(2)
			r.wantLogged("waiting for HAProxy")
			r.load(c.config)
			if err := r.round(); !errors.As(err, new(Unsuitable)) || !strings.Contains(err.Error(), c.want) {
				t.Errorf("got %v, want %q", err, c.want)
			}
		})
	}
}

// With a plain 'set maxconn server ... 0', the queued requests would stay queued until they timed out.
func TestRestoringEmptiesTheQueue(t *testing.T) {
	for _, algorithm := range []string{"leastconn", "roundrobin"} {
		t.Run(algorithm, func(t *testing.T) {
			r := steeredRig(t, strings.Replace(threeServers, "leastconn", algorithm, 1)+" timeout queue 5m\n")
			statuses := r.hold(14 + 9)
			r.awaitStat("pool/BACKEND", "qcur", "9")
			if err := r.attachment.detach(context.Background()); err != nil {
				t.Fatal(err)
			}
			r.want(untouched)
			r.awaitStat("pool/BACKEND", "qcur", "0")
			r.awaitStat("pool/a", "scur", "12") // not the whole queue
			r.release()
			for range cap(statuses) {
				if status := <-statuses; status != http.StatusOK {
					t.Errorf("status %d", status)
				}
			}
		})
	}
}

func (r *rig) awaitStat(server, column, want string) {
	r.t.Helper()
	haproxytest.Await(r.t, fmt.Sprint(server, " to have ", column, " ", want), func() bool { return r.Stat(server, column) == want })
}

func TestAServerThatGainsAWeightTakesFromTheQueue(t *testing.T) {
	for name, limit := range map[string]int{"limited": 3, "unlimited": 0} {
		t.Run(name, func(t *testing.T) {
			r := steeredRig(t, strings.Replace(threeServers, "leastconn", "roundrobin", 1)+" timeout queue 5m\n")
			r.plan = map[string]steer.Setting{"a": {Weight: 1, MaxConn: 1}, "b": {MaxConn: limit}}
			r.rounds(1)
			r.hold(4)
			r.awaitStat("pool/BACKEND", "qcur", "3")
			r.plan["b"] = steer.Setting{Weight: 1, MaxConn: limit}
			r.rounds(1)
			if waiting := r.asked[len(r.asked)-1].Waiting; waiting != 3 {
				t.Errorf("%d are said to wait", waiting)
			}
			r.awaitStat("pool/b", "scur", "3")
		})
	}
}

func TestLiftsLimitsBeforeTheQueueTimesOut(t *testing.T) {
	r := steeredRig(t, threeServers+" timeout queue 5m\n")
	r.hold(15)
	r.awaitStat("pool/BACKEND", "qcur", "1")
	r.rounds(5)
	r.want(planned)
	r.rounds(1)
	r.want("a=256/ b=128/ c=64/")
	r.awaitStat("pool/BACKEND", "qcur", "0")
	r.release()
	r.holding.Wait()
	haproxytest.Await(t, "the log", func() bool { return r.linesUsed() == 6+15 })
	r.rounds(10)
	r.want(planned)
}

func TestAStalledServerGivesWay(t *testing.T) {
	r := steeredRig(t, threeServers)
	r.plan = map[string]steer.Setting{"a": {Weight: 1}}
	r.rounds(1)
	r.hold(3)
	r.awaitStat("pool/a", "scur", "3")
	r.plan["b"] = steer.Setting{Weight: 0.1}
	haproxytest.Await(t, "the stall", func() bool { r.rounds(1); return strings.Contains(r.logged.String(), "pool/a has 3 requests") })
	r.want("a=1/ b=256/ c=0/")
	r.wantSites("b c")
	r.release()
	r.awaitStat("pool/a", "scur", "0")
	haproxytest.Await(t, "the log", func() bool { return r.linesUsed() == 6+3 })
	r.rounds(1)
	r.want("a=256/ b=26/ c=0/")
}

func TestTrialAlternates(t *testing.T) {
	r := newRig(t)
	r.attach(Options{TrialBlock: 4 * Round})
	r.load(preamble + threeServers)
	r.rounds(1)
	r.traffic("/", 1)
	steering := 0
	for range 3 * 2 * 4 {
		r.rounds(1)
		if r.attachment.Status().Backends[0].Steering {
			steering++
			r.want(planned)
		} else {
			r.want(untouched)
		}
	}
	if steering != 12 {
		t.Errorf("Sluice steered in %d rounds of 24", steering)
	}
	r.stop()
	r.want(untouched)
	r.wantLogged("the trial has ended")
}
