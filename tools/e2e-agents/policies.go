//go:build linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
)

// policy is one way to balance. Each has a frontend of its own in the same HAProxy.
type policy string

const (
	learning           policy = "equal weights, while learning"
	weightedRoundRobin policy = "roundrobin with Sluice's weights"
	weightedLeastConn  policy = "leastconn with Sluice's weights"
	roundRobin         policy = "roundrobin"
	leastConn          policy = "leastconn"
)

var policies = []policy{learning, weightedRoundRobin, weightedLeastConn, roundRobin, leastConn}

// haproxyConfig is what sluice prints, and then the other policies.
func (f *fleet) haproxyConfig() (string, error) {
	generate := func(flags ...string) (string, error) {
		command := exec.Command(f.binary, append([]string{"haproxy-config", f.Path("model.yaml"), "--origin", origin, "--agent", f.checks}, flags...)...)
		command.Stderr = os.Stderr
		out, err := command.Output()
		return string(out), err
	}
	ours, err := generate("--bind", f.fronts[weightedRoundRobin], "--stats-socket", f.Path("stats"))
	if err != nil {
		return "", err
	}
	withLeastConn, err := generate("--backends-only", "--balance", "leastconn")
	if err != nil {
		return "", err
	}
	var config strings.Builder
	config.WriteString(ours + "\n" + strings.ReplaceAll(withLeastConn, "backend sluice.", "backend leastconn."))
	for prefix, policy := range map[string]policy{"learning": learning, "leastconn": weightedLeastConn} {
		fmt.Fprintf(&config, "\nfrontend %s\n    bind %s\n    use_backend %[1]s.%%[path,field(2,/)]\n", prefix, f.fronts[policy])
	}
	var servers string
	for _, site := range sites {
		servers += fmt.Sprintf("    server %s %s check\n", site.name, f.servers[site.name])
	}
	for _, class := range classes {
		fmt.Fprintf(&config, "\nbackend learning.%s\n    balance roundrobin\n%s", class.name, servers)
	}
	// As one would run them without Sluice: in one backend, where leastconn sees the connections of both classes.
	for _, policy := range []policy{roundRobin, leastConn} {
		fmt.Fprintf(&config, "\nlisten plain-%s\n    bind %s\n    balance %[1]s\n%[3]s", policy, f.fronts[policy], servers)
	}
	fmt.Fprintf(&config, "\nfrontend metrics\n    bind %s\n    http-request use-service prometheus-exporter\n", f.metrics)
	return config.String(), nil
}
