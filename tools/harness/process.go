//go:build linux

package harness

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// Process is a child that can be started again after it has ended. Only one goroutine may start it.
type Process struct {
	Log        string     // the file to which its output is appended
	Stdout     io.Writer  // nil means the log
	ExtraFiles []*os.File // its descriptors from 3 up
	// StopSignal is what its group ends it with. Zero means SIGKILL.
	StopSignal syscall.Signal

	args    []string
	command *exec.Cmd
	ended   chan struct{}
}

// Start starts the process.
func (p *Process) Start() error {
	log, err := os.OpenFile(p.Log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	command, ended := exec.Command(p.args[0], p.args[1:]...), make(chan struct{})
	command.Stdout, command.Stderr, command.ExtraFiles = log, log, p.ExtraFiles
	if p.Stdout != nil {
		command.Stdout = p.Stdout
	}
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	command.WaitDelay = time.Second // A worker may still hold the pipe to Stdout.
	if err := command.Start(); err != nil {
		return err
	}
	go func() {
		_ = command.Wait() // Most are killed.
		_ = syscall.Kill(-command.Process.Pid, syscall.SIGKILL)
		close(ended)
	}()
	p.command, p.ended = command, ended
	return nil
}

// Pid is valid once the process has started.
func (p *Process) Pid() int { return p.command.Process.Pid }

func (p *Process) running() bool {
	select {
	case <-p.ended:
		return false
	default:
		return p.command != nil
	}
}

// Signal signals the process alone, if it is running.
func (p *Process) Signal(signal syscall.Signal) {
	if p.running() {
		_ = p.command.Process.Signal(signal)
	}
}

// SignalAll signals the process and its workers.
func (p *Process) SignalAll(signal syscall.Signal) {
	if p.running() {
		_ = syscall.Kill(-p.Pid(), signal)
	}
}

// End sends a signal and waits for the process to end. Workers that outlive it are killed.
// So is the process, if it runs on for longer than Patience.
func (p *Process) End(signal syscall.Signal) {
	if !p.running() {
		return
	}
	p.Signal(signal)
	select {
	case <-p.ended:
	case <-time.After(Patience):
		p.Signal(syscall.SIGKILL)
		<-p.ended
	}
}

// Check fails if the process was started and is no longer running.
func (p *Process) Check() error {
	if p.command == nil || p.running() {
		return nil
	}
	log, _ := os.ReadFile(p.Log)
	log = bytes.TrimSpace(log)
	return fmt.Errorf("a process has ended (%v); %s ends with %.300q", p.command.ProcessState, p.Log, log[bytes.LastIndexByte(log, '\n')+1:])
}

// Output runs a short command to its end, and returns its standard output.
func Output(ctx context.Context, name string, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	var complaints bytes.Buffer
	command := exec.CommandContext(ctx, name, args...)
	command.Stderr, command.SysProcAttr = &complaints, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	output, err := command.Output()
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w: %s", name, strings.Join(args, " "), err, bytes.TrimSpace(complaints.Bytes()))
	}
	return output, nil
}

// Run is Output for a command whose output does not matter.
func Run(ctx context.Context, name string, args ...string) error {
	_, err := Output(ctx, name, args...)
	return err
}
