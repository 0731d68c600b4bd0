package main

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	"github.com/sluice-lb/sluice/internal/testkit/etcdtest"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// TestServeScripts runs the scripts that need a server. Its commands are:
//
//	serve ARGS...            start a server on a free port, and set $SERVER and $ETCD
//	shutdown                 interrupt it, and expect exit status 0
//	await REGEXP COMMAND...  repeat a command until its output matches
//
// $BIG_ETCD is an etcd that holds a table of 5 MiB.
func TestServeScripts(t *testing.T) {
	client, big := etcdtest.New(t), &sluicev1.Table{}
	for i := range 320 {
		big.Routing = append(big.Routing, &sluicev1.Row{Class: fmt.Sprint("c", i), Origin: "a", From: "a", Weights: map[string]float64{strings.Repeat("x", 16<<10): 1}})
	}
	if _, err := tablestore.NewWriter(client, "").Publish(t.Context(), big); err != nil {
		t.Fatal(err)
	}
	testscript.Run(t, testscript.Params{
		Dir: "testdata/serve",
		Setup: func(env *testscript.Env) error {
			env.Setenv("BIG_ETCD", client.Endpoints()[0])
			env.Values[scriptServer{}] = &scriptServer{}
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits": exits, "serve": startScriptServer, "shutdown": stopScriptServer, "await": awaitOutput,
		},
	})
}

type scriptServer struct{ process *exec.Cmd }

func startScriptServer(script *testscript.TestScript, _ bool, args []string) {
	process := exec.Command("sluice", append([]string{"serve", "--listen", "127.0.0.1:0", "--interval", "20ms"}, args...)...)
	process.Dir = script.MkAbs(".")
	log, err := process.StderrPipe()
	script.Check(err)
	script.Check(process.Start())
	script.Defer(func() { _, _ = process.Process.Kill(), process.Wait() })
	script.Value(scriptServer{}).(*scriptServer).process = process
	serving := regexp.MustCompile(`msg=serving grpc=(\S+) etcd=(\S+)`)
	for lines := bufio.NewScanner(log); lines.Scan(); {
		script.Logf("%s", lines.Text())
		if match := serving.FindStringSubmatch(lines.Text()); match != nil {
			script.Setenv("SERVER", match[1])
			script.Setenv("ETCD", match[2])
			go func() { _, _ = io.Copy(io.Discard, log) }()
			return
		}
	}
	script.Fatalf("the server did not start")
}

func stopScriptServer(script *testscript.TestScript, _ bool, _ []string) {
	process := script.Value(scriptServer{}).(*scriptServer).process
	script.Check(process.Process.Signal(os.Interrupt))
	script.Check(process.Wait())
}

func awaitOutput(script *testscript.TestScript, _ bool, args []string) {
	want := regexp.MustCompile(args[0])
	for deadline := time.Now().Add(2 * time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if script.Exec(args[1], args[2:]...) == nil && want.MatchString(script.ReadFile("stdout")) {
			return
		}
	}
	script.Fatalf("no match for %s", want)
}
