//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/prometheus/procfs"

	"github.com/sluice-lb/sluice/tools/harness"
)

// nearTrip is the seconds of a hop within a zone, or from a door to its zone. Any other takes 30 ms.
const nearTrip = 0.001

// declaredModel is the routes. The agents and doors tell the rest.
func declaredModel(s settings) string {
	text := "routes:\n"
	for zone := range zones {
		text += fmt.Sprintf("  - {from: %s, to: %[1]s, latency: %v}\n", zoneName(zone), nearTrip)
	}
	for origin := range s.doorOrigins() {
		text += fmt.Sprintf("  - {from: %s, to: %s, latency: %v}\n", edgeName(origin), zoneName(origin%zones), nearTrip)
	}
	return text + "  - {from: '*', to: '*', latency: 30ms}\n"
}

// server is the optimizer's process.
type server struct {
	address, etcd string
	process       *harness.Process
}

func startServer(ctx context.Context, group *harness.Group, settings settings) (s *server, err error) {
	if err := group.Write("model.yaml", declaredModel(settings)); err != nil {
		return nil, err
	}
	s = &server{address: harness.FreeAddress()}
	s.process, err = group.Start("serve", settings.sluice, "serve", "--model", group.Path("model.yaml"), "--data-dir", group.Path("data"), "--listen", s.address, "--dashboard", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	return s, group.Await(ctx, "the optimizer", func(context.Context) error {
		endpoint, err := os.ReadFile(group.Path("data/etcd-endpoint"))
		if s.etcd = strings.TrimSpace(string(endpoint)); err == nil && s.etcd == "" {
			return io.ErrUnexpectedEOF
		}
		return err
	})
}

// usage is the optimizer's CPU seconds so far and its memory in MiB, and the machine's load average.
type usage struct {
	at                             time.Time
	cpu, resident, anonymous, load float64
}

func (s *server) sample(ctx context.Context) (samples []usage) {
	for ; ctx.Err() == nil; harness.Sleep(ctx, time.Second) {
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
	process, err := machine.Proc(s.process.Pid())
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
