package accesslog

import (
	"math"
	"strings"
	"testing"
)

func checkSane(t *testing.T, r Record) {
	t.Helper()
	if !(r.Sent <= r.Ended) || math.IsInf(r.Sent, 0) || math.IsInf(r.Ended, 0) || r.Queued < 0 || r.Path != "" && r.Path[0] != '/' {
		t.Errorf("an impossible record: %+v", r)
	}
}

func FuzzParseHAProxy(f *testing.F) {
	f.Add("<134>Mar  1 12:00:01 haproxy[812]: " + haproxyLine)
	f.Fuzz(func(t *testing.T, line string) {
		if r, err := ParseHAProxy(line); err == nil {
			checkSane(t, r)
		}
	})
}

func FuzzRead(f *testing.F) {
	for _, c := range sameRequest {
		f.Add(c.log, "")
	}
	f.Add(gzipped(haproxyLine), "")
	f.Add("1.5 a, b 0.1, 0.2", "$msec $upstream_addr $upstream_response_time")
	f.Fuzz(func(t *testing.T, log, format string) {
		template, _ := ParseTemplate(format)
		summary, _ := Read(strings.NewReader(log), Options{Template: template}, func(r Record) { checkSane(t, r) })
		counted := 0
		for _, n := range summary.Requests {
			counted += n
		}
		for _, skipped := range summary.Skipped {
			counted += skipped.Lines
		}
		if counted > summary.Lines {
			t.Errorf("a line was counted twice: %+v", summary)
		}
	})
}
