package main

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/sluice-lb/sluice/internal/testkit/certtest"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
)

// startLogged runs a command until the test ends, and returns a function that waits for a line of its log.
func startLogged(t *testing.T, args ...string) (await func(message, field string) string) {
	t.Helper()
	log, err := os.Create(certtest.Write(t, ""))
	if err != nil {
		t.Fatal(err)
	}
	command, ended := newRootCommand(), make(chan error, 1)
	command.SetErr(log)
	command.SetArgs(append(args, "--log-format", "json"))
	ctx, interrupt := context.WithCancel(context.WithoutCancel(t.Context()))
	go func() { ended <- command.ExecuteContext(ctx) }()
	t.Cleanup(func() {
		interrupt()
		err := <-ended
		_ = log.Close()
		if text, _ := os.ReadFile(log.Name()); err != nil || strings.Contains(string(text), "hush") {
			t.Errorf("%v, and the log is:\n%s", err, text)
		}
	})
	return func(message, field string) (value string) {
		etcdtest.Eventually(t, message, func() bool {
			text, _ := os.ReadFile(log.Name())
			for line := range strings.Lines(string(text)) {
				var entry map[string]json.RawMessage
				if json.Unmarshal([]byte(line), &entry) == nil && string(entry["msg"]) == `"`+message+`"` {
					return json.Unmarshal(entry[field], &value) == nil
				}
			}
			return len(ended) > 0
		})
		return value
	}
}

// overLoopback replaces the wildcard in an address.
func overLoopback(address string) string {
	_, port, _ := net.SplitHostPort(address)
	return net.JoinHostPort("127.0.0.1", port)
}

func TestFleetWithCredentials(t *testing.T) {
	authority := certtest.New(t)
	optimizer, site := authority.Issue("optimizer"), authority.Issue("fra.example")
	callers := certtest.Write(t, `callers:
  - {name: fra, role: agent, site: fra, certificate: fra.example, token: hush-hush-hush-fra}
  - {name: iad, role: agent, site: iad, token: hush-hush-hush-iad}
  - {name: wall, role: reader, token: hush-hush-hush-wall}
  - {name: on-call, role: operator, token: hush-hush-hush-on-call}`)
	served := startLogged(t, "serve", "--listen", "0.0.0.0:0", "--advertise", "127.0.0.1:1", "--dashboard", "off", "--data-dir", t.TempDir(), "--interval", "20ms",
		"--tls-cert", optimizer.Cert, "--tls-key", optimizer.Key, "--tls-ca", authority.File, "--auth-file", callers)
	server := overLoopback(served("serving", "grpc"))
	reporting := startLogged(t, "agent", "../../examples/site.yaml", "--server", server, "--interval", "20ms", "--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0",
		"--tls-cert", site.Cert, "--tls-key", site.Key, "--tls-ca", authority.File, "--auth-file", callers)
	if name := reporting("reporting", "site"); name != "fra" {
		t.Fatalf("the agent reports %q", name)
	}

	client := http.Client{Transport: &http.Transport{TLSClientConfig: authority.Trust(), DisableKeepAlives: true}}
	intake, metrics := reporting("taking measurements", "url"), reporting("metrics", "url")
	for _, c := range []struct {
		method, url, caller, body string
		want                      int
	}{
		{"POST", intake, "fra", "", 204}, {"POST", intake, "iad", "only site", 403}, {"POST", intake, "nobody", "not known", 401},
		{"GET", metrics, "wall", "sluice_agent_reports_refused_total 0", 200},
	} {
		request, _ := http.NewRequestWithContext(t.Context(), c.method, c.url, strings.NewReader("{}"))
		request.Header.Set("Authorization", "Bearer hush-hush-hush-"+c.caller)
		response, err := client.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		body, _ := io.ReadAll(response.Body)
		if _ = response.Body.Close(); response.StatusCode != c.want || !strings.Contains(string(body), c.body) {
			t.Errorf("%+v: %s %s", c, response.Status, body)
		}
	}

	for _, c := range []struct{ caller, command, refusal string }{
		{"nobody", "routes", "the token is not known"}, {"wall", "status", ""}, {"iad", "export", "may not read"}, {"wall", "drain fra", "may not run queries or override"},
		{"wall", "whatif", "may not run"}, {"wall", "size --target 1s", "may not run"}, {"on-call", "freeze", ""},
	} {
		command := newRootCommand()
		command.SetOut(io.Discard)
		command.SetArgs(append(strings.Fields(c.command), "--server", server, "--tls-ca", authority.File, "--token-file", certtest.Write(t, "hush-hush-hush-"+c.caller)))
		if err := command.ExecuteContext(t.Context()); (err == nil) != (c.refusal == "") || err != nil && !strings.Contains(err.Error(), c.refusal) {
			t.Errorf("%+v: %v", c, err)
		}
	}
	if by := served("override", "by"); by != "on-call" {
		t.Errorf("the override is logged as by %q", by)
	}
}
