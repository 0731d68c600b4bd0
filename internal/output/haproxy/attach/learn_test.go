package attach

import (
	"fmt"
	"maps"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/sluice-lb/sluice/internal/control/steer"
	"github.com/sluice-lb/sluice/internal/measure/door"
	"github.com/sluice-lb/sluice/internal/testkit/haproxytest"
)

func TestReportsWhatTheLogShows(t *testing.T) {
	r := newRig(t)
	classes, _ := door.ParseClasses([]string{"search=/slow"})
	r.attach(Options{Classes: classes})
	r.load(preamble + "backend pool\n server a {a}\nbackend other\n server x {d}\n")
	r.rounds(1)
	r.send("/other", 2)
	r.traffic("/slow", 4)
	r.traffic("/", 3)
	r.traffic("/fail", 2)
	r.rounds(30)
	got := r.totals()
	if !maps.Equal(got.arrivals, map[string]float64{"search": 4, "pool": 5}) || !maps.Equal(got.completions, map[string]float64{"a search": 4, "a pool": 3}) {
		t.Errorf("reported %+v", got)
	}
	if got.errors["a pool"] != 2 || got.seconds["a search"] < 4*0.049 || got.seconds["a search"] > 120 {
		t.Errorf("reported %+v", got)
	}
	covered := 0.0
	for _, report := range r.reports {
		covered += report.GetWindow()
	}
	if len(r.reports) != 31 || covered < 25 || covered > 31 || r.reports[30].GetOrigin() != "here" || r.reports[30].GetDoor() == "" {
		t.Errorf("%d reports cover %v s of a silence; the last is %v", len(r.reports), covered, r.reports[len(r.reports)-1])
	}
}

func TestBackendsAreClassesOfOneFleet(t *testing.T) {
	r := newRig(t)
	r.attach(Options{Backends: []string{"pool", "api"}})
	// A frontend has the name of a backend, and "a" means another machine in each.
	r.load(preamble + "frontend api\n bind {dir}/unused.sock\n" + threeServers + "backend api\n server first {a}\n server second {b}\n server a {d}\n")
	r.plan[r.addresses["d"]] = steer.Setting{Weight: 0.125}
	r.rounds(1)
	r.traffic("/", 3)
	r.traffic("/api", 6)
	r.rounds(10)
	r.wantSites(r.addresses["d"] + "[api] a b c[pool]")
	r.want(planned + " api/first=256/8 api/second=128/4 api/a=32/")
	if got := r.totals(); got.completions["a api"] != 2 || got.completions["b api"] != 2 || got.completions["a pool"] != 1 {
		t.Errorf("reported %+v", got)
	}
	if got := r.asked[len(r.asked)-1]; got.Alone || len(got.Rows) != 1 || got.Rows[0].GetClass() != "api" {
		t.Errorf("asked about %+v", got)
	}
}

func TestNamesABackendThatSharesTheServers(t *testing.T) {
	r := steeredRig(t, threeServers+"backend other\n server x {a}\n")
	r.wantLogged("add --backend other")
	r.want("other/x=1/")
	if r.asked[0].Alone {
		t.Error("the backend is said to be alone")
	}
}

func TestFollowsServersThatComeMoveAndGo(t *testing.T) {
	r := steeredRig(t, "backend pool\n balance leastconn\n server a {a}\n server b {b}\n")
	r.Ask("experimental-mode on; add server pool/c " + r.addresses["c"] + "; enable server pool/c")
	r.rounds(1)
	r.want(planned)

	_, port, _ := net.SplitHostPort(r.addresses["d"])
	r.Ask("set server pool/b addr 127.0.0.1 port " + port)
	r.plan[r.addresses["d"]] = steer.Setting{Weight: 0.125}
	r.rounds(1)
	r.wantSites(r.addresses["d"] + " a c")
	r.want("b=32/")

	r.Ask("experimental-mode on; disable server pool/c; del server pool/c")
	r.rounds(1)
	r.wantSites(r.addresses["d"] + " a")
	r.stop()
	r.want("a=1/ b=1/")
}

