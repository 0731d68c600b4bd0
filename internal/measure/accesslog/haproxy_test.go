package accesslog

import (
	"errors"
	"math"
	"testing"

	"github.com/sluice-lb/sluice/internal/measure/door"
)

// noon is 2026-03-01T12:00:00Z. The tests' times are seconds after it.
const noon = 1772366400

func checkRecord(t *testing.T, got, want Record) {
	t.Helper()
	round := func(seconds float64) float64 { return math.Round(seconds*1e5) / 1e5 }
	got.Sent, got.Ended, got.Queued = round(got.Sent-noon), round(got.Ended-noon), round(got.Queued)
	if got != want {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestHAProxyLineBehindAnyPrefix(t *testing.T) {
	const line = `10.0.0.9:59266 [01/Mar/2026:12:00:01.250] www~ web/a 10/20/1/33/70 200 120 - - ---- 4/4/3/1/0 0/0 "GET /search?q=1 HTTP/1.1"`
	for _, prefix := range []string{
		"",
		"<134>Mar  1 12:00:01 haproxy[812]: ",
		"Mar  1 12:00:01 lb1 haproxy[812]: ",
		"<134>1 2026-03-01T12:00:01.320411+00:00 lb1 haproxy 812 - - ",
		`<134>1 2026-03-01T12:00:01.320411+00:00 lb1 haproxy 812 - [meta sequenceId="7"] `,
	} {
		got, err := ParseHAProxy(prefix + line + "\n")
		if err != nil {
			t.Fatalf("behind %q: %v", prefix, err)
		}
		checkRecord(t, got, Record{
			Frontend: "www", Backend: "web", Server: "a", Sent: 1.28, Ended: 1.32, Queued: 0.02, Path: "/search", Status: 200, Termination: "----",
		})
	}
}

func TestHAProxyRequests(t *testing.T) {
	for name, c := range map[string]struct {
		line string
		want Record
	}{
		"HTTP/2, with captures": {
			`web/a 0/0/0/5/6 404 9 id=1 - --NI 1/1/0/0/0 0/0 {Mozilla/5.0 (#22X#22)} {} "GET https://shop.example/a/b?c=/d HTTP/2.0" 0/0/0/0/0 -/TLSv1.3/X`,
			Record{Server: "a", Ended: 0.006, Path: "/a/b", Status: 404, Termination: "--NI"},
		},
		"a long request, cut short": {`web/a 0/0/0/5/+6 200 +9 - - ---- 1/1/0/0/0 0/0 "GET /aaaa`, Record{Server: "a", Ended: 0.006, Path: "/aaaa", Status: 200, Termination: "----"}},
		"a server's error":          {`web/a 0/0/0/5/6 500 9 - - ---- 1/1/0/0/0 0/0 "GET / HTTP/1.1"`, Record{Server: "a", Ended: 0.006, Path: "/", Status: 500, Termination: "----", Outcome: door.Failed}},
		"too many requests":         {`web/a 0/0/0/5/6 429 9 - - ---- 1/1/0/0/0 0/0 "GET / HTTP/1.1"`, Record{Server: "a", Ended: 0.006, Path: "/", Status: 429, Termination: "----", Outcome: door.Failed}},
		"the server broke off":      {`web/a 0/0/0/5/6 200 9 - - SD-- 1/1/0/0/0 0/0 "GET / HTTP/1.1"`, Record{Server: "a", Ended: 0.006, Path: "/", Status: 200, Termination: "SD--", Outcome: door.Failed}},
		"the client left":           {`web/a 0/0/-1/-1/90 503 0 - - CC-- 1/1/0/0/0 0/0 "GET / HTTP/1.1"`, Record{Server: "a", Ended: 0.09, Path: "/", Status: 503, Termination: "CC--", Outcome: door.Abandoned}},
		"no server":                 {`web/<NOSRV> 0/-1/-1/-1/0 503 9 - - SC-- 1/1/0/0/0 0/0 "GET / HTTP/1.1"`, Record{Path: "/", Status: 503, Termination: "SC--", Outcome: door.Failed}},
		"a bad request":             {`web/<NOSRV> -1/-1/-1/-1/3 400 0 - - CR-- 1/1/0/0/0 0/0 "<BADREQ>"`, Record{Ended: 0.003, Status: 400, Termination: "CR--", Outcome: door.Abandoned}},
		"timed out in the queue":    {`web/a 0/900/-1/-1/900 503 9 - - sQ-- 1/1/0/0/0 4/0 "GET / HTTP/1.1"`, Record{Sent: 0.9, Ended: 0.9, Queued: 0.9, Path: "/", Status: 503, Termination: "sQ--", Outcome: door.Failed}},
		"redispatched":              {`web/b 0/0/1001/5/1007 200 9 - - ---- 1/1/0/0/+2 0/0 "GET / HTTP/1.1"`, Record{Server: "b", Sent: 1.001, Ended: 1.007, Path: "/", Status: 200, Termination: "----", Retries: 2}},
		"a websocket":               {`web/a 0/0/1/4/600000 101 9 - - cD-- 1/1/0/0/0 0/0 "GET /ws HTTP/1.1"`, Record{Server: "a", Ended: 0.005, Path: "/ws", Status: 101, Termination: "cD--"}},
	} {
		t.Run(name, func(t *testing.T) {
			got, err := ParseHAProxy("[::1]:4000 [01/Mar/2026:12:00:00.000] www " + c.line)
			if err != nil {
				t.Fatal(err)
			}
			c.want.Frontend, c.want.Backend = "www", "web"
			checkRecord(t, got, c.want)
		})
	}
}

func TestHAProxyLinesThatAreSkipped(t *testing.T) {
	const start = "10.0.0.9:1 [01/Mar/2026:12:00:00.000] "
	for line, want := range map[string]Skip{
		"": NotARequest,
		"<129>Mar  1 12:00:01 haproxy[812]: Server web/a is DOWN, reason: Layer4 timeout": NotARequest,
		start + "www/1: SSL handshake failure":                                            NotARequest,
		start + "db db/a 0/0/5007 212 -- 0/0/0/0/3 0/0":                                   TCPLog,
		start + "www web/a 0/0/0/5":                                                       Damaged,
		start + "www web/a 0/0/0/5/6 200 9 - - ---- 1/1/0/0/0 0/0":                        Damaged,
	} {
		if _, err := ParseHAProxy(line); !errors.Is(err, want) {
			t.Errorf("%q: got %v, want %v", line, err, want)
		}
	}
}
