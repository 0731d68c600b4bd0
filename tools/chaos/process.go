//go:build linux

package main

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"syscall"
	"time"
)

// patience is how long anything may take before the run is called stuck.
const patience = 90 * time.Second

// process is a child that can be started again after it is killed.
type process struct {
	log    string
	args   []string
	stdout io.Writer // nil means the log

	command *exec.Cmd
	ended   chan struct{}
}

func (p *process) start() error {
	log, err := os.OpenFile(p.log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	command, ended := exec.Command(p.args[0], p.args[1:]...), make(chan struct{})
	command.Stdout, command.Stderr = log, log
	if p.stdout != nil {
		command.Stdout = p.stdout
	}
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := command.Start(); err != nil {
		return err
	}
	go func() {
		_ = command.Wait() // Most are killed.
		close(ended)
	}()
	p.command, p.ended = command, ended
	return nil
}

func (p *process) signal(signal syscall.Signal) { _ = p.command.Process.Signal(signal) }

// end sends a signal and waits for it to take effect.
func (p *process) end(signal syscall.Signal) {
	if p.command != nil {
		p.signal(signal)
		<-p.ended
	}
}

func (p *process) check() error {
	select {
	case <-p.ended:
		return fmt.Errorf("a process ended by itself (%v); see %s", p.command.ProcessState, p.log)
	default:
		return nil
	}
}

// freeAddress is below the ephemeral ports, which a connection might take while its owner is dead.
func (w *world) freeAddress() string {
	for {
		address := fmt.Sprintf("127.0.0.1:%d", 20000+rand.IntN(12000))
		if listener, err := net.Listen("tcp", address); err == nil && listener.Close() == nil && !w.taken[address] {
			w.taken[address] = true
			return address
		}
	}
}

// retry calls try until it succeeds, giving each call a few seconds.
func retry(ctx context.Context, what string, try func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		attempt, cancel := context.WithTimeout(ctx, 10*time.Second)
		err := try(attempt)
		cancel()
		if err == nil {
			return nil
		}
		if sleep(ctx, 25*time.Millisecond); ctx.Err() != nil {
			return fmt.Errorf("gave up on %s: %w", what, err)
		}
	}
}

func await(ctx context.Context, what string, done func() bool) error {
	return retry(ctx, what, func(context.Context) error {
		if !done() {
			return os.ErrDeadlineExceeded
		}
		return nil
	})
}

func sleep(ctx context.Context, duration time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(duration):
	}
}