func TestFollowsATemplate(t *testing.T) {
	r := newRig(t)
	var hosts atomic.Int32
	hosts.Store(1)
	r.attach(Options{})
	r.load(preamble + fmt.Sprintf(`resolvers dns
 nameserver only %s
 timeout resolve 50ms
 hold valid 50ms
backend pool
 server-template slot 3 web.test:1 resolvers dns resolve-prefer ipv4 init-addr none
`, serveDNS(t, &hosts)))
	for _, want := range []string{"127.0.0.1:1", "127.0.0.1:1 127.0.0.2:1"} {
		haproxytest.Await(t, "the names to resolve", func() bool { return r.Stat("pool/BACKEND", "act") == fmt.Sprint(hosts.Load()) })
		r.rounds(1)
		r.wantSites(want)
		hosts.Add(1 - int32(strings.Count(want, " ")))
	}
}

// serveDNS answers every question with so many loopback addresses.
func serveDNS(t *testing.T, hosts *atomic.Int32) string {
	t.Helper()
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var serving sync.WaitGroup
	t.Cleanup(func() { _ = conn.Close(); serving.Wait() })
	serving.Go(func() {
		for packet := make([]byte, 1024); ; {
			var m dnsmessage.Message
			n, from, err := conn.ReadFrom(packet)
			if err != nil || m.Unpack(packet[:n]) != nil {
				return
			}
			m.Response, m.Additionals = true, nil
			for i := range hosts.Load() {
				header := dnsmessage.ResourceHeader{Name: m.Questions[0].Name, Class: dnsmessage.ClassINET}
				m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.AResource{A: [4]byte{127, 0, 0, byte(i + 1)}}})
			}
			answer, _ := m.Pack()
			_, _ = conn.WriteTo(answer, from)
		}
	})
	return conn.LocalAddr().String()
}

func TestAnIncompleteLogTeachesNothing(t *testing.T) {
	for name, c := range map[string]struct {
		old, faulty, advice string
		linesOf20           uint64
	}{
		"absent":  {" log global\n", "", "add 'log 127.0.0.1:", 0},
		"errors":  {" option httplog\n", " option httplog\n option dontlog-normal\n", "dontlog-normal", 0},
		"tcplog":  {"httplog", "tcplog", "'option httplog'", 0},
		"sampled": {"{log} local0", "{log} sample 1:2 local0", "lost", 10},
	} {
		t.Run(name, func(t *testing.T) {
			r := steeredRig(t, threeServers)
			r.load(strings.Replace(preamble, c.old, c.faulty, 1) + threeServers)
			r.rounds(1)
			r.want(planned)
			reported := len(r.reports)
			for range 4 {
				want := r.linesUsed() + c.linesOf20
				r.send("/", 20)
				r.awaitStat("pool/BACKEND", "scur", "0")
				haproxytest.Await(t, "the log", func() bool { return r.linesUsed() >= want })
				r.rounds(1)
			}
			r.want(untouched)
			r.wantLogged(c.advice)
			if len(r.reports) != reported || r.attachment.Status().Ready {
				t.Errorf("%d reports were sent, and the status is %+v", len(r.reports)-reported, r.attachment.Status())
			}

			r.load(preamble + threeServers)
			for range 12 {
				r.traffic("/", 3)
				r.rounds(1)
			}
			r.want(planned)
			if len(r.reports) == reported {
				t.Error("reports have not resumed")
			}
		})
	}
}

func TestClearedCountersAreNoLoss(t *testing.T) {
	r := steeredRig(t, threeServers)
	r.Ask("clear counters all")
	for range 12 {
		r.traffic("/", 1)
		r.rounds(1)
		r.want(planned)
	}
}
