package main

import (
	"context"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/internal/output/haproxy/attach"
)

const watchdogFlag = "watchdog"

// startWatchdog starts a second process, which restores HAProxy's settings if this one is killed or crashes.
// HAProxy has no setting that expires, so a limit or a weight of 0 would otherwise outlast the load that it was for.
func startWatchdog(command *cobra.Command, options attach.Options) (dismiss func()) {
	child := exec.Command(os.Args[0], "attach", "haproxy", "--"+watchdogFlag, "--config=", "--socket="+options.Socket, "--state-dir="+options.StateDir,
		"--log-format="+command.Flag("log-format").Value.String(), "--log-level="+command.Flag("log-level").Value.String())
	if path, err := os.Executable(); err == nil {
		child.Path, child.Err = path, nil
	}
	// In a group of its own, it is spared by a signal to ours.
	child.Stderr, child.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Setpgid: true}
	lifeline, err := child.StdinPipe()
	if err == nil {
		err = child.Start()
	}
	if err != nil {
		options.Logger.Warn("cannot start the watchdog, so after a crash Sluice's settings stay until its next start", "error", err)
		return func() {}
	}
	return func() {
		_, _ = child.Process.Kill(), lifeline.Close()
		_ = child.Wait()
	}
}

func runWatchdog(command *cobra.Command, options attach.Options) error {
	// A service manager sends SIGTERM to what is left of a service that has died. The log may have died with it.
	signal.Ignore(os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE, syscall.SIGTTOU)
	_, _ = io.Copy(io.Discard, command.InOrStdin())
	return attach.RestoreAfterCrash(context.WithoutCancel(command.Context()), options)
}
