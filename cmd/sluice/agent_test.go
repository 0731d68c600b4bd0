package main

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/sluice-lb/sluice/internal/cluster/etcdembed"
	"github.com/sluice-lb/sluice/internal/server"
	"github.com/sluice-lb/sluice/optimizer"
)

// A site joins by reporting, and then both an edit of its file and a post reach the optimizer's model.
func TestAgentJoinsTheFleet(t *testing.T) {
	fleet, err := server.Start(t.Context(), server.Options{
		Embedded: etcdembed.Options{Dir: t.TempDir(), NoSync: true},
		Service:  optimizer.ServiceOptions{Interval: 20 * time.Millisecond},
	})
	if err != nil {
		t.Fatal(err)
	}
	defer fleet.Close()
	awaitDemand := func(want float64) {
		t.Helper()
		for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
			for _, class := range fleet.Controller.Model().GetClasses() {
				if class.GetDemands()["fra"].GetSeconds()["cpu"] == want && fleet.Service.Status().GetGeneration() > 0 {
					return
				}
			}
		}
		t.Fatalf("the demand never became %v: %v", want, fleet.Service.Status())
	}
	path := filepath.Join(t.TempDir(), "site.yaml")
	declare := func(demand string) {
		t.Helper()
		text := "site: {name: fra, resources: [{name: cpu}]}\nclasses: [{name: search, arrivals: 1, demands: {cpu: " + demand + "}}]"
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}

	declare("500ms")
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	log, logWriter := io.Pipe()
	command := newRootCommand()
	command.SetErr(logWriter)
	command.SetArgs([]string{"agent", path, "--server", fleet.Addr(), "--listen", ":0", "--interval", "20ms"})
	ended := make(chan error, 1)
	go func() {
		ended <- command.ExecuteContext(ctx)
		_ = logWriter.Close()
	}()
	firstLine, _ := bufio.NewReader(log).ReadString('\n')
	go func() { _, _ = io.Copy(io.Discard, log) }()
	awaitDemand(0.5)

	declare("250ms")
	awaitDemand(0.25)

	response, err := http.Post(regexp.MustCompile(`http://\S+`).FindString(firstLine), "application/json",
		strings.NewReader(`{"classes": [{"name": "search", "completions": 80, "service_seconds": {"cpu": 10}}]}`))
	if err != nil {
		t.Fatal(err)
	}
	_ = response.Body.Close()
	awaitDemand(0.125)

	interrupt()
	if err := <-ended; err != nil {
		t.Error(err)
	}
}
