package proxy

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestParseTarget(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]Target{
		"a=10.0.0.1:80":              {"a", HTTP, "10.0.0.1", 80},
		"a = [::1]:8000":             {"a", HTTP, "::1", 8000},
		"a=[fe80::1%eth0]:1":         {"a", HTTP, "fe80::1%eth0", 1},
		"a b=HTTPS://Web_1.Example/": {"a b", HTTPS, "web_1.example", 443},
		"a=http://[::1]":             {"a", HTTP, "::1", 80},
		"a=h2c://web.svc.:9":         {"a", H2C, "web.svc.", 9},
	} {
		equal(t, text, must(ParseTarget(text)), want)
	}
	for _, text := range []string{
		"", "web:80", "=web:80", "*=web:80", "a=", "a=web", "a=:80", "a=web:0", "a=web:65536", "a=web:http", "a=::1:80", "a=ftp://web:21",
		"a=http://web:80/api", "a=http://user:secret@web:80", "a=we b:80", "a=web..x:80", "a=10.0.0.256:80", "a=10.0.1:80", "a=x:1,b=y:2",
	} {
		if got, err := ParseTarget(text); err == nil {
			t.Errorf("%q was taken for %v", text, got)
		}
	}
}

func TestParseSites(t *testing.T) {
	t.Parallel()
	const want = "[{a http x 1} {b https y 443} {b http ::1 2}]"
	for _, text := range []string{
		"a: x:1\nb:\n  - https://y\n  - '[::1]:2'\nc: []\n",
		"\uFEFF# sites\r\na: x:1\r\nb: [https://y, \"[::1]:2\"]\r\n",
		`{"a": "x:1", "b": ["https://y", "[::1]:2"]}`,
	} {
		equal(t, text, fmt.Sprint(must(parseSites([]byte(text)))), want)
	}
	for text, want := range map[string]string{
		"":                   "there are no sites",
		"a: []":              "there are no sites",
		"a=x:1":              "line 1: want NAME: VALUE",
		"a: x:1\na: x:2":     "line 2: repeats a name",
		"a: x:1\nb:\n":       `line 2: site "b": want HOST:PORT`,
		"a:\n- x:1\n- x:y\n": `line 3: site "a": the port`,
		"a: {host: x}":       `line 1: site "a": want HOST:PORT`,
	} {
		if _, err := parseSites([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func FuzzParseSites(f *testing.F) {
	f.Add("a: x:1\nb: [https://y, '[::1]:2']")
	f.Fuzz(func(t *testing.T, text string) {
		targets, _ := parseSites([]byte(text))
		for _, target := range targets {
			if again, err := newTarget(target.Site, string(target.Scheme)+"://"+target.Address()); again != target {
				t.Errorf("%v reads back as %v: %v", target, again, err)
			}
		}
	})
}

func TestTheSitesFileIsFollowed(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "sites.yaml")
		write := func(text string) {
			if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		write("a: x:1")
		file, _, err := OpenSitesFile(path)
		if err != nil {
			t.Fatal(err)
		}
		var log strings.Builder
		ticks, signals, applied := make(chan time.Time), make(chan os.Signal), ""
		go file.Follow(t.Context(), ticks, signals, slog.New(slog.NewTextHandler(&log, nil)), func(targets []Target) { applied += fmt.Sprint(targets) })
		after := func(what string, count int, want string, stale bool) {
			t.Helper()
			for range count {
				ticks <- time.Time{}
			}
			synctest.Wait()
			equal(t, what, applied, want)
			equal(t, what+": stale", file.Stale(), stale)
			applied = ""
		}
		after("unchanged", 3, "", false)
		write("a: x:8")
		after("half written", 1, "", false)
		write("a: x:80")
		after("whole", 3, "[{a http x 80}]", false)
		write("a: [")
		after("broken", 5, "", true)
		equal(t, "complaints", strings.Count(log.String(), "keeping the last good sites"), 1)
		_ = os.Remove(path)
		after("gone", 3, "", true)
		write("b: y:1")
		signals <- syscall.SIGHUP
		after("on a signal", 0, "[{b http y 1}]", false)
	})
}
