package main

import (
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
)

func TestReleasedCommandsAndFlagsRemain(t *testing.T) {
	list, err := os.ReadFile("testdata/released-commands.list")
	if err != nil {
		t.Fatal(err)
	}
	root := newRootCommand()
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	root.InitDefaultVersionFlag()
	for line := range strings.Lines(string(list)) {
		if strings.HasPrefix(line, "#") {
			continue
		}
		path, flags, _ := strings.Cut(line, ":")
		command, unknown, err := root.Find(strings.Fields(path)[1:])
		if err != nil || len(unknown) > 0 {
			t.Errorf("%s has gone", path)
			continue
		}
		for written := range strings.FieldsSeq(flags) {
			name, takesValue := strings.CutSuffix(strings.TrimLeft(written, "-"), "=")
			flag := command.Flag(name)
			if len(name) == 1 {
				flag = command.Flags().ShorthandLookup(name)
			}
			if flag == nil || takesValue != (flag.NoOptDefVal == "") {
				t.Errorf("%s %s has gone, or is no longer written so", path, written)
			}
		}
	}
}

func TestReleasedRoutesRemain(t *testing.T) {
	served := startLogged(t, "serve", "--model", "../../examples/regions.yaml", "--data-dir", t.TempDir(), "--interval", "20ms",
		"--listen", "127.0.0.1:0", "--dashboard", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0")
	reporting := startLogged(t, "agent", "../../examples/site.yaml", "--server", served("serving", "grpc"), "--interval", "20ms",
		"--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0")
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	probes := []string{"GET /metrics", "GET /healthz", "GET /readyz"}
	// Routes are added here, and never removed.
	for url, routes := range map[string][]string{
		served("dashboard", "url"):              {"GET /", "GET /assets/page.js", "GET /api/state", "GET /api/sites.csv", "POST /api/whatif"},
		served("metrics", "url"):                probes,
		reporting("metrics", "url"):             probes,
		reporting("taking measurements", "url"): {"POST /v1/measurements"},
	} {
		host, _, _ := strings.Cut(strings.TrimPrefix(url, "http://"), "/")
		for _, route := range routes {
			method, path, _ := strings.Cut(route, " ")
			// A route may be unready for a while, but it must be known at once.
			etcdtest.Eventually(t, route, func() bool {
				request, _ := http.NewRequestWithContext(t.Context(), method, "http://"+host+path, strings.NewReader("{}"))
				request.Header.Set("Content-Type", "application/json")
				response, err := client.Do(request)
				if err != nil {
					t.Fatal(err)
				}
				if _ = response.Body.Close(); response.StatusCode == http.StatusNotFound || response.StatusCode == http.StatusMethodNotAllowed {
					t.Fatalf("%s beside %s: %s", route, url, response.Status)
				}
				return response.StatusCode != http.StatusServiceUnavailable
			})
		}
	}
}
