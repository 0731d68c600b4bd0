package main

import (
	"bufio"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// shell runs a script in a directory of its own, and leaves no core file.
func shell(t *testing.T, script string) *exec.Cmd {
	t.Helper()
	command := exec.CommandContext(t.Context(), "sh", "-c", "ulimit -c 0; "+script)
	command.Dir = t.TempDir()
	return command
}

const serveScript = "exec sluice serve --listen 127.0.0.1:0 --dashboard off"

// endWith signals a server once it serves, and returns its exit status as a shell would give it.
func endWith(t *testing.T, server *exec.Cmd, signal syscall.Signal) int {
	t.Helper()
	log, err := server.StderrPipe()
	if err == nil {
		err = server.Start()
	}
	if errors.Is(err, syscall.EPERM) || errors.Is(err, syscall.EINVAL) {
		t.Skip("no right to make a namespace:", err)
	} else if err != nil {
		t.Fatal(err)
	}
	for lines := bufio.NewScanner(log); lines.Scan() && !strings.Contains(lines.Text(), "msg=serving"); {
		t.Log(lines.Text())
	}
	_ = server.Process.Signal(signal)
	_, _ = io.Copy(io.Discard, log)
	_ = server.Wait()
	if ending := server.ProcessState.Sys().(syscall.WaitStatus); ending.Signaled() {
		return 128 + int(ending.Signal())
	}
	return server.ProcessState.ExitCode()
}

// The runtime ends on SIGQUIT as it does on a panic or a fatal error.
func TestCrashIsNotBadUsage(t *testing.T) {
	t.Parallel()
	const aborted = 134
	if status := endWith(t, shell(t, serveScript), syscall.SIGQUIT); status != aborted {
		t.Errorf("exit status %d", status)
	}
	for _, unit := range []string{"sluice.service", "sluice-agent@.service"} {
		text, err := os.ReadFile(filepath.Join("../../deploy/systemd", unit))
		if err != nil || !strings.Contains(string(text), "\nRestart=on-failure\n") || !strings.Contains(string(text), "\nRestartPreventExitStatus=2\n") {
			t.Errorf("%s must restart after anything but bad usage: %v", unit, err)
		}
	}
	t.Run("as a container's first process", func(t *testing.T) {
		for signal, want := range map[syscall.Signal]int{syscall.SIGQUIT: aborted, syscall.SIGTERM: 0} {
			server := shell(t, serveScript)
			server.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
			if status := endWith(t, server, signal); status != want {
				t.Errorf("%v: exit status %d", signal, status)
			}
		}
	})
}

func TestLimitsThatEtcdCannotRunUnder(t *testing.T) {
	t.Parallel()
	for limit, cure := range map[string]string{"ulimit -v 4194304": "LimitAS", "ulimit -f 20000": "LimitFSIZE"} {
		if shell(t, limit+"; sluice version").Run() != nil {
			continue // The race detector needs more address space than that.
		}
		server := shell(t, limit+"; "+serveScript)
		output, _ := server.CombinedOutput()
		if server.ProcessState.ExitCode() != 1 || !strings.Contains(string(output), cure) || strings.Contains(string(output), "goroutine") {
			t.Errorf("%s: %v, and it said:\n%s", limit, server.ProcessState, output)
		}
	}
}
