package main

import (
	"os"
	"os/exec"
	"os/signal"
	"syscall"
)

// signalStatus is what a shell adds to the number of the signal that ended a process.
const signalStatus = 128

// leaveProcessOne runs the command as a child if this is the first process of a container. Linux
// does not let that process end itself by a signal, so its crash would exit with status 2 after all.
func leaveProcessOne() {
	self, err := os.Executable()
	if os.Getpid() != 1 || err != nil {
		return
	}
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGABRT)
	child := &exec.Cmd{Path: self, Args: os.Args, Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr}
	// In a session of its own, it hears of a terminal's interrupt once, from here.
	child.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if child.Start() != nil {
		signal.Stop(signals)
		return
	}
	go func() {
		for received := range signals {
			_ = child.Process.Signal(received) // It may just have ended.
		}
	}()
	_ = child.Wait() // The state says how it ended.
	if ending, known := child.ProcessState.Sys().(syscall.WaitStatus); known && ending.Signaled() {
		os.Exit(signalStatus + int(ending.Signal()))
	}
	os.Exit(child.ProcessState.ExitCode())
}
