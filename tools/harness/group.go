//go:build linux

// Package harness runs the child processes of a measuring tool, and leaves none behind.
//
// A Group is a scratch directory and the processes that log there. Each process leads a process group
// of its own, so a signal reaches its workers too, and the kernel kills it if the tool itself dies.
package harness

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"
)

// Main runs a tool and exits with status 1 if it fails. An interrupt or a hang-up cancels the context.
func Main(name string, run func(context.Context) error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err := run(ctx)
	stop()
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", name, err)
		os.Exit(1)
	}
}

// Group is a scratch directory and the processes that belong to it.
type Group struct {
	Dir string

	mu        sync.Mutex
	processes []*Process
}

// NewGroup makes the directory. The group must be closed.
func NewGroup(name string) (*Group, error) {
	dir, err := os.MkdirTemp("", "sluice-"+name+"-")
	if err != nil {
		return nil, err
	}
	return &Group{Dir: dir}, nil
}

// Path is where a file of that name belongs.
func (g *Group) Path(name string) string { return filepath.Join(g.Dir, name) }

// Write makes a file in the directory.
func (g *Group) Write(name, text string) error {
	return os.WriteFile(g.Path(name), []byte(text), 0o600)
}

// Add returns a process that is not started yet, and will log to NAME.log.
func (g *Group) Add(name string, args ...string) *Process {
	p := &Process{Log: g.Path(name + ".log"), args: args}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.processes = append(g.processes, p)
	return p
}

// Start adds a process and starts it.
func (g *Group) Start(name string, args ...string) (*Process, error) {
	p := g.Add(name, args...)
	return p, p.Start()
}

func (g *Group) members() []*Process {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Clone(g.processes)
}

// Check fails if any process was started and is no longer running.
func (g *Group) Check() (err error) {
	for _, p := range g.members() {
		err = errors.Join(err, p.Check())
	}
	return err
}

// Await is like Retry, but gives up as soon as a process of the group has ended.
func (g *Group) Await(ctx context.Context, what string, try func(context.Context) error) error {
	var ended error
	err := Retry(ctx, what, func(ctx context.Context) error {
		if ended = g.Check(); ended == nil {
			return try(ctx)
		}
		return nil
	})
	return errors.Join(ended, err)
}

// Watch returns a context that ends, with the reason as its cause, soon after any process of the group does.
func (g *Group) Watch(ctx context.Context) (watched context.Context, stop func()) {
	watched, cancel := context.WithCancelCause(ctx)
	go func() {
		for ; watched.Err() == nil; Sleep(watched, time.Second) {
			if err := g.Check(); err != nil {
				cancel(err)
			}
		}
	}()
	return watched, func() { cancel(nil) }
}

// Kill ends every process, the latest first.
func (g *Group) Kill() {
	for _, p := range slices.Backward(g.members()) {
		p.End(cmp.Or(p.StopSignal, syscall.SIGKILL))
	}
}

// Close kills every process and passes on the outcome of the run. It removes the directory
// unless the run failed: then the error says where the logs are. An interrupt is no failure.
func (g *Group) Close(outcome error) error {
	g.Kill()
	if outcome != nil && !errors.Is(outcome, context.Canceled) {
		return fmt.Errorf("%w\nthe logs are in %s", outcome, g.Dir)
	}
	return errors.Join(outcome, os.RemoveAll(g.Dir))
}
