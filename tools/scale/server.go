//go:build linux

package main

import (
	"context"
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
)

// The agents tell the rest. Within a zone a hop takes 1 ms, and between zones 30 ms.
func declaredModel() string {
	text := "routes:\n"
	for zone := range zones {
		text += "  - {from: " + zoneName(zone) + ", to: " + zoneName(zone) + ", latency: 1ms}\n"
	}
	return text + "  - {from: '*', to: '*', latency: 30ms}\n"
}

// server is the optimizer's process.
type server struct {
	dir, address, etcd string
	command            *exec.Cmd
}

func startServer(ctx context.Context, binary string) (s *server, err error) {
	s = &server{}
	if s.dir, err = os.MkdirTemp("", "sluice-scale-"); err != nil {
		return nil, err
	}
	if err := s.start(ctx, binary); err != nil {
		log, _ := os.ReadFile(filepath.Join(s.dir, "log"))
		s.close()
		return nil, errors.Join(err, errors.New(string(log)))
	}
	return s, nil
}

func (s *server) start(ctx context.Context, binary string) error {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	s.address = listener.Addr().String()
	model := filepath.Join(s.dir, "model.yaml")
	if err := errors.Join(listener.Close(), os.WriteFile(model, []byte(declaredModel()), 0o600)); err != nil {
		return err
	}
	log, err := os.Create(filepath.Join(s.dir, "log"))
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	command := exec.Command(binary, "serve", "--model", model, "--data-dir", s.dir, "--listen", s.address, "--dashboard", "127.0.0.1:0")
	command.Stderr, command.SysProcAttr = log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := command.Start(); err != nil {
		return err
	}
	s.command = command
	return await(ctx, "the optimizer", 100*time.Millisecond, func() bool {
		endpoint, _ := os.ReadFile(filepath.Join(s.dir, "etcd-endpoint"))
		s.etcd = strings.TrimSpace(string(endpoint))
		return s.etcd != ""
	})
}

func (s *server) close() {
	if s.command != nil {
		_ = s.command.Process.Signal(syscall.SIGTERM)
		_ = s.command.Wait()
	}
	_ = os.RemoveAll(s.dir)
}

// usage is the optimizer's CPU seconds so far and its memory in MiB, and the machine's load average.
type usage struct {
	at                             time.Time
	cpu, resident, anonymous, load float64
}

func (s *server) sample(ctx context.Context) (samples []usage) {
	for ; ctx.Err() == nil; sleep(ctx, time.Second) {
		if u, err := s.usage(); err == nil {
			samples = append(samples, u)
		}
	}
	return samples
}

func (s *server) usage() (usage, error) {
	machine, err := procfs.NewDefaultFS()
	if err != nil {
		return usage{}, err
	}
	process, err := machine.Proc(s.command.Process.Pid)
	if err != nil {
		return usage{}, err
	}
	stat, statErr := process.Stat()
	status, statusErr := process.NewStatus()
	load, err := machine.LoadAvg()
	if err := errors.Join(statErr, statusErr, err); err != nil {
		return usage{}, err
	}
	return usage{time.Now(), stat.CPUTime(), float64(status.VmRSS) / (1 << 20), float64(status.RssAnon) / (1 << 20), load.Load1}, nil
}

func mean(samples []usage) (m usage) {
	n := float64(len(samples))
	for _, u := range samples {
		m.resident, m.anonymous, m.load = m.resident+u.resident/n, m.anonymous+u.anonymous/n, m.load+u.load/n
	}
	return m
}
