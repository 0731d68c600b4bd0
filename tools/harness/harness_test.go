//go:build linux

package harness

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
)

func newGroup(t *testing.T) *Group {
	t.Helper()
	g := &Group{Dir: t.TempDir()}
	t.Cleanup(g.Kill)
	return g
}

func TestCloseEndsStoppedWorkersToo(t *testing.T) {
	g := newGroup(t)
	p, err := g.Start("master", "sh", "-c", "sleep 1000 & echo $!; wait")
	if err != nil {
		t.Fatal(err)
	}
	var worker int
	if err := g.Await(t.Context(), "the worker", func(context.Context) error {
		log, _ := os.ReadFile(p.Log)
		_, err := fmt.Sscanln(string(log), &worker)
		return err
	}); err != nil {
		t.Fatal(err)
	}
	awaitState := func(states string) {
		if err := Await(t.Context(), "a worker in a state of "+states, func() bool {
			stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", worker))
			if err != nil {
				return strings.Contains(states, "X")
			}
			return strings.Contains(states, strings.Fields(string(stat))[2])
		}); err != nil {
			t.Fatal(err)
		}
	}
	p.SignalAll(syscall.SIGSTOP)
	awaitState("T")
	if err := g.Close(context.Canceled); !errors.Is(err, context.Canceled) {
		t.Errorf("Close = %v", err)
	}
	awaitState("XZ")
	if _, err := os.Stat(g.Dir); err == nil {
		t.Error("an interrupted run left its directory")
	}
}

func TestAFailureSaysWhyAndKeepsTheLogs(t *testing.T) {
	g := newGroup(t)
	p, err := g.Start("server", "sh", "-c", "echo starting; echo no such flag >&2; exit 2")
	if err != nil {
		t.Fatal(err)
	}
	err = g.Close(g.AwaitListeners(t.Context(), FreeAddress()))
	for _, want := range []string{"exit status 2", "no such flag", "the logs are in " + g.Dir} {
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q is not in: %v", want, err)
		}
	}
	if _, err := os.Stat(p.Log); err != nil {
		t.Error(err)
	}
}

func TestAProcessStartsAgain(t *testing.T) {
	g := newGroup(t)
	p := g.Add("sleeper", "sleep", "1000")
	for range 2 {
		if err := errors.Join(p.Start(), g.Check()); err != nil {
			t.Fatal(err)
		}
		if p.End(syscall.SIGTERM); g.Check() == nil {
			t.Fatal("Check missed a process that had ended")
		}
	}
}

func TestAnAddressIsFreeWhileChildrenStart(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	var forking sync.WaitGroup
	defer forking.Wait()
	defer cancel()
	forking.Go(func() {
		for ctx.Err() == nil {
			_ = Run(ctx, "true")
		}
	})
	// Another program may take a port in between, so one loss is allowed.
	var lost []error
	for range 500 {
		if err := tryBinding(FreeAddress()); err != nil {
			lost = append(lost, err)
		}
	}
	if len(lost) > 1 {
		t.Error(lost)
	}
}

func TestASectionIsReplacedAlone(t *testing.T) {
	g := newGroup(t)
	if err := g.Write("page.md", "a\n<!-- begin x -->\nold\n<!-- end x -->\nb\n<!-- begin y -->\n"); err != nil {
		t.Fatal(err)
	}
	if err := (Section{g.Path("page.md"), "y"}).Replace("new"); err == nil {
		t.Error("a section with no end was replaced")
	}
	err := Section{g.Path("page.md"), "x"}.Replace("new\n")
	if page, _ := os.ReadFile(g.Path("page.md")); err != nil || string(page) != "a\n<!-- begin x -->\n\nnew\n\n<!-- end x -->\nb\n<!-- begin y -->\n" {
		t.Errorf("%q, %v", page, err)
	}
}
