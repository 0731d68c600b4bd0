// Package haproxytest runs a real HAProxy for a test, which it skips where there is none.
package haproxytest

import (
	"context"
	"encoding/csv"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

const patience = time.Minute

// Proxy is an HAProxy with a directory of its own, which stands for {dir} in its configuration. That must
// have an admin socket at {dir}/admin.sock, and for Get a frontend at {dir}/front.sock.
type Proxy struct {
	Dir, Socket string

	t       *testing.T
	program string
	process *exec.Cmd
	client  *http.Client
}

// New starts nothing yet.
func New(t *testing.T) *Proxy {
	t.Helper()
	program, err := exec.LookPath("haproxy")
	if err != nil {
		t.Skip("haproxy is not installed")
	}
	dir, err := os.MkdirTemp("", "ha") //nolint:usetesting // The name of a test can make a socket's path too long.
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", filepath.Join(dir, "front.sock"))
	}
	client := &http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
	return &Proxy{Dir: dir, Socket: filepath.Join(dir, "admin.sock"), t: t, program: program, client: client}
}

// Load starts HAProxy, or reloads it, and waits until the new process answers.
func (p *Proxy) Load(config string) {
	p.t.Helper()
	file := filepath.Join(p.Dir, "haproxy.cfg")
	if err := os.WriteFile(file, []byte(strings.ReplaceAll(config, "{dir}", p.Dir)), 0o600); err != nil {
		p.t.Fatal(err)
	}
	if out, err := exec.Command(p.program, "-c", "-f", file).CombinedOutput(); err != nil {
		p.t.Fatalf("%s\n%s", out, config)
	}
	process := exec.Command(p.program, "-db", "-f", file)
	// The log's clock is local time, which is not ours.
	process.Env = append(os.Environ(), "TZ=XXX-5:30")
	if p.process != nil {
		process.Args = append(process.Args, "-sf", strconv.Itoa(p.process.Process.Pid))
	}
	if err := process.Start(); err != nil {
		p.t.Fatal(err)
	}
	p.t.Cleanup(func() { _, _ = process.Process.Kill(), process.Wait() })
	p.process = process
	Await(p.t, "HAProxy to answer", func() bool {
		return strings.Contains(p.Ask("show info"), "\nPid: "+strconv.Itoa(process.Process.Pid)+"\n")
	})
}

// Stop kills the latest process.
func (p *Proxy) Stop() {
	_, _ = p.process.Process.Kill(), p.process.Wait()
	p.process = nil
}

// Ask returns the answer to a command of the runtime API, or the error's text.
func (p *Proxy) Ask(command string) string {
	conn, err := net.Dial("unix", p.Socket)
	if err != nil {
		return err.Error()
	}
	defer func() { _ = conn.Close() }()
	_ = conn.SetDeadline(time.Now().Add(patience))
	_, _ = io.WriteString(conn, command+"\n")
	answer, _ := io.ReadAll(conn)
	return string(answer)
}

// Stat returns a column of 'show stat' for BACKEND/SERVER, or "" if there is no such line.
func (p *Proxy) Stat(server, column string) string {
	lines, _ := csv.NewReader(strings.NewReader(p.Ask("show stat"))).ReadAll()
	for _, line := range lines {
		if len(line) > 1 && line[0]+"/"+line[1] == server {
			return line[slices.Index(lines[0], column)]
		}
	}
	return ""
}

// Get returns a response's status, which is 0 if there was none, and its body.
func (p *Proxy) Get(path string) (status int, body string) {
	response, err := p.client.Get("http://front" + path)
	if err != nil {
		return 0, err.Error()
	}
	defer func() { _ = response.Body.Close() }()
	text, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(text)
}

// Await fails the test if a condition does not come true.
func Await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}
